"""Give a model rewritten functions: their derivatives, and their affine rows as linear ones."""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.base._tolerances import ROW_BOUND_ROUNDING
from bbbx.interval._expressions import Expressions
from bbbx.interval._sums import Sum, split_total
from bbbx.model._model import Evaluator, Model
from bbbx.presolve._joined_evaluator import JoinedEvaluator, Part
from bbbx.presolve._pruning import pruned
from bbbx.tape._program import Program


def with_functions(
    model: Model, program: Program, deadline: float, functions: Ints | None = None
) -> Model:
    """The model with this program for its functions and added rows. Affine rows become linear.

    If the program gives only some `functions` before the added rows, the others stay as they are.
    """
    graph, first = Expressions(program, model.lower, model.upper), model.nonlinear_rows
    functions = np.arange(first + 1) if functions is None else functions
    added = len(graph.outputs) - len(functions)
    numbers = np.concatenate([functions, first + 1 + np.arange(added)])
    nodes = dict(zip(numbers.tolist(), graph.outputs, strict=True))
    sums = {number - 1: graph.sum_of(node) for number, node in nodes.items() if number}
    lower = np.concatenate([model.row_lower[:first], np.full(added, -np.inf)])
    upper = np.concatenate([model.row_upper[:first], np.zeros(added)])
    origin = np.concatenate([model.origin[:first], np.full(added, -1)])
    affine = np.zeros(first + added, bool)
    for i, total in sums.items():
        if all(j < model.size for j in total.terms) and math.isfinite(total.constant):
            bounds = without_constant(total, float(lower[i]), float(upper[i]))
            if bounds:
                affine[i], (lower[i], upper[i]) = True, bounds
    moved = [total for i, total in sums.items() if affine[i]]

    def arranged(ours: Floats | Ints, by_row: Floats | Ints) -> Floats:
        return np.concatenate([ours[~affine], by_row[first:], ours[affine]])

    entries = [
        (row, j, a)
        for row, total in enumerate(moved, model.rows - first)
        for j, a in sorted(total.terms.items())
    ]
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    places = zip(model.linear_pattern, (rows, columns), strict=True)
    staying = np.flatnonzero(np.append(True, ~affine))
    return replace(
        model,
        evaluator=_evaluator(model.evaluator, program, numbers, staying, deadline),
        row_lower=arranged(lower, model.row_lower),
        row_upper=arranged(upper, model.row_upper),
        origin=arranged(origin, model.origin).astype(np.int64),
        linear_pattern=Pattern(*(np.concatenate(pair).astype(np.int64) for pair in places)),
        linear_values=np.concatenate([model.linear_values, values]),
    )


def _evaluator(
    old: Evaluator, program: Program, numbers: Ints, wanted: Ints, deadline: float
) -> Evaluator:
    """The wanted functions: from the program if they are among its `numbers`, or else the old."""
    is_new, places = np.isin(wanted, numbers), np.arange(len(wanted))
    outputs = np.searchsorted(numbers, wanted[is_new])
    if is_new.all():
        return differentiated(pruned(program, outputs), deadline)
    parts = [Part(old, wanted[~is_new], places[~is_new])]
    if is_new.any():
        new = differentiated(pruned(program, outputs), deadline)
        parts.append(Part(new, np.arange(len(outputs)), places[is_new]))
    return JoinedEvaluator(program.inputs, parts)


def differentiated(program: Program, deadline: float) -> Evaluator:
    from bbbx.tracing.evaluators._compiler import evaluator_for
    from bbbx.tracing.to_jax._function import graph_function

    constants = program.registers[program.inputs : program.first]
    function = graph_function(program.inputs, constants, program.code, program.outputs)
    return evaluator_for(function, program.inputs, deadline)


def without_constant(total: Sum, lower: float, upper: float) -> tuple[float, float] | None:
    """A row's bounds on its terms alone, rounded outward, or None if that blurs them."""
    bounds = []
    for bound, outward in ((lower, -math.inf), (upper, math.inf)):
        moved, remainder = split_total([bound, -total.constant, -total.remainder])
        if remainder and (lower == upper or math.ulp(moved) > ROW_BOUND_ROUNDING):
            return None
        bounds.append(math.nextafter(moved, outward) if remainder * outward > 0.0 else moved)
    return bounds[0], bounds[1]
