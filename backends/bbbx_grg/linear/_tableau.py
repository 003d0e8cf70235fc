"""Rows and columns of the tableau, with lists of the entries that a pivot has to touch."""

import numpy as np

from bbbx.kernels import Floats, Ints, record, routine
from bbbx_grg._basis import reduce, settle
from bbbx_grg._factor import factorise, is_worn, solve, solve_transposed, update_listed
from bbbx_grg._state import BASIC, Work
from bbbx_grg._tolerances import LEAST_PIVOT, NEGLIGIBLE_ENTRY, PIVOT_DISAGREEMENT
from bbbx_grg._vectors import add_line, clear

_LISTED = 1e-100  # stands for an entry that has cancelled, so that it is not listed twice


@record
class Tableau:
    #: How the leaving variable moves when a column rises by 1, and where that is not 0.
    row: Floats
    row_places: Ints
    #: B⁻¹ times the entering column, likewise.
    column: Floats
    column_places: Ints
    #: For each row: how far its basic variable is above (+) or below (−) its bounds,
    excess: Floats
    #: and Devex's estimate of its squared length.
    weight: Floats
    zeros: Floats
    row_count: int = 0
    column_count: int = 0


def tableau_for(columns: int, rows: int) -> Tableau:
    size = columns + rows
    places = np.zeros(size, np.int64), np.zeros(rows, np.int64)
    by_row = np.zeros((4, rows))
    return Tableau(np.zeros(size), places[0], by_row[0], places[1], by_row[1], by_row[2], by_row[3])


@routine
def measure(w: Work, t: Tableau, i: int) -> None:
    j = np.uint64(w.basis[i])
    z, tolerance = w.z[j], w.tolerance[j]
    above, below = z - w.upper[j], z - w.lower[j]
    t.excess[i] = above if above > tolerance else below if below < -tolerance else 0.0


@routine
def refresh(w: Work, t: Tableau) -> None:
    """Find the point again from the non-basic columns."""
    settle(w)
    for i in range(w.m):
        measure(w, t, i)


@routine
def load_row(w: Work, t: Tableau, row: int) -> None:
    change, places, inverse, status, count = t.row, t.row_places, t.zeros, w.status, 0
    start, index, value, n = w.rows.start, w.rows.index, w.rows.value, w.n
    for j in places[: t.row_count]:
        change[np.uint64(j)] = 0.0
    inverse[row] = 1.0
    solve_transposed(w.factor, inverse)
    for i in range(w.m):
        entry = inverse[i]
        if entry == 0.0:
            continue
        inverse[i] = 0.0
        if abs(entry) > NEGLIGIBLE_ENTRY:
            if status[n + i] != BASIC:
                change[n + i], places[count] = -entry, n + i
                count += 1
            for e in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                j = np.uint64(index[e])
                if status[j] != BASIC:
                    places[count] = j
                    count += change[j] == 0.0
                    change[j] = change[j] - entry * value[e] or _LISTED
    t.row_count = count


@routine
def solve_column(w: Work, t: Tableau) -> None:
    column, places, count = t.column, t.column_places, 0
    solve(w.factor, column)
    for i in range(w.m):
        places[count] = i
        count += abs(column[i]) > NEGLIGIBLE_ENTRY
    t.column_count = count


@routine
def load_column(w: Work, t: Tableau, j: int) -> None:
    clear(t.column[: w.m])
    add_line(w.columns, j, 1.0, t.column)
    solve_column(w, t)


@routine
def move_basics(w: Work, t: Tableau, step: float) -> None:
    """The basic variables follow a step of the loaded column."""
    for i in t.column_places[: t.column_count]:
        w.z[w.basis[i]] -= step * t.column[i]
        measure(w, t, i)


@routine
def is_pivot_sound(t: Tableau, row: int, entering: int) -> bool:
    """Whether the loaded row and column agree on it."""
    return abs(t.column[row] + t.row[entering]) <= PIVOT_DISAGREEMENT * abs(t.column[row])


@routine
def exchange(w: Work, t: Tableau, row: int, entering: int, side: int, dual_step: float) -> None:
    """Pivot, once the point has moved. The reduced costs move by `dual_step` times the row."""
    reduced, change, leaving = w.reduced, t.row, w.basis[row]
    for j in t.row_places[: t.row_count]:
        reduced[np.uint64(j)] += dual_step * change[np.uint64(j)]
    reduced[entering], reduced[leaving] = 0.0, -dual_step
    w.status[leaving], w.status[entering], w.basis[row] = side, BASIC, entering
    w.iterations += 1
    w.stage_iterations += w.factor.entries + 2 * w.m + 4 * (t.row_count + t.column_count)
    if is_worn(w.factor, w.m) or abs(t.column[row]) < LEAST_PIVOT:
        refactorise(w, t)
    else:
        update_listed(w.factor, row, t.column, t.column_places[: t.column_count])
        measure(w, t, row)


@routine
def refactorise(w: Work, t: Tableau) -> None:
    """New factors put the basic columns in other rows."""
    for i in range(w.m):
        w.previous[w.basis[i]] = t.weight[i]
    if not factorise(w):
        reduce(w, w.gradient, w.reduced)
    for i in range(w.m):
        t.weight[i] = max(w.previous[w.basis[i]], 1.0)
    w.stage_iterations += 4 * w.rows.start[w.m] + 4 * w.factor.entries
    refresh(w, t)
