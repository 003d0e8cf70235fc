"""Make the factors afresh, row by row, for the working set that the program's basis asks for.

Most of such a matrix is triangular, and only the rest needs elimination. Any set will do: a row
that depends on the others is left out, and the columns that no row holds become members.
"""

import numpy as np

from bbbx.compiled._decorators import routine
from bbbx.lp.simplex._factors import Places, end_line, entries_of, less, signed, transpose
from bbbx.lp.simplex._state import Simplex

_LEAST_PIVOT = 1e-11  # scaled
#: In the elimination, a pivot has at least this share of the largest entry that could be one.
_THRESHOLD = 0.05
_DONE = -1  # in `Simplex.open`, for a row that is not wanted or has had its turn
_TINY = 1e-300


@routine
def _enter(s: Simplex, c: int, j: int, pivot: float) -> None:
    f, q = s.factors, s.filled
    s.member[q], s.place[c], s.filled = c, q, q + 1
    f.column_at[q], f.position[j], f.reciprocal[q] = j, q, 1.0 / pivot


@routine
def _eliminate(s: Simplex, c: int) -> int:
    """s.scratch ← row c, less the rows of U that reach it. Return the number of its entries."""
    lp, f, upper = s.program, s.factors, s.factors.upper_rows
    row, listed, count, first = s.scratch.value, s.scratch.places, 0, upper.count
    for e in range(np.uint64(lp.start[c - s.n]), np.uint64(lp.start[c - s.n + 1])):
        j = np.uint64(lp.index[e])
        listed[count], row[j] = j, lp.value[e] or _TINY
        first, count = min(first, s.line[j]), count + 1
    for h in range(first, upper.count):
        x = row[f.column_at[upper.head[h]]]
        if abs(x) > _TINY:
            for e in range(np.uint64(upper.start[h]), np.uint64(upper.start[h + 1])):
                k = upper.index[e]
                listed[np.uint64(count)] = k
                count += row[k] == 0.0
                row[k] = less(row[k], x * upper.value[e]) or _TINY
                f.work += 2
    f.work += 12 * count + upper.count - first
    return count


@routine
def _take_row(s: Simplex, c: int, share: float) -> int:
    """Pivot on the column that the fewest open rows have. Return it, or −1 if there is none."""
    f, lower, upper = s.factors, s.factors.lower_rows, s.factors.upper_rows
    row, listed, position = s.scratch.value, s.scratch.places[: _eliminate(s, c)], f.position
    s.open[c], least, best = _DONE, _LEAST_PIVOT * s.scale[c], -1
    for j in listed:
        least = max(least, share * abs(row[j]) * s.scale[j] if position[j] < 0 else 0.0)
    for j in listed:
        size = abs(row[j]) * s.scale[j]
        if position[j] < 0 and size >= least and (best < 0 or s.open[j] < s.open[best]):
            best = j
    left, right = entries_of(lower), entries_of(upper)
    if best >= 0 and max(left, right) + len(listed) <= len(lower.index):
        factor = 1.0 / row[best]
        for j in listed:
            if abs(row[j]) > _TINY and position[j] >= 0:
                lower.index[left], lower.value[left], left = position[j], row[j] * factor, left + 1
            elif abs(row[j]) > _TINY and j != best:
                upper.index[right], upper.value[right], right = j, row[j] * factor, right + 1
        if left > entries_of(lower):
            end_line(lower, s.filled, left)
        if right > entries_of(upper):
            s.line[best] = upper.count
            end_line(upper, s.filled, right)
        _enter(s, c, best, row[best])
    for j in listed:
        row[j] = 0.0
    return best if s.place[c] >= 0 else -1


@routine
def _begin(s: Simplex) -> int:
    """Enter the columns that are wanted, and list the rows that are. Return their number."""
    lp, f, n, count = s.program, s.factors, s.n, 0
    f.lower_rows.count = f.upper_rows.count = f.exchanges.count = s.filled = 0
    for c in range(len(s.place)):
        s.place[c], s.open[c] = -1, 0 if c < n else _DONE
    for j in range(n):
        f.position[j], s.line[j], s.scratch.value[j] = -1, n, 0.0
        if not lp.basic[j]:
            _enter(s, j, j, 1.0)
    for i in range(s.rows):
        if not lp.row_basic[i]:
            s.change.places[count], count, length = n + i, count + 1, 0
            for j in lp.index[lp.start[i] : lp.start[i + 1]]:
                s.open[j] += 1
                length += f.position[j] < 0
            s.open[n + i] = length
    return count


@routine
def _take_row_singletons(s: Simplex, rows: Places) -> None:
    """A row with one column left needs no elimination, and may leave other rows with one."""
    queue, length = s.factors.spare, 0
    for c in rows:
        queue[length] = c
        length += s.open[c] == 1 and length < s.n
    while length:
        length -= 1
        j = _take_row(s, signed(queue[length]), 0.0)
        for e in range(s.first[j], s.last[j] if j >= 0 else s.first[j]):
            c = queue[length] = s.index[e]
            s.open[c] -= s.open[c] > 0
            length += s.open[c] == 1 and length < s.n


@routine
def _take_and_count(s: Simplex, c: int, share: float, length: int) -> int:
    """Take a row, and add the columns that then have one row left to a queue of this length."""
    lp, f = s.program, s.factors
    for e in range(lp.start[c - s.n], lp.start[c - s.n + 1]):
        j = f.spare[length] = lp.index[e]
        s.open[j] -= 1
        length += s.open[j] == 1 and f.position[j] < 0
    _take_row(s, c, share)
    return length


@routine
def _take_column_singletons(s: Simplex) -> None:
    """Nor does the only row that a column has left."""
    queue, length = s.factors.spare, 0
    for j in range(s.n):
        queue[length] = j
        length += s.open[j] == 1 and s.factors.position[j] < 0
    while length:
        length -= 1
        for e in range(s.first[queue[length]], s.last[queue[length]]):
            if s.open[s.index[e]] != _DONE:
                length = _take_and_count(s, signed(s.index[e]), 0.0, length)
                break


@routine
def factorise(s: Simplex) -> None:
    f, n, longest = s.factors, s.n, 2
    rows = s.change.places[: _begin(s)]
    _take_row_singletons(s, rows)
    _take_column_singletons(s)
    while s.filled < n and longest <= 2 * n:  # the rest, with the shortest rows first
        for c in rows:
            if 0 <= s.open[c] <= longest:
                _take_and_count(s, signed(c), _THRESHOLD, 0)
        longest += 1 + longest // 2
    for j in range(n):
        if f.position[j] < 0:
            _enter(s, j, j, 1.0)
    upper = f.upper_rows
    for e in range(entries_of(upper)):
        upper.index[e] = f.position[upper.index[e]]
    transpose(upper, f.upper_columns, f.spare)
    transpose(f.lower_rows, f.lower_columns, f.spare)
    s.is_factorised, s.wear = True, 0
    f.work += 10 * n + 2 * s.rows + 6 * (entries_of(upper) + entries_of(f.lower_rows))
