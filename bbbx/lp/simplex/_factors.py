"""The matrix of a working set as sparse factors, W = Eₖ⋯E₁·D·L·U, and solves with them.

Row q of W is the normal of the member in place q, and column t belongs to `column_at[t]`. D is
diagonal, and L and U are triangular with a unit diagonal. Each E is an exchange since they were
made: the identity, with one row replaced. Dropping the last few leads back to an earlier set.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import inlined, record, routine

#: They have no sign, which spares each use of one a test for counting from the end.
Places = NDArray[np.uint32]

MOST_EXCHANGES = 100
#: A difference that is no more than this share of its terms is taken for 0.
CANCELLED = 1e-13
#: L and U each have room for this multiple of the program's entries.
_FILL = 8


@record
class Lines:
    """The rows, or the columns, that have entries off the diagonal. Line h is that of `head[h]`."""

    head: Places
    start: Places
    index: Places
    value: Floats
    count: int = 0


@record
class Factors:
    column_at: Places
    position: Ints  # of each column in `column_at`
    reciprocal: Floats  # of D
    lower_rows: Lines
    lower_columns: Lines
    upper_rows: Lines
    upper_columns: Lines
    #: The replaced row of each E divided by its pivot, and those pivots.
    exchanges: Lines
    pivots: Floats
    spare: Places
    work: int = 0  # of the present solve, in steps of about a nanosecond


def places(length: int) -> Places:
    return np.zeros(length, np.uint32)


def factors_for(n: int, entries: int) -> Factors:
    def lines(count: int, room: int) -> Lines:
        return Lines(
            places(count + 1), places(count + 2), np.empty(room, np.uint32), np.empty(room)
        )

    room = min(n * n, _FILL * entries) + n
    return Factors(
        column_at=places(n),
        position=np.zeros(n, np.int64),
        reciprocal=np.ones(n),
        lower_rows=lines(n, room),
        lower_columns=lines(n, room),
        upper_rows=lines(n, room),
        upper_columns=lines(n, room),
        exchanges=lines(MOST_EXCHANGES, MOST_EXCHANGES * n),
        pivots=np.zeros(MOST_EXCHANGES),
        spare=places(n + 1),
    )


@inlined
def signed(place: Any) -> int:
    """A routine would be compiled again for a number without a sign."""
    return np.int64(place)  # type: ignore[return-value]


@inlined
def entries_of(lines: Lines) -> int:
    return signed(lines.start[lines.count])


@inlined
def less(total: float, term: float) -> float:
    difference = total - term
    return difference if abs(difference) > CANCELLED * abs(total) else 0.0


@routine
def end_line(lines: Lines, head: int, end: int) -> None:
    """The entries from the last line's end up to this one become a line."""
    lines.head[lines.count], lines.start[lines.count + 1] = head, end
    lines.count += 1


@routine
def transpose(lines: Lines, result: Lines, cursor: Places) -> None:
    """The lines of the result are in the order of their heads."""
    for t in range(len(cursor)):
        cursor[t] = 0
    for t in lines.index[: entries_of(lines)]:
        cursor[t] += 1
    count = end = 0
    for t in range(len(cursor)):
        length, cursor[t] = signed(cursor[t]), end
        end += length
        result.head[count], result.start[count + 1] = t, end
        count += length > 0
    result.count, index, value = count, result.index, result.value
    for h in range(lines.count):
        for e in range(np.uint64(lines.start[h]), np.uint64(lines.start[h + 1])):
            t = lines.index[e]
            index[cursor[t]], value[cursor[t]] = lines.head[h], lines.value[e]
            cursor[t] += 1


@routine
def _substitute(lines: Lines, vector: Floats, backwards: bool) -> int:
    """Solve with a triangle. Return the entries touched."""
    head, start, index, value = lines.head, lines.start, lines.index, lines.value
    count = work = lines.count
    for turn in range(count):
        h = np.uint64(count - 1 - turn if backwards else turn)
        x = vector[head[h]]
        if x != 0.0:
            for e in range(np.uint64(start[h]), np.uint64(start[h + np.uint64(1)])):
                vector[index[e]] = less(vector[index[e]], x * value[e])
                work += 1
            work += 4
    return work


@routine
def solve(f: Factors, vector: Floats) -> None:
    """vector ← W⁻¹·vector, from the members' moves by place to the columns' by position."""
    lines = f.exchanges
    index, value = lines.index, lines.value
    for h in range(lines.count - 1, -1, -1):
        total = size = 0.0
        for e in range(np.uint64(lines.start[h]), np.uint64(lines.start[h + 1])):
            term = value[e] * vector[index[e]]
            total, size = total + term, size + abs(term)
        moved = vector[lines.head[h]] / f.pivots[h] - total
        vector[lines.head[h]] = moved if abs(moved) > CANCELLED * size else 0.0
    reciprocal = f.reciprocal
    for q in range(len(vector)):
        vector[q] *= reciprocal[q]
    f.work += entries_of(lines) + _substitute(f.lower_columns, vector, False)
    f.work += _substitute(f.upper_columns, vector, True)


@routine
def solve_transposed(f: Factors, vector: Floats) -> None:
    """vector ← vector·W⁻¹, from a function's slopes by position to its rises by place."""
    f.work += _substitute(f.upper_rows, vector, False)
    f.work += _substitute(f.lower_rows, vector, True)
    lines, reciprocal = f.exchanges, f.reciprocal
    for q in range(len(vector)):
        vector[q] *= reciprocal[q]
    index, value = lines.index, lines.value
    for h in range(lines.count):
        x = vector[lines.head[h]]
        if x != 0.0:
            vector[lines.head[h]] = x / f.pivots[h]
            for e in range(np.uint64(lines.start[h]), np.uint64(lines.start[h + 1])):
                vector[index[e]] = less(vector[index[e]], x * value[e])
                f.work += 1


@routine
def replace_row(f: Factors, q: int, row: Floats, listed: Places) -> None:
    """The new member in place q rises with the old members as `row` says, at the listed places."""
    lines, pivot = f.exchanges, row[q]
    index, value, end = lines.index, lines.value, np.uint64(entries_of(lines))
    for p in listed:
        index[end], value[end] = p, row[p] / pivot
        end += np.uint64(p != q)
    f.pivots[lines.count] = pivot
    end_line(lines, q, signed(end))
