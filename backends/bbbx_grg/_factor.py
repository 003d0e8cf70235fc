"""Sparse LU factorisation of the basis, its updates, and solves with it.

Most of a basis is triangular. Slacks cost nothing, singleton rows and columns are peeled off
without arithmetic, and only the remaining nucleus is eliminated.
"""

import numpy as np

from bbbx.kernels import Floats, routine
from bbbx_grg._state import BASIC, HELD, Factorisation, Work
from bbbx_grg._tolerances import NEGLIGIBLE_ENTRY, NOISE, SINGULAR, VANISHED

_THRESHOLD = 0.1  # a nucleus pivot is at least this share of its column's largest candidate
_LISTED = 1e-100  # stands for an entry that has cancelled, so that it is not listed twice


@routine
def solve(factor: Factorisation, x: Floats) -> None:
    """x ← B⁻¹·x."""
    row, pivot, index, value = factor.row, factor.pivot, factor.index, factor.value
    begin, end = factor.first, factor.last
    for eta in range(np.uint64(factor.etas)):
        r = np.uint64(row[eta])
        if abs(x[r]) <= VANISHED:
            x[r] = 0.0
        else:
            x[r] = solved = x[r] / pivot[eta]
            for e in range(np.uint64(begin[eta]), np.uint64(end[eta])):
                x[np.uint64(index[e])] -= value[e] * solved


@routine
def solve_transposed(factor: Factorisation, x: Floats) -> None:
    """x ← B⁻ᵀ·x."""
    row, pivot, index, value = factor.row, factor.pivot, factor.index, factor.value
    begin, end = factor.first, factor.last
    for step in range(factor.etas):
        eta = np.uint64(factor.etas - 1 - step)
        r = np.uint64(row[eta])
        total = x[r]
        for e in range(np.uint64(begin[eta]), np.uint64(end[eta])):
            total -= value[e] * x[np.uint64(index[e])]
        x[r] = total / pivot[eta] if total != 0.0 else 0.0


@routine
def solve_transposed_cleanly(factor: Factorisation, x: Floats) -> None:
    """The same, more slowly, with 0 for each sum that cancels to its rounding error."""
    for eta in range(factor.etas - 1, -1, -1):
        total = x[factor.row[eta]]
        size = abs(total)
        for e in range(factor.first[eta], factor.last[eta]):
            term = factor.value[e] * x[factor.index[e]]
            total, size = total - term, size + abs(term)
        x[factor.row[eta]] = total / factor.pivot[eta] if abs(total) > NOISE * size else 0.0


@routine
def _open_eta(factor: Factorisation, eta: int, row: int, pivot: float) -> None:
    factor.row[eta], factor.pivot[eta] = row, pivot
    factor.first[eta] = factor.last[eta] = factor.entries


@routine
def _push(factor: Factorisation, eta: int, row: int, value: float) -> None:
    factor.index[factor.entries], factor.value[factor.entries] = row, value
    factor.entries += 1
    factor.last[eta] = factor.entries


@routine
def update(factor: Factorisation, row: int, column: Floats) -> None:
    """Replace the basic column of a row by the one whose solve with B is `column`."""
    eta = factor.etas
    _open_eta(factor, eta, row, column[row])
    for i in range(len(column)):
        if abs(column[i]) > NEGLIGIBLE_ENTRY and i != row:
            _push(factor, eta, i, column[i])
    factor.etas += 1
    factor.updates += 1


@routine
def is_worn(factor: Factorisation, rows: int) -> bool:
    """Whether the updates, which slow every solve, have cost as much as new factors would."""
    if factor.updates >= 100 or factor.entries + 2 * rows > len(factor.index):
        return True
    wasted = factor.updates * (factor.entries - factor.fresh_entries)
    return wasted > 8 * (factor.fresh_entries + rows) + 1000


@routine
def _column_eta(w: Work, j: int, row: int) -> None:
    """Append the eta of a column that needs no elimination."""
    factor, columns = w.factor, w.columns
    eta = factor.etas
    _open_eta(factor, eta, row, 1.0)
    for e in range(columns.start[j], columns.start[j + 1]):
        if columns.index[e] == row:
            factor.pivot[eta] = columns.value[e]
        elif columns.value[e] != 0.0:
            _push(factor, eta, columns.index[e], columns.value[e])
    factor.etas += 1


@routine
def _count(w: Work) -> None:
    """Seat the basic slacks, and count the other basic columns' entries in the rows left open.

    A column that is seated, or not basic, has a count of −1.
    """
    factor, columns, basis = w.factor, w.columns, w.basis
    for i in range(w.m):
        basis[i] = w.slack + i if w.status[w.slack + i] == BASIC else -1
        factor.row_count[i] = 0
    for j in range(w.slack):
        count = -1
        if w.status[j] == BASIC:
            count = 0
            for e in range(columns.start[j], columns.start[j + 1]):
                if basis[columns.index[e]] < 0 and columns.value[e] != 0.0:
                    count += 1
                    factor.row_count[columns.index[e]] += 1
        factor.column_count[j] = count


@routine
def _peel_columns(w: Work) -> int:
    """Seat the columns that have one open row, as long as there are any. Return how many."""
    factor, columns, rows, basis = w.factor, w.columns, w.rows, w.basis
    counts, pending = factor.column_count, factor.pending
    waiting = seated = 0
    for j in range(w.slack):
        if counts[j] == 1:
            pending[waiting] = j
            waiting += 1
    while waiting > 0:
        waiting -= 1
        j, row = pending[waiting], -1
        for e in range(columns.start[j], columns.start[j + 1]):
            if basis[columns.index[e]] < 0 and abs(columns.value[e]) > SINGULAR:
                row = columns.index[e]
        if row < 0:
            continue
        basis[row], counts[j] = j, -1
        factor.singletons[seated], factor.singleton_rows[seated] = j, row
        seated += 1
        for e in range(rows.start[row], rows.start[row + 1]):
            other = rows.index[e]
            if counts[other] > 0 and rows.value[e] != 0.0:
                counts[other] -= 1
                if counts[other] == 1:
                    pending[waiting] = other
                    waiting += 1
    return seated


@routine
def _peel_rows(w: Work) -> None:
    """Seat the columns that are alone in an open row, and append their etas."""
    factor, columns, rows, basis = w.factor, w.columns, w.rows, w.basis
    counts, pending = factor.row_count, factor.pending
    waiting = 0
    for i in range(w.m):
        if basis[i] < 0 and counts[i] == 1:
            pending[waiting] = i
            waiting += 1
    while waiting > 0:
        waiting -= 1
        row, j = pending[waiting], -1
        for e in range(rows.start[row], rows.start[row + 1]):
            if factor.column_count[rows.index[e]] >= 0 and abs(rows.value[e]) > SINGULAR:
                j = rows.index[e]
        if j < 0:
            continue
        basis[row], factor.column_count[j] = j, -1
        _column_eta(w, j, row)
        for e in range(columns.start[j], columns.start[j + 1]):
            other = columns.index[e]
            if basis[other] < 0 and columns.value[e] != 0.0:
                counts[other] -= 1
                if counts[other] == 1:
                    pending[waiting] = other
                    waiting += 1


@routine
def _order_nucleus(w: Work) -> int:
    """List the columns not yet seated, the sparsest first. Return how many."""
    nucleus, counts, size = w.factor.nucleus, w.factor.column_count, 0
    for j in range(w.slack):
        if counts[j] >= 0:
            place = size
            while place > 0 and counts[nucleus[place - 1]] > counts[j]:
                nucleus[place] = nucleus[place - 1]
                place -= 1
            nucleus[place] = j
            size += 1
    return size


@routine
def _eliminated_column(w: Work, j: int, first_eta: int) -> int:
    """Put L⁻¹·a_j in `dense`, which is zero, and its rows in `pending`. Return their number."""
    factor, columns = w.factor, w.columns
    dense, rows, count = factor.dense, factor.pending, 0
    for e in range(columns.start[j], columns.start[j + 1]):
        if columns.value[e] != 0.0:
            rows[count], dense[columns.index[e]] = columns.index[e], columns.value[e]
            factor.row_count[columns.index[e]] -= 1
            count += 1
    for eta in range(first_eta, factor.etas):
        multiple = dense[factor.row[eta]]
        if abs(multiple) > NEGLIGIBLE_ENTRY:
            for e in range(factor.first[eta], factor.last[eta]):
                i = factor.index[e]
                if dense[i] == 0.0:
                    rows[count] = i
                    count += 1
                entry = dense[i] - multiple * factor.value[e]
                dense[i] = entry if entry != 0.0 else _LISTED
    return count


@routine
def _choose_pivot(w: Work, count: int) -> int:
    """The sparsest open row whose entry in the eliminated column is large enough, or −1."""
    dense, counts, basis = w.factor.dense, w.factor.row_count, w.basis
    most, row = SINGULAR, -1
    for i in w.factor.pending[:count]:
        if basis[i] < 0 and abs(dense[i]) > most:
            most, row = abs(dense[i]), i
    if row >= 0:
        for i in w.factor.pending[:count]:
            if abs(dense[i]) >= _THRESHOLD * most and basis[i] < 0 and counts[i] < counts[row]:
                row = i
    return row


@routine
def _split_column(w: Work, count: int, row: int, upper_eta: int) -> None:
    """The eliminated column's entries in seated rows go to U, and those in open rows to L."""
    factor, dense, basis = w.factor, w.factor.dense, w.basis
    _open_eta(factor, upper_eta, row, dense[row])
    for i in factor.pending[:count]:
        if abs(dense[i]) > NEGLIGIBLE_ENTRY and basis[i] >= 0:
            _push(factor, upper_eta, i, dense[i])
    eta = factor.etas
    _open_eta(factor, eta, row, 1.0)
    for i in factor.pending[:count]:
        if abs(dense[i]) > NEGLIGIBLE_ENTRY and basis[i] < 0 and i != row:
            _push(factor, eta, i, dense[i] / dense[row])
    if factor.last[eta] > factor.first[eta]:
        factor.etas += 1


@routine
def _eliminate(w: Work) -> None:
    """Left-looking elimination of the nucleus. A dependent column leaves the basis.

    L's etas apply in the order in which they are made and U's in the opposite order, so U's are
    stacked downwards from the end of the table and moved into place afterwards.
    """
    factor = w.factor
    first_lower, top = factor.etas, len(factor.row)
    for j in factor.nucleus[: _order_nucleus(w)]:
        count = _eliminated_column(w, j, first_lower)
        row = _choose_pivot(w, count)
        if row < 0 or factor.entries + len(w.columns.index) + 3 * w.m > len(factor.index):
            w.status[j] = HELD
        else:
            top -= 1
            _split_column(w, count, row, top)
            w.basis[row] = j
        for i in factor.pending[:count]:
            factor.dense[i] = 0.0
    for stacked in range(top, len(factor.row)):
        eta = factor.etas
        factor.row[eta], factor.pivot[eta] = factor.row[stacked], factor.pivot[stacked]
        factor.first[eta], factor.last[eta] = factor.first[stacked], factor.last[stacked]
        factor.etas += 1


@routine
def factorise(w: Work) -> bool:
    """Factorise the basic columns and fill `basis`. Return whether they formed a basis.

    If they did not, slacks have taken the place of the dependent columns.
    """
    factor = w.factor
    factor.etas = factor.entries = factor.updates = 0
    factor.generation += 1
    _count(w)
    seated = _peel_columns(w)
    _peel_rows(w)
    _eliminate(w)
    for place in range(seated - 1, -1, -1):
        _column_eta(w, factor.singletons[place], factor.singleton_rows[place])
    factor.fresh_entries, whole = factor.entries, True
    for i in range(w.m):
        if w.basis[i] < 0:
            w.basis[i], w.status[w.slack + i], whole = w.slack + i, BASIC, False
    if not whole:
        w.cholesky_valid = False
    return whole
