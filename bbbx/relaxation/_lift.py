"""From a model to its lifted problem."""

import math
from fractions import Fraction

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import ULP
from bbbx.compiled._deadline import Clock
from bbbx.interval._perturbation import perturb_model
from bbbx.model._model import Model
from bbbx.operators._sides import CONCAVE, CONVEX
from bbbx.presolve._defining import relaxable_sides
from bbbx.relaxation._builder import ONE, Affine, FactorableBuilder
from bbbx.relaxation._graph import graph_for
from bbbx.relaxation._lifted import Lifted, structure_of
from bbbx.relaxation._lifter import Lifter
from bbbx.relaxation._quadratics import add_squares
from bbbx.relaxation._reformulation import compare_growth, disaggregate, multiply_rows
from bbbx.relaxation._subexpressions import find_subexpressions
from bbbx.relaxation._tighten import tighten
from bbbx.relaxation._wanted import wanted_sides
from bbbx.tape._recurrence import is_long_recurrence

#: A tape with more operations is not lifted: one linear program would take seconds.
LONGEST_TAPE = 200_000
_BIG_M = 1e5  # a term that is this many times the swing of another
#: Each adds rows that the terms imply, given the sides on which the columns are wanted.
REFORMULATIONS = [add_squares, disaggregate, multiply_rows, compare_growth]


def can_lift(model: Model) -> bool:
    """The rows of a long recurrence would be dense, and their bounds of no use."""
    program = model.evaluator.value_program
    return not (program.callback or len(program.code) > LONGEST_TAPE or is_long_recurrence(program))


def lift(model: Model, lower: Floats, upper: Floats, deadline: float = math.inf) -> Lifted:
    """The lifted problem has the model's optimum on this box."""
    clock, tape, builder = (
        Clock(deadline),
        perturb_model(model),
        FactorableBuilder(model, lower, upper),
    )
    read, registers = graph_for(model.evaluator.value_program, tape, lower, upper)
    graph = read.expressions
    is_finite = np.isfinite(model.row_upper - model.row_lower)[: model.nonlinear_rows]
    lifter = Lifter(read, builder, np.array(graph.outputs)[np.append(True, is_finite)].tolist())
    _state_problem(builder, model, [lifter.forms[node] for node in graph.outputs])
    for column, node in lifter.opaque.items():
        builder.lower[column] = graph.low[node] if graph.low[node] > -1e50 else -math.inf
        builder.upper[column] = graph.high[node] if graph.high[node] < 1e50 else math.inf
    _tighten(builder)
    for reformulate in REFORMULATIONS:
        clock.check()
        reformulate(builder, wanted_sides(builder).tolist())
    wanted = wanted_sides(builder)
    structure = structure_of(builder, wanted)
    column, ends = structure.column, model.lower if structure.weight > 0 else model.upper
    on_tape = {column: node for column, node in lifter.opaque.items() if node < len(registers)}
    return Lifted(
        model,
        structure,
        np.array(builder.lower),
        np.array(builder.upper),
        np.array(list(on_tape), np.int64),
        np.array([registers[node] for node in on_tape.values()], np.int64),
        tape,
        find_subexpressions(lifter, lower, upper, wanted, deadline),
        column in builder.sums or (column < model.size and math.isinf(ends[column])),
    )


def _state_problem(builder: FactorableBuilder, model: Model, functions: list[Affine]) -> None:
    """An equality that only defines a variable keeps the one side that the objective presses on."""
    sides, first = relaxable_sides(model), model.nonlinear_rows
    forms: list[Affine] = [*functions[1:], *({} for _ in range(first, model.rows))]
    entries = (part.tolist() for part in (*model.linear_pattern, model.linear_values))
    for row, column, value in zip(*entries, strict=True):
        if value:
            forms[first + row][column] = value
    for row, form in enumerate(forms):
        side = sides[row + 1] if row < first else 0
        lower = -math.inf if side == CONVEX else float(model.row_lower[row])
        upper = math.inf if side == CONCAVE else float(model.row_upper[row])
        if row >= first and math.isinf(lower - upper):
            form, lower, upper = _from_binding_values(builder, form, lower, upper)
        builder.add_row(form, lower, upper, exact=row >= first)
    objective = functions[0]
    if len(objective.keys() - {ONE}) != 1 or not math.isfinite(sum(objective.values())):
        objective = {builder.column_of(objective): 1.0}
    builder.objective = objective


def _from_binding_values(
    builder: FactorableBuilder, form: Affine, lower: float, upper: float
) -> tuple[Affine, float, float]:
    """Write x + M·y ≤ M as x + M·(y − 1) ≤ 0, in which no rounding of M is left where it binds."""
    sign, bound = (1.0, upper) if upper < math.inf else (-1.0, lower)
    swings = (abs(a) * (builder.upper[j] - builder.lower[j]) for j, a in form.items())
    large = _BIG_M * min((swing for swing in swings if swing), default=math.inf)
    if not large < abs(bound) < math.inf:
        return form, lower, upper
    entries, rest = {}, Fraction(bound)
    for j, a in form.items():
        binding = builder.upper[j] if sign * a > 0.0 else builder.lower[j]
        if builder.integer[j] and large < abs(a * binding) < math.inf:
            j = builder.column_of({j: 1.0, ONE: -binding})
            rest -= Fraction(a) * Fraction(binding)
        entries[j] = a
    bound = float(rest) + sign * ULP * abs(float(rest))
    return (entries, -math.inf, bound) if sign > 0 else (entries, bound, math.inf)


def _tighten(builder: FactorableBuilder) -> None:
    """Give the columns their ranges. If there is no point, the search will see that too."""
    lower, upper = np.array(builder.lower), np.array(builder.upper)
    everything = structure_of(builder, np.ones(len(lower), np.int64))
    if tighten(everything, lower, upper, math.inf, np.zeros(0, np.int64), True)[0] < math.inf:
        builder.lower, builder.upper = lower.tolist(), upper.tolist()
