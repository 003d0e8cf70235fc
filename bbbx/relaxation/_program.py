"""The linear program of a node: the rows that are in use, and the solver's point and basis.

It holds only rows that have been needed lately. A row remembers its source, so that a child can
make the same estimator anew for its own smaller box, and keep its parent's basis.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import kernel, routine
from bbbx.operators._dispatch import estimate
from bbbx.operators._estimator import FACETS, Box
from bbbx.relaxation._lifted import LINEAR, LiftedConstraints
from bbbx.simplex._program import (
    LinearProgram,
    accumulate,
    append,
    empty_program,
    move_row,
    open_row,
    set_units,
)

#: The source of a cut that is kept as it is. Any other is constraint·FACETS + facet.
CUT = -1
#: The nodes in a row at which a row may be slack before it is dropped.
_LIFE = 1

#: A program's rows, basis and point, packed.
Warm = tuple[Ints, Floats]


def program_for(lifted: LiftedConstraints) -> LinearProgram:
    columns, constraints = len(lifted.wanted), len(lifted.code)
    rows = 4 * constraints + 2 * columns + 200
    entries = len(lifted.graph.row_variables) + 8 * rows + 50 * lifted.size
    return empty_program(columns, rows, entries, lifted.size)


@routine
def box_of(lp: LinearProgram, term: Ints) -> Box:
    lower, upper = lp.lower, lp.upper
    z, a, b, c = term[1], term[2], term[3], term[4]
    return (lower[z], upper[z]), (lower[a], upper[a]), (lower[b], upper[b]), (lower[c], upper[c])


@routine
def write_row(
    lifted: LiftedConstraints, lp: LinearProgram, source: int, at_a: float, at_b: float
) -> bool:
    """Open the row of a source, for the program's box. False if there is none."""
    graph, (constraint, facet) = lifted.graph, divmod(source, FACETS)
    term = lifted.code[constraint]
    if term[0] == LINEAR:
        first, last = graph.row_starts[constraint], graph.row_starts[constraint + 1]
        bounds = graph.row_lower[constraint], graph.row_upper[constraint]
        if not open_row(lp, source, last - first, bounds[0], bounds[1]):
            return False
        lp.exact[lp.rows] = lifted.exact[constraint]
        for e in range(first, last):
            append(lp, graph.row_variables[e], graph.coefficients[e])
        return True
    k_z, k_a, k_b, k_c, least = estimate(term[0], facet, box_of(lp, term), at_a, at_b)
    if not (
        math.isfinite(k_z + k_a + k_b + k_c + least) and open_row(lp, source, 4, least, np.inf)
    ):
        return False
    for place, coefficient in enumerate((k_z, k_a, k_b, k_c)):
        accumulate(lp, term[place + 1], coefficient)
    lp.at[lp.rows, 0], lp.at[lp.rows, 1] = at_a, at_b
    return True


@kernel
def unpack(
    lifted: LiftedConstraints,
    lp: LinearProgram,
    lower: Floats,
    upper: Floats,
    ints: Ints,
    floats: Floats,
) -> None:
    """Set up the program of a box, from that of a box which contains it."""
    columns = len(lp.x)
    for j in range(columns):
        lp.lower[j], lp.upper[j], lp.basic[j], lp.x[j] = lower[j], upper[j], ints[j], floats[j]
    set_units(lp)
    lp.rows, i, f = 0, columns, columns
    while i < len(ints):
        source, age, length = ints[i], ints[i + 1], ints[i + 2]
        if source == CUT:
            written = open_row(lp, CUT, length, floats[f], floats[f + 1])
            for e in range(length if written else 0):
                append(lp, ints[i + 3 + e], floats[f + 2 + e])
        else:
            written = write_row(lifted, lp, source, floats[f], floats[f + 1])
        if written:
            lp.age[lp.rows], lp.row_basic[lp.rows] = age, age > 0
            lp.rows += 1
        i, f = i + 3 + length, f + 2 + length


@kernel
def pack(lp: LinearProgram) -> Warm:
    """The rows that are worth handing on, with the basis and the point."""
    columns, entries = len(lp.x), 0
    for row in range(lp.rows):
        entries += lp.start[row + 1] - lp.start[row] if lp.source[row] == CUT else 0
    ints = np.empty(columns + 3 * lp.rows + entries, np.int64)
    floats = np.empty(columns + 2 * lp.rows + entries)
    for j in range(columns):
        ints[j], floats[j] = lp.basic[j], lp.x[j]
    i = f = columns
    for row in range(lp.rows):
        age, is_cut = lp.age[row] + 1 if lp.row_basic[row] else 0, lp.source[row] == CUT
        if age > _LIFE and lp.row_lower[row] < lp.row_upper[row]:
            continue
        length = lp.start[row + 1] - lp.start[row] if is_cut else 0
        ints[i], ints[i + 1], ints[i + 2] = lp.source[row], age, length
        floats[f] = lp.row_lower[row] if is_cut else lp.at[row, 0]
        floats[f + 1] = lp.row_upper[row] if is_cut else lp.at[row, 1]
        for e in range(length):
            ints[i + 3 + e] = lp.index[lp.start[row] + e]
            floats[f + 2 + e] = lp.value[lp.start[row] + e]
        i, f = i + 3 + length, f + 2 + length
    return ints[:i], floats[:f]


@kernel
def drop_slack_rows(lp: LinearProgram) -> None:
    """Drop the inequalities that have been slack for some rounds."""
    kept = 0
    for row in range(lp.rows):
        lp.age[row] = lp.age[row] + 1 if lp.row_basic[row] else 0
        if lp.age[row] <= _LIFE + 1 or lp.row_lower[row] == lp.row_upper[row]:
            move_row(lp, row, kept)
            kept += 1
    lp.rows = kept


def cold(lifted: LiftedConstraints, x: Floats) -> Warm:
    """A start at x with the equalities alone, apart from the implied ones."""
    graph = lifted.graph
    is_equality = (lifted.code[:, 0] == LINEAR) & (graph.row_lower == graph.row_upper)
    sources = FACETS * np.flatnonzero(is_equality & ~lifted.implied)
    rows = np.column_stack([sources, np.ones_like(sources), np.zeros_like(sources)])
    ints = np.concatenate([np.zeros(len(x), np.int64), rows.ravel()])
    return ints, np.concatenate([x, np.zeros(2 * len(sources))])
