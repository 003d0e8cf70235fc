"""Functions of one integer variable become variables, which rows tie to it.

With an index k from 0 to n, there is a weight λ_j ≥ 0 for each value, and a Boolean δ_j = [k ≥ j]:

    λ_j = δ_j − δ_{j+1},    k = Σ j·λ_j,    t = Σ table_j·λ_j  for each table of k.

That is the convex hull of the tables' entries, and a branch on δ_j cuts the range of k in two.
"""

import math
from collections import defaultdict
from functools import partial

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import ROUNDINGS_OF_DATA, ULP
from bbbx.interval._perturbation import perturb_model
from bbbx.interval._sources import SEVERAL, sole_sources
from bbbx.model._look_ups import Table
from bbbx.model._model import Model
from bbbx.operators._catalogue import IS_JUMP
from bbbx.operators._operator import Op
from bbbx.presolve.logic._builder import ModelBuilder
from bbbx.tape._program import execute

_WIDEST = 4096  # index, in values
_MOST_WEIGHTS = 5_000  # in all
#: A wider range is tabulated only if this share of its values differ. If not, it is a staircase.
_NARROW, _DISTINCT = 32, 0.25
_IS_STEP = IS_JUMP | (np.arange(len(IS_JUMP)) == Op.SELECT)


def _sources(model: Model, tables: list[Table]) -> Ints:
    is_index = model.integer & (model.upper - model.lower < _WIDEST)
    sources = np.where(is_index, np.arange(model.size), SEVERAL)
    for table in tables:
        sources[table.variable] = sources[table.key]
    return sole_sources(model.evaluator.value_program, sources)


def has_steps(model: Model) -> bool:
    """Whether the tape has a jump or a choice that one integer variable decides."""
    program = model.evaluator.value_program
    steps = np.flatnonzero(_IS_STEP[program.code[:, 0]])
    if not (len(steps) and model.integer.any()):
        return False
    return bool((_sources(model, [])[program.first + steps] >= 0).any())


def tabulate(builder: ModelBuilder, tables: list[Table], greedy: bool) -> tuple[list[Table], bool]:
    """Replace the look-ups on the tape. If `greedy`, all that is computed from one alone goes too.

    `tables` are those that variables stand for already. Return these with the new ones, and whether
    greed has made a difference.
    """
    model, graph = builder.model, builder.graph
    program, sources = model.evaluator.value_program, _sources(model, tables).tolist()
    stepped = {table.variable for table in tables}
    for node, (op, *operands) in enumerate(program.code.tolist(), program.first):
        if sources[node] >= 0 and (_IS_STEP[op] or stepped & set(operands)):
            stepped.add(node)
    nodes = sorted(node for node in stepped if node >= program.first and graph.kind[node])
    values = _values(model, tables, nodes, [sources[node] for node in nodes])

    tables, image, seen = list(tables), {}, set()
    stack = [function.node for function in builder.functions]
    while stack:
        node = stack.pop()
        if node in seen or node < program.first or not graph.kind[node]:
            continue
        seen.add(node)
        op, *operands = graph.code[node]
        if node in values and (_IS_STEP[op] or (greedy and not graph.parts(node))):
            image[node] = _stand_in(builder, tables, sources[node], values[node])
        else:
            stack += operands
    builder.replace_everywhere(image)
    return tables, not all(_IS_STEP[graph.code[node][0]] for node in image)


def _values(
    model: Model, tables: list[Table], nodes: list[int], indices: list[int]
) -> dict[int, Floats]:
    """The table of each node that is always finite, has no step in doubt, and is no staircase."""
    if not nodes:
        return {}
    program, perturbed = model.evaluator.value_program, perturb_model(model)
    widths = (model.upper - model.lower)[indices].astype(int)
    x, found = np.clip(0.0, model.lower, model.upper), np.empty((len(nodes), widths.max() + 1))
    in_doubt = np.zeros(len(program.registers), bool)
    for step in range(found.shape[1]):
        x[indices] = np.minimum(model.lower[indices] + step, model.upper[indices])
        for table in tables:
            x[table.variable] = table.values[min(step, len(table.values) - 1)]
        execute(program, x, np.empty(len(program.outputs)))
        found[:, step] = program.registers[nodes]
        if len(perturbed.jumps):
            in_doubt |= np.isin(perturbed.image, perturbed.program.first + perturbed.undecided([x]))
    for node in nodes:
        in_doubt[node] |= in_doubt[program.code[node - program.first, 1:]].any()
    rows = (row[: width + 1] for row, width in zip(found, widths, strict=True))
    return {
        node: row
        for node, row in zip(nodes, rows, strict=True)
        if np.isfinite(row).all() and not in_doubt[node] and not _is_staircase(row)
    }


def _is_staircase(values: Floats) -> bool:
    return len(values) > _NARROW and len(np.unique(values)) < _DISTINCT * len(values)


def _stand_in(builder: ModelBuilder, tables: list[Table], index: int, values: Floats) -> int:
    graph, low, high = builder.graph, float(values.min()), float(values.max())
    if low == high:
        return graph.constant(low)
    is_truth = (low, high) == (0.0, 1.0) and bool(np.isin(values, (0.0, 1.0)).all())
    if is_truth and builder.is_boolean(index):
        return index if values[1] else graph.apply(Op.SUB, graph.constant(1.0), index)
    node = builder.leaf(low, high, integer=is_truth)
    tables.append(Table(builder.variable_of[node], index, values))
    return node


def link_tables(builder: ModelBuilder, tables: list[Table]) -> bool:
    """Add the rows that tie each table's variable to its index. False if they would be too many."""
    by_index: dict[int, list[Table]] = defaultdict(list)
    for table in tables:
        if not _link_if_straight(builder, table):
            by_index[table.key].append(table)
    if sum(len(group[0].values) for group in by_index.values()) > _MOST_WEIGHTS:
        return False
    for index, group in by_index.items():
        weights = _weights(builder, index, len(group[0].values))
        for table in group:
            builder.add_row([table.variable, *weights], [-1.0, *table.values], 0.0, 0.0)
    return True


def read_tables(tables: list[Table], lower: list[float], x: Floats) -> None:
    for variable, index, values in tables:
        x[variable] = np.interp(x[index] - lower[index], np.arange(len(values)), values)


def _link_if_straight(builder: ModelBuilder, table: Table) -> bool:
    """Evenly spaced values need one row, whose bounds allow for their rounding."""
    values, first = table.values, builder.lower[table.key]
    slope = (values[-1] - values[0]) / (len(values) - 1)
    terms = slope * (first + np.arange(len(values)))
    offsets, size = values - terms, max(np.abs(values).max(), np.abs(terms).max())
    smallest = np.abs(values[values != 0.0]).min()
    error = ROUNDINGS_OF_DATA * ULP * size
    if not (np.ptp(offsets) <= error and size <= len(values) * _WIDEST * smallest):
        return False
    if all(float(value).is_integer() for value in (slope, *values)):
        error = 0.0
    bounds = offsets.min() - error, offsets.max() + error
    builder.add_row([table.variable, table.key], [1.0, -slope], *bounds)
    return True


def _weights(builder: ModelBuilder, index: int, count: int) -> Ints:
    lower, upper = builder.lower[index], builder.upper[index]
    weights, steps = (
        builder.variables(count, 0.0, 1.0),
        builder.variables(count - 1, 0.0, 1.0, True),
    )
    builder.add_row([weights[0], steps[0]], [1.0, 1.0], 1.0, 1.0)
    for j in range(1, count):
        after = steps[j : j + 1]
        builder.add_row(
            [weights[j], steps[j - 1], *after], [1.0, -1.0, 1.0][: 2 + len(after)], 0, 0
        )
    # Together these make one equality. Each lets propagation rule out the values on one side of k.
    distances = np.arange(count, dtype=np.float64)
    builder.add_row([index, *weights], [-1.0, *distances], -math.inf, -lower)
    builder.add_row([index, *weights], [1.0, *distances[::-1]], -math.inf, upper)
    builder.steps.append(partial(_weigh, index, lower, weights, steps))
    return weights


def _weigh(index: int, lower: float, weights: Ints, steps: Ints, x: Floats) -> None:
    x[steps] = np.clip(x[index] - lower - np.arange(len(steps)), 0.0, 1.0)
    x[weights] = -np.diff(x[steps], prepend=1.0, append=0.0)
