"""A linear program with room to grow, and its solver's point and basis."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints, Mask
from bbbx.compiled._decorators import inlined, kernel, record, routine
from bbbx.lp._rows import Rows, starts_of
from bbbx.plugins._protocols import Outcome

#: The origins of the rows that a relaxation makes itself. Those of the separators follow.
ORIGINS = "model", "tangents", "estimators"
MODEL, TANGENT, ESTIMATOR = range(len(ORIGINS))
#: The age of a row that is never dropped.
PERMANENT = -1

#: (cutoff, most iterations) → the outcome, the iterations, and the entries that they touched.
#: It reads the program and its basis, and writes x, y and the new basis. No answer is believed.
LinearSolver = Callable[[float, int], tuple[Outcome, int, int]]


@record
class LinearProgram:
    """Minimise cost·x with row_lower ≤ A·x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    unit: Floats  # of each column: a power of two
    x: Floats
    basic: Mask
    start: Ints
    index: Ints
    value: Floats
    row_lower: Floats
    row_upper: Floats
    row_basic: Mask
    exact: Mask  # whether a row's coefficients have not been rounded
    y: Floats  # the multipliers: positive at a row's lower bound
    #: Stored bases know a row by this number, which stays with it wherever it moves.
    identity: Ints
    origin: Ints
    #: A row's scope: whether it holds only on the box of a subtree.
    is_local: Mask
    #: How many times in succession a row has been slack.
    age: Ints
    #: What it takes to make a row anew for another box: a number or −1, and where it touches.
    recipe: Ints
    at: FloatMatrix
    # Each has one entry, so that Python and kernels can both change it.
    next_identity: Ints
    is_full: Mask  # a row has found no room
    is_rewritten: Mask  # since the last solve, rows have changed other than by new ones at the end
    own: int  # the model's variables, after which the columns are auxiliary
    rows: int = 0


def _room_for(rows: int, entries: int) -> dict[str, Any]:
    kinds = {
        float: ("row_lower", "row_upper", "y"),
        bool: ("row_basic", "exact", "is_local"),
        int: ("identity", "origin", "age", "recipe"),
    }
    return {name: np.zeros(rows, kind) for kind, names in kinds.items() for name in names} | {
        "at": np.zeros((rows, 2)),
        "start": np.zeros(rows + 1, np.int64),
        "index": np.zeros(entries, np.int64),
        "value": np.zeros(entries),
        "is_full": np.zeros(1, bool),
        "is_rewritten": np.ones(1, bool),
    }


def empty_program(columns: int, rows: int, entries: int, own: int) -> LinearProgram:
    """Room for this many rows and entries."""
    return LinearProgram(
        cost=np.zeros(columns),
        lower=np.zeros(columns),
        upper=np.zeros(columns),
        unit=np.ones(columns),
        x=np.zeros(columns),
        basic=np.zeros(columns, np.bool_),
        next_identity=np.zeros(1, np.int64),
        own=own,
        **_room_for(rows, entries),
    )


def without_rows(lp: LinearProgram, rows: int = 0, entries: int = 0) -> LinearProgram:
    """Room for other rows. The two programs share their columns, and their point."""
    return replace(lp, rows=0, **_room_for(rows, entries))


def enlarged(lp: LinearProgram, rows: int = 0, entries: int = 0) -> LinearProgram:
    """A copy with twice the room, and this much more."""
    larger = without_rows(lp, 2 * len(lp.y) + rows + 1, 2 * len(lp.index) + entries + len(lp.x))
    copy_rows(lp, np.arange(row_count(lp)), larger)
    return larger


def with_rows(
    lp: LinearProgram, rows: Rows, origin: Ints | int, **fields: Ints | Mask | int
) -> LinearProgram:
    """Append rows, with these values for their other fields. If they do not fit, it is a copy."""
    first = row_count(lp)
    last, end = first + rows.size, lp.start[first] + len(rows.value)
    if last > len(lp.y) or end > len(lp.index):
        lp = enlarged(lp, rows.size, len(rows.value))
    starts = starts_of(rows.row, rows.size)
    _append_rows(lp, starts, rows.column, rows.value, rows.floor, rows.limit)
    for name, values in (fields | {"origin": origin}).items():
        getattr(lp, name)[first:last] = values
    return lp


def rows_of(lp: LinearProgram) -> Rows:
    """A copy of the rows, whose entries are in the program's order."""
    count = row_count(lp)
    row = np.repeat(np.arange(count), np.diff(lp.start[: count + 1]))
    entries = lp.index[: len(row)].copy(), lp.value[: len(row)].copy()
    sides = lp.row_upper[:count].copy(), lp.row_lower[:count].copy()
    return Rows(row, *entries, *sides, np.full(count, -1))


@kernel
def row_count(lp: LinearProgram) -> int:
    """What a kernel assigns to a record's number, Python does not see."""
    return lp.rows


@kernel
def clear_rows(lp: LinearProgram) -> None:
    lp.rows, lp.is_rewritten[0] = 0, True


@routine
def open_row(lp: LinearProgram, origin: int, length: int, lower: float, upper: float) -> bool:
    """Begin a row, which counts only once `lp.rows` is raised. False if there is no room yet."""
    i = lp.rows
    if i == len(lp.y) or lp.start[i] + length > len(lp.index):
        lp.is_full[0] = True
        return False
    lp.start[i + 1], lp.row_lower[i], lp.row_upper[i] = lp.start[i], lower, upper
    lp.identity[i], lp.origin[i], lp.age[i], lp.recipe[i] = lp.next_identity[0], origin, 0, -1
    lp.row_basic[i], lp.exact[i], lp.is_local[i] = True, False, False
    lp.next_identity[0] += 1
    return True


@routine
def append(lp: LinearProgram, column: int, coefficient: float) -> None:
    """Give the open row an entry in a column that it does not have yet."""
    if coefficient != 0.0:
        end = lp.start[lp.rows + 1]
        lp.index[end], lp.value[end], lp.start[lp.rows + 1] = column, coefficient, end + 1


@routine
def accumulate(lp: LinearProgram, column: int, coefficient: float) -> None:
    """The same for any column."""
    for e in range(lp.start[lp.rows], lp.start[lp.rows + 1]):
        if lp.index[e] == column:
            lp.value[e] += coefficient
            return
    append(lp, column, coefficient)


@kernel
def _append_rows(
    lp: LinearProgram, starts: Ints, column: Ints, value: Floats, lower: Floats, upper: Floats
) -> None:
    for i in range(len(lower)):
        if open_row(lp, MODEL, starts[i + 1] - starts[i], lower[i], upper[i]):
            for e in range(starts[i], starts[i + 1]):
                append(lp, column[e], value[e])
            lp.rows += 1


@routine
def _put_row(source: LinearProgram, i: int, lp: LinearProgram, place: int) -> None:
    """Write a row right after the one before its place. The programs may be the same."""
    first, last, end = source.start[i], source.start[i + 1], lp.start[place]
    for e in range(first, last):
        lp.index[end + e - first], lp.value[end + e - first] = source.index[e], source.value[e]
    lp.row_lower[place], lp.row_upper[place] = source.row_lower[i], source.row_upper[i]
    lp.identity[place], lp.origin[place] = source.identity[i], source.origin[i]
    lp.is_local[place], lp.age[place] = source.is_local[i], source.age[i]
    lp.exact[place], lp.recipe[place] = source.exact[i], source.recipe[i]
    lp.at[place, 0], lp.at[place, 1] = source.at[i, 0], source.at[i, 1]
    lp.row_basic[place], lp.start[place + 1] = source.row_basic[i], end + last - first


@kernel
def copy_rows(source: LinearProgram, rows: Ints, lp: LinearProgram) -> None:
    """Append some of another program's rows, as far as there is room."""
    for i in rows:
        if not open_row(lp, MODEL, source.start[i + 1] - source.start[i], 0.0, 0.0):
            break
        _put_row(source, i, lp, lp.rows)
        lp.rows += 1


@kernel
def drop_slack_rows(lp: LinearProgram, life: int, spared: int) -> None:
    """Age the slack rows, and drop the inequalities that are older than `life`.

    A drop costs the solver its factors, so it waits until more than `spared` rows are that old.
    """
    old = 0
    for i in range(lp.rows):
        if lp.age[i] != PERMANENT:
            lp.age[i] = lp.age[i] + 1 if lp.row_basic[i] else 0
            old += lp.age[i] > life and lp.row_lower[i] < lp.row_upper[i]
    if old > spared:
        kept = 0
        for i in range(lp.rows):
            if lp.age[i] <= life or lp.row_lower[i] == lp.row_upper[i]:
                if kept < i:
                    _put_row(lp, i, lp, kept)
                kept += 1
        lp.rows, lp.is_rewritten[0] = kept, True


@inlined
def miss_of(lp: LinearProgram, i: int, x: Floats) -> tuple[float, float, float]:
    """By how much x misses a row; the size of its terms; and the most that one unit moves it."""
    activity = size = swing = 0.0
    for e in range(lp.start[i], lp.start[i + 1]):
        j, a = lp.index[e], lp.value[e]
        activity, size = activity + a * x[j], size + abs(a * x[j])
        swing = max(swing, abs(a) * lp.unit[j] if lp.lower[j] < lp.upper[j] else 0.0)
    return max(lp.row_lower[i] - activity, activity - lp.row_upper[i]), size, swing


@kernel
def set_units(lp: LinearProgram) -> None:
    """A column's unit is its range, unless that is far beyond the size of its value."""
    for j in range(len(lp.x)):
        lp.x[j] = min(max(lp.x[j], lp.lower[j]), lp.upper[j])
        width, plenty = lp.upper[j] - lp.lower[j], 1e3 * max(1.0, abs(lp.x[j]))
        if width > plenty:
            width = math.sqrt(width * plenty) if width < 1e9 * plenty else plenty / 10
        lp.unit[j] = math.ldexp(1.0, math.frexp(min(max(width, 1e-100), 1e100))[1])
