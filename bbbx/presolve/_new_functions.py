"""Rewrite expressions, and make them a model's functions, with affine rows as linear ones."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Pattern
from bbbx.base._tolerances import ROW_BOUND_ROUNDING
from bbbx.interval._expressions import CONSTANT, LEAF, Expressions
from bbbx.interval._sums import Sum, split_total
from bbbx.model._model import Evaluator, Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._spliced_evaluator import JoinedEvaluator, Part
from bbbx.tape._program import Program
from bbbx.tape._rewriting import prune, substitute


def rebuilt(
    graph: Expressions,
    nodes: Iterable[int],
    image: Mapping[int, int],
    apply: Callable[[int, int, int, int], int],
) -> dict[int, int]:
    """What the nodes, in rising order, become with `image` put in. A choice it decides is dropped.

    `apply` makes a new node from an operation and its operands.
    """
    image = dict(image)
    for node in nodes:
        op, *operands = graph.code[node]
        if node not in image and op != LEAF and any(operand in image for operand in operands):
            a, b, c = (image.get(operand, operand) for operand in operands)
            if op == Op.SELECT and is_known(graph, a):
                image[node] = b if graph.low[a] else c
            else:
                image[node] = apply(op, a, b, c)
    return image


def is_known(graph: Expressions, node: int) -> bool:
    """Whether a node has one value throughout the box."""
    return graph.low[node] == graph.high[node] and not graph.flags[node] & MAYBE_NAN


def write(
    graph: Expressions,
    tops: list[int],
    size: int,
    inputs: Mapping[int, int],
    definitions: Mapping[int, int] | None = None,
) -> Program:
    """The program of `size` inputs that gives some nodes.

    `inputs` says which nodes the inputs are. A leaf in `definitions` is that node instead.
    """
    code = np.array(graph.code, np.int64)
    is_step = (np.array(graph.kind) != CONSTANT) & (code[:, 0] != LEAF)
    places = size + np.argsort(np.argsort(is_step, kind="stable"))  # the constants come first
    code = np.column_stack([code[is_step, 0], places[code[is_step, 1:]]])
    registers = np.zeros(size + len(places))
    registers[places[~is_step]] = np.array(graph.low)[~is_step]
    whole = Program(size, code, len(registers) - len(code), registers, places[tops], 0)
    image = {**inputs, **{leaf: places[node] for leaf, node in (definitions or {}).items()}}
    program = substitute(whole, places[list(image)], np.array(list(image.values())))
    return prune(program, program.outputs)


class NewRow(NamedTuple):
    """lower ≤ Σ factor·variable ≤ upper. A nonlinear row has no entries."""

    entries: Mapping[int, float]
    lower: float
    upper: float
    origin: int = -1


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
    rows = dict(enumerate([*nonlinear_rows(model), *[NewRow({}, -math.inf, 0.0)] * added], 1))
    variable_of, moved = {j: j for j in range(model.size)}, []
    for number, node in zip(numbers.tolist(), graph.outputs, strict=True):
        if number and (row := as_linear(graph.sum_of(node), rows[number], variable_of)):
            moved.append(row)
            del rows[number]
    evaluator = _evaluator(model.evaluator, program, numbers, np.array([0, *rows]), deadline)
    return with_rows(model, evaluator, list(rows.values()), moved)


def nonlinear_rows(model: Model) -> list[NewRow]:
    columns = model.row_lower, model.row_upper, model.origin
    heads = (column[: model.nonlinear_rows].tolist() for column in columns)
    return [NewRow({}, *row) for row in zip(*heads, strict=True)]


def as_linear(total: Sum, row: NewRow, variable_of: Mapping[int, int]) -> NewRow | None:
    """A nonlinear row as a linear one, if each term of its sum is the node of a variable."""
    if not (total.terms.keys() <= variable_of.keys() and math.isfinite(total.constant)):
        return None
    bounds = _without_constant(total, row.lower, row.upper)
    entries = {variable_of[node]: a for node, a in total.terms.items() if a}
    return NewRow(entries, *bounds, row.origin) if bounds else None


def with_rows(
    model: Model, evaluator: Evaluator, heads: list[NewRow], linear: list[NewRow]
) -> Model:
    """The model with other functions, whose rows are `heads`, and with more linear rows."""
    count = model.nonlinear_rows

    def column(name: str, given: np.ndarray) -> np.ndarray:
        first, last = ([getattr(row, name) for row in part] for part in (heads, linear))
        return np.concatenate([first, given[count:], last]).astype(given.dtype)

    entries = [
        (i, j, a)
        for i, row in enumerate(linear, model.rows - count)
        for j, a in sorted(row.entries.items())
    ]
    *places, values = np.reshape(entries, (-1, 3)).T
    pairs = zip(model.linear_pattern, places, strict=True)
    return replace(
        model,
        evaluator=evaluator,
        row_lower=column("lower", model.row_lower),
        row_upper=column("upper", model.row_upper),
        origin=column("origin", model.origin),
        linear_pattern=Pattern(*(np.concatenate(pair).astype(np.int64) for pair in pairs)),
        linear_values=np.concatenate([model.linear_values, values]),
    )


def _evaluator(
    old: Evaluator, program: Program, numbers: Ints, wanted: Ints, deadline: float
) -> Evaluator:
    """The wanted functions: from the program if they are among its `numbers`, or else the old."""
    is_new, places = np.isin(wanted, numbers), np.arange(len(wanted))
    outputs = program.outputs[np.searchsorted(numbers, wanted[is_new])]
    if is_new.all():
        return differentiated(prune(program, outputs), deadline)
    parts = [Part(old, wanted[~is_new], places[~is_new])]
    if is_new.any():
        new = differentiated(prune(program, outputs), deadline)
        parts.append(Part(new, np.arange(len(outputs)), places[is_new]))
    return JoinedEvaluator(program.inputs, parts)


def differentiated(program: Program, deadline: float) -> Evaluator:
    from bbbx.tracing.evaluators._compiler import evaluator_for
    from bbbx.tracing.to_jax._function import graph_function

    constants = program.registers[program.inputs : program.first]
    function = graph_function(program.inputs, constants, program.code, program.outputs)
    return evaluator_for(function, program.inputs, deadline)


def _without_constant(total: Sum, lower: float, upper: float) -> tuple[float, float] | None:
    """A row's bounds on its terms alone, rounded outward, or None if that blurs them."""
    bounds = []
    for bound, outward in ((lower, -math.inf), (upper, math.inf)):
        moved, remainder = split_total([bound, -total.constant, -total.remainder])
        if remainder and (lower == upper or math.ulp(moved) > ROW_BOUND_ROUNDING):
            return None
        bounds.append(math.nextafter(moved, outward) if remainder * outward > 0.0 else moved)
    return bounds[0], bounds[1]
