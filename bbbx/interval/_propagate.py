"""Bound propagation, or feasibility-based bound tightening (FBBT).

Each row narrows its variables' ranges, which wakes their other rows.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.base._tolerances import FEASIBILITY, LARGEST_BOUND, ULP
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._backward import NARROWED, narrow, sweep_backward
from bbbx.interval._constraint_graph import (
    ConstraintGraph,
    link,
    next_row,
    restrict,
    revise_linear,
    wake,
    wake_rows_of,
)
from bbbx.interval._forward import sweep_forward
from bbbx.interval._nogoods import Nogoods, assume, revise, room_for
from bbbx.interval._perturbation import perturb_model
from bbbx.model._model import Model
from bbbx.operators._dispatch import apply
from bbbx.operators._outward import INF, below
from bbbx.tape._slices import slice_functions

#: One call may do this many times the work of visiting every row, and this much more.
_PASSES, _SPARE_WORK = 8, 2000


@record
class NonlinearRows:
    """The graph's first rows: the objective, then the nonlinear rows. Linear rows come last."""

    listed: Mask  # for each function, whether it takes part
    code: IntMatrix
    first: int
    outputs: Ints
    step_starts: Ints
    steps: Ints
    jumps: Mask  # the rows of the code that a rounding may decide; empty if there are none
    values: Floats  # the registers, as numbers and as ranges
    low: Floats
    high: Floats
    flags: Ints
    budget: int
    nogoods: Nogoods


class Propagator:
    """Tightens boxes of one model. Functions of more than `effort` operations are left out."""

    def __init__(
        self,
        model: Model,
        effort: float = math.inf,
        tolerance: float = FEASIBILITY,
        nogoods: Nogoods | None = None,
    ) -> None:
        self.graph, self.functions = _link(model, effort, tolerance, nogoods or room_for(0))
        self._all = np.arange(model.size)

    def tighten(
        self, lower: Floats, upper: Floats, cutoff: float = math.inf, changed: Ints | None = None
    ) -> float:
        """Narrow a box in place, and return a lower bound of the objective on it.

        Every point stays that is feasible within the tolerance and costs at most `cutoff`. The
        bound is inf if there is none; the box then means nothing. `changed` lists the variables
        whose bounds have moved since the box was last tightened.
        """
        everything = changed is None
        variables = self._all if changed is None else changed
        graph, functions = self.graph, self.functions
        return propagate(graph, functions, lower, upper, float(cutoff), variables, everything)


def _link(
    model: Model, effort: float, tolerance: float, nogoods: Nogoods
) -> tuple[ConstraintGraph, NonlinearRows]:
    perturbed = perturb_model(model)
    program = perturbed.program
    slices = slice_functions(program, effort)
    outline = model.evaluator.outline
    present = model.linear_values != 0.0
    linear_rows, linear_columns = (part[present] for part in model.linear_pattern)
    linear_counts = np.bincount(linear_rows, minlength=model.rows - model.nonlinear_rows)
    counts = np.concatenate([np.diff(slices.variable_starts), linear_counts])
    variables = np.concatenate([slices.variables, linear_columns])
    row_lower = np.concatenate([[-INF], model.row_lower])
    row_upper = np.concatenate([[INF], model.row_upper])
    if tolerance:
        row_lower = np.nextafter(row_lower - tolerance, -INF)
        row_upper = np.nextafter(row_upper + tolerance, INF)
    low, high, flags = perturbed.ranges()
    jumps = np.zeros(len(program.code) if len(perturbed.jumps) else 0, np.bool_)
    jumps[perturbed.jumps] = True
    coefficients = np.concatenate([np.zeros(len(slices.variables)), model.linear_values[present]])
    bounds = row_lower, row_upper
    graph = link(model.integer, bounds, counts, variables, coefficients, LARGEST_BOUND, 4.0)
    return graph, NonlinearRows(
        listed=slices.listed & outline.complete if outline else slices.listed,
        code=program.code,
        first=program.first,
        outputs=program.outputs,
        step_starts=slices.step_starts,
        steps=slices.steps,
        jumps=jumps,
        values=program.registers.copy(),
        low=low,
        high=high,
        flags=flags,
        budget=_PASSES * (len(variables) + len(slices.steps) + model.rows) + _SPARE_WORK,
        nogoods=nogoods,
    )


@routine
def _value(tape: NonlinearRows, row: int, steps: Ints) -> float:
    """A function's value once all its variables are fixed, which also decides its comparisons."""
    code, values = tape.code, tape.values
    for k in steps:
        a, b, c = values[code[k, 1]], values[code[k, 2]], values[code[k, 3]]
        values[tape.first + k] = apply(code[k, 0], a, b, c)
    return values[tape.outputs[row]]


@routine
def _is_in_doubt(tape: NonlinearRows, steps: Ints) -> bool:
    """Whether another way of rounding could change a jump, in a function of fixed variables."""
    if len(tape.jumps) == 0:
        return False
    sweep_forward(tape.code, tape.first, steps, tape.low, tape.high, tape.flags)
    in_doubt = False
    for k in steps:
        in_doubt |= tape.jumps[k] and tape.low[tape.first + k] < tape.high[tape.first + k]
    return in_doubt


@routine
def _revise_function(
    graph: ConstraintGraph, tape: NonlinearRows, row: int, lower: Floats, upper: Floats
) -> float:
    """Sweep a function forward and back. Return its least value, or inf if it cannot hold."""
    low, high, flags, output = tape.low, tape.high, tape.flags, tape.outputs[row]
    variables = graph.row_variables[graph.row_starts[row] : graph.row_starts[row + 1]]
    steps = tape.steps[tape.step_starts[row] : tape.step_starts[row + 1]]
    allowed, fixed = (graph.row_lower[row], graph.row_upper[row]), True
    for j in variables:
        low[j], high[j], flags[j] = lower[j], upper[j], 0
        tape.values[j] = lower[j] + 0.0
        fixed &= lower[j] == upper[j]
    if fixed and not _is_in_doubt(tape, steps):
        value = _value(tape, row, steps)
        least, most = below(value, 2 * ULP), -below(-value, 2 * ULP)
        holds = least <= allowed[1] and most >= allowed[0] and (row > 0 or value < INF)
        return least if holds else INF
    sweep_forward(tape.code, tape.first, steps, low, high, flags)
    if not narrow(output, allowed, low, high, flags):
        return INF
    if flags[output] & NARROWED:
        if not sweep_backward(tape.code, len(lower), tape.first, steps, low, high, flags):
            return INF
        for j in variables:
            if flags[j] & NARROWED and not restrict(graph, j, low[j], high[j], lower, upper):
                return INF
    return low[output]


@kernel
def propagate(
    graph: ConstraintGraph,
    tape: NonlinearRows,
    lower: Floats,
    upper: Floats,
    cutoff: float,
    changed: Ints,
    everything: bool,
) -> float:
    bound, work = -INF, 0
    graph.row_upper[0] = cutoff
    graph.waiting[0] = True
    for row in range(len(graph.waiting) if everything else 0):
        wake(graph, row)
    for j in changed:
        if not restrict(graph, j, lower[j], upper[j], lower, upper):
            bound = INF
        wake_rows_of(graph, j)
    # The no-goods and the objective wait until the rows are quiet. The queue is always left empty.
    assume(tape.nogoods, cutoff)
    is_due = tape.nogoods.count > 0
    while graph.length > 0 or graph.waiting[0]:
        if graph.length == 0 and is_due and bound < INF:
            bound = bound if revise(tape.nogoods, graph, lower, upper) else INF
            is_due = graph.length > 0
        row = next_row(graph)
        if bound == INF or work > tape.budget * (2 if row == 0 else 1):
            continue
        work += 1 + graph.row_starts[row + 1] - graph.row_starts[row]
        if row >= len(tape.listed):
            if not revise_linear(graph, row, lower, upper):
                bound = INF
        elif tape.listed[row]:
            work += tape.step_starts[row + 1] - tape.step_starts[row]
            least = _revise_function(graph, tape, row, lower, upper)
            if least == INF or (row == 0 and least > bound):
                bound = least
    return bound
