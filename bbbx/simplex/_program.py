"""A linear program with room to grow, and its solver's point and basis."""

import math
from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints, Mask
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.plugins._protocols import Outcome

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
    source: Ints
    at: FloatMatrix  # for each row, where its tangent touches
    age: Ints
    own: int  # the model's variables, after which the columns are auxiliary
    rows: int = 0


def empty_program(columns: int, rows: int, entries: int, own: int) -> LinearProgram:
    """Room for this many rows and entries."""
    return LinearProgram(
        cost=np.zeros(columns),
        lower=np.zeros(columns),
        upper=np.zeros(columns),
        unit=np.ones(columns),
        x=np.zeros(columns),
        basic=np.zeros(columns, np.bool_),
        start=np.zeros(rows + 1, np.int64),
        index=np.zeros(entries, np.int64),
        value=np.zeros(entries),
        row_lower=np.zeros(rows),
        row_upper=np.zeros(rows),
        row_basic=np.ones(rows, np.bool_),
        exact=np.zeros(rows, np.bool_),
        y=np.zeros(rows),
        source=np.zeros(rows, np.int64),
        at=np.zeros((rows, 2)),
        age=np.zeros(rows, np.int64),
        own=own,
    )


@routine
def open_row(lp: LinearProgram, source: int, length: int, lower: float, upper: float) -> bool:
    """Begin a row, which counts only once `lp.rows` is raised. False if there is no room."""
    i = lp.rows
    if i == len(lp.y) or lp.start[i] + length > len(lp.index):
        return False
    lp.start[i + 1], lp.source[i], lp.age[i], lp.row_basic[i] = lp.start[i], source, 0, True
    lp.row_lower[i], lp.row_upper[i], lp.exact[i] = lower, upper, False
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


@routine
def move_row(lp: LinearProgram, row: int, place: int) -> None:
    """Put a row in an earlier place, right after the rows that have been kept."""
    if place == row:
        return
    first, last, end = lp.start[row], lp.start[row + 1], lp.start[place]
    for e in range(first, last):
        lp.index[end + e - first], lp.value[end + e - first] = lp.index[e], lp.value[e]
    lp.row_lower[place], lp.row_upper[place] = lp.row_lower[row], lp.row_upper[row]
    lp.at[place, 0], lp.at[place, 1] = lp.at[row, 0], lp.at[row, 1]
    lp.source[place], lp.age[place], lp.exact[place] = lp.source[row], lp.age[row], lp.exact[row]
    lp.row_basic[place], lp.start[place + 1] = lp.row_basic[row], end + last - first


@kernel
def set_units(lp: LinearProgram) -> None:
    """A column's unit is its range, unless that is far beyond the size of its value."""
    for j in range(len(lp.x)):
        lp.x[j] = min(max(lp.x[j], lp.lower[j]), lp.upper[j])
        width, plenty = lp.upper[j] - lp.lower[j], 1e3 * max(1.0, abs(lp.x[j]))
        if width > plenty:
            width = math.sqrt(width * plenty) if width < 1e9 * plenty else plenty / 10
        lp.unit[j] = math.ldexp(1.0, math.frexp(min(max(width, 1e-100), 1e100))[1])
