"""The linear program of a node: the rows that are in use, and the solver's point and basis.

It holds only rows that have been needed lately. An estimator remembers its recipe, so that a child
can make it anew for its own smaller box, and keep its parent's basis. The recipe of one of the
lifted problem's rows is constraint·FACETS + facet.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import kernel, routine
from bbbx.lp._program import (
    ESTIMATOR,
    MODEL,
    LinearProgram,
    accumulate,
    append,
    clear_rows,
    drop_slack_rows,
    empty_program,
    open_row,
    set_units,
)
from bbbx.operators._dispatch import estimate
from bbbx.operators._estimator import FACETS, Box
from bbbx.relaxation._lifted import LINEAR, LiftedConstraints

#: The nodes in a row at which a row may be slack before it is dropped.
LIFE = 1

#: A program's basis and point, and then its rows: each one's recipe, age and length, and where it
#: touches. A cut has −1 − (2·origin + is_local) for its recipe, and has its sides and its entries.
Packed = tuple[Ints, Floats]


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
    lifted: LiftedConstraints, lp: LinearProgram, recipe: int, at_a: float, at_b: float
) -> bool:
    """Open the row of a recipe, for the program's box. False if there is none."""
    graph, (constraint, facet) = lifted.graph, divmod(recipe, FACETS)
    term = lifted.code[constraint]
    if term[0] == LINEAR:
        first, last = graph.row_starts[constraint], graph.row_starts[constraint + 1]
        bounds = graph.row_lower[constraint], graph.row_upper[constraint]
        if not open_row(lp, MODEL, last - first, bounds[0], bounds[1]):
            return False
        lp.exact[lp.rows], lp.recipe[lp.rows] = lifted.exact[constraint], recipe
        for e in range(first, last):
            append(lp, graph.row_variables[e], graph.coefficients[e])
        return True
    k_z, k_a, k_b, k_c, least = estimate(term[0], facet, box_of(lp, term), at_a, at_b)
    if not (
        math.isfinite(k_z + k_a + k_b + k_c + least) and open_row(lp, ESTIMATOR, 4, least, np.inf)
    ):
        return False
    for place, coefficient in enumerate((k_z, k_a, k_b, k_c)):
        accumulate(lp, term[place + 1], coefficient)
    lp.at[lp.rows, 0], lp.at[lp.rows, 1] = at_a, at_b
    lp.recipe[lp.rows], lp.is_local[lp.rows] = recipe, True
    return True


@kernel
def unpack(
    lifted: LiftedConstraints,
    lp: LinearProgram,
    lower: Floats,
    upper: Floats,
    ints: Ints,
    floats: Floats,
    is_in_scope: bool,
) -> None:
    """Set up the program of a box, from another's. Local cuts stay if the box `is_in_scope`."""
    columns = len(lp.x)
    for j in range(columns):
        lp.lower[j], lp.upper[j], lp.basic[j], lp.x[j] = lower[j], upper[j], ints[j], floats[j]
    set_units(lp)
    clear_rows(lp)
    i = f = columns
    while i < len(ints):
        recipe, age, length = ints[i], ints[i + 1], ints[i + 2]
        if recipe < 0:
            origin, is_local = divmod(-1 - recipe, 2)
            written = is_in_scope or not is_local
            if written := written and open_row(lp, origin, length, floats[f], floats[f + 1]):
                lp.is_local[lp.rows] = is_local == 1
                for e in range(length):
                    append(lp, ints[i + 3 + e], floats[f + 2 + e])
        else:
            written = write_row(lifted, lp, recipe, floats[f], floats[f + 1])
        if written:
            lp.age[lp.rows], lp.row_basic[lp.rows] = age, age > 0
            lp.rows += 1
        i, f = i + 3 + length, f + 2 + length


@kernel
def pack(lp: LinearProgram) -> Packed:
    """The rows that are worth handing on, with the basis and the point."""
    drop_slack_rows(lp, LIFE, 0)
    columns, entries = len(lp.x), 0
    for row in range(lp.rows):
        entries += lp.start[row + 1] - lp.start[row] if lp.recipe[row] < 0 else 0
    ints = np.empty(columns + 3 * lp.rows + entries, np.int64)
    floats = np.empty(columns + 2 * lp.rows + entries)
    for j in range(columns):
        ints[j], floats[j] = lp.basic[j], lp.x[j]
    i = f = columns
    for row in range(lp.rows):
        is_cut = lp.recipe[row] < 0
        length = lp.start[row + 1] - lp.start[row] if is_cut else 0
        ints[i] = -1 - 2 * lp.origin[row] - lp.is_local[row] if is_cut else lp.recipe[row]
        ints[i + 1], ints[i + 2] = lp.age[row], length
        floats[f] = lp.row_lower[row] if is_cut else lp.at[row, 0]
        floats[f + 1] = lp.row_upper[row] if is_cut else lp.at[row, 1]
        for e in range(length):
            ints[i + 3 + e] = lp.index[lp.start[row] + e]
            floats[f + 2 + e] = lp.value[lp.start[row] + e]
        i, f = i + 3 + length, f + 2 + length
    return ints, floats


def cold(lifted: LiftedConstraints, x: Floats) -> Packed:
    """A start at x with the equalities alone, apart from the implied ones."""
    graph = lifted.graph
    is_equality = (lifted.code[:, 0] == LINEAR) & (graph.row_lower == graph.row_upper)
    recipes = FACETS * np.flatnonzero(is_equality & ~lifted.implied)
    rows = np.column_stack([recipes, np.ones_like(recipes), np.zeros_like(recipes)])
    ints = np.concatenate([np.zeros(len(x), np.int64), rows.ravel()])
    return ints, np.concatenate([x, np.zeros(2 * len(recipes))])
