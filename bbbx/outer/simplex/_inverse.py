"""The working set, and the inverse of its matrix.

A program has n columns. Constraint c < n is the range of column c, and constraint n + i is row i.
The n members of the working set are held at a bound, which defines the point. `inverse[j, q]` is
how far column j moves when the member in place q rises by 1. A column that is no member is basic.

Nothing is scaled. Each test of a size divides by the constraint's `scale`.
"""

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints, Mask
from bbbx.compiled._decorators import record, routine
from bbbx.relaxation._program import LinearProgram

#: A scaled entry below the first is dropped, and so is one that cancels to the second share.
_NEGLIGIBLE, _CANCELLED = 1e-13, 1e-12
_LEAST_PIVOT = 1e-7  # of an exchange that restores a basis
_LISTED = 1e-300  # stands for an entry that has cancelled, so that it is not listed twice
_ROOM = 8  # for new entries in each column


@record
class Listed:
    """A vector, and the places outside of which it does not count."""

    value: Floats
    places: Ints
    count: int = 0


@record
class Simplex:
    program: LinearProgram
    n: int
    inverse: FloatMatrix
    basics: Ints  # the first `basic_count` of them

    # The program's first `rows` rows: their sources, and their entries by columns.
    source: Ints
    first: Ints
    last: Ints
    index: Ints
    value: Floats

    # For each constraint.
    place: Ints  # in the working set, or −1
    level: Floats  # the value of the column or of the row
    lower: Floats
    upper: Floats
    scale: Floats
    weight: Floats  # Devex's estimate of its row's squared length
    is_suspect: Mask  # whether it is listed in `suspects`

    # For each place.
    member: Ints
    price: Floats  # how the cost rises with its member
    shifted: Floats  # the same for the perturbed costs, which the ratio test goes by

    row: Listed  # by place: how one constraint rises with each member
    moves: Listed  # by place: how far some members are to move
    column: Listed  # by column: how each follows those moves
    change: Listed  # by constraint: likewise
    suspects: Listed  # the constraints that may be violated
    rows: int = 0
    basic_count: int = 0
    updates: int = 0  # exchanges since the inverse was the identity
    work: int = 0  # entries touched
    cost_scale: float = 1.0
    seed: int = 1


def simplex_for(lp: LinearProgram) -> Simplex:
    n, size, entries = len(lp.x), len(lp.x) + len(lp.y), len(lp.index) + _ROOM * len(lp.x)

    def ints(length: int) -> Ints:
        return np.zeros(length, np.int64)

    def listed(length: int) -> Listed:
        return Listed(np.zeros(length), ints(length + 1))

    by_constraint = {
        name: np.zeros(size) for name in ("level", "lower", "upper", "scale", "weight")
    }
    return Simplex(
        program=lp,
        n=n,
        inverse=np.zeros((n, n | 8)),  # rows that lie a power of two apart share cache lines
        basics=ints(n),
        source=ints(len(lp.y)),
        first=ints(n + 1),
        last=ints(n),
        index=ints(entries),
        value=np.zeros(entries),
        place=np.full(size, -1),
        is_suspect=np.zeros(size, np.bool_),
        member=np.arange(n),
        price=np.zeros(n),
        shifted=np.zeros(n),
        row=listed(n),
        moves=listed(n),
        column=listed(n),
        change=listed(size),
        suspects=listed(size),
        **by_constraint,  # type: ignore[arg-type]
    )


@routine
def take_rows(s: Simplex) -> None:
    """Enter the program's new rows in the columns. If one of those is full, lay all out anew."""
    lp, is_full = s.program, s.rows == 0
    new = lp.index[lp.start[s.rows] : lp.start[lp.rows]]
    for j in new:
        s.last[j] += 1
        is_full |= s.last[j] > s.first[j + 1]
    for j in new:
        s.last[j] -= 1
    if is_full:
        for j in range(s.n):
            s.last[j] = 0
        for j in lp.index[: lp.start[lp.rows]]:
            s.last[j] += 1
        for j in range(s.n):
            s.first[j + 1], s.last[j] = s.first[j] + s.last[j] + _ROOM, s.first[j]
    for i in range(0 if is_full else s.rows, lp.rows):
        c, most, s.source[i] = s.n + i, 0.0, lp.source[i]
        for e in range(lp.start[i], lp.start[i + 1]):
            j = lp.index[e]
            s.index[s.last[j]], s.value[s.last[j]] = c, lp.value[e]
            s.last[j] += 1
            most = max(most, abs(lp.value[e]) * lp.unit[j])
        s.scale[c], s.lower[c], s.upper[c] = most or 1.0, lp.row_lower[i], lp.row_upper[i]
    s.rows = lp.rows


@routine
def load_row(s: Simplex, c: int) -> None:
    """s.row ← how constraint c rises with each member."""
    lp, row, n = s.program, s.row.value, s.n
    if c < n:
        source = s.inverse[c]
        for q in range(n):
            row[q] = source[q]
    else:
        for q in range(n):
            row[q] = 0.0
        for e in range(lp.start[c - n], lp.start[c - n + 1]):
            j, a = lp.index[e], lp.value[e]
            if s.place[j] >= 0:
                row[s.place[j]] += a
            else:
                source = s.inverse[j]
                for q in range(n):
                    row[q] += a * source[q]
                s.work += n // 8
    places, count, kept, tiny = s.row.places, 0, 0, _NEGLIGIBLE * s.scale[c]
    for q in range(n):
        places[np.uint64(count)] = q
        count += row[q] != 0.0
    for q in places[:count]:
        if abs(row[q]) * s.scale[s.member[q]] > tiny:
            places[kept] = q
            kept += 1
        else:
            row[q] = 0.0
    s.row.count = kept
    s.work += n + 8 * count


@routine
def load_column(s: Simplex, q: int) -> None:
    """s.column ← how each column moves when the member in place q rises by 1."""
    column, places, count = s.column.value, s.column.places, 0
    inverse, scale, tiny = s.inverse, s.scale, _NEGLIGIBLE / s.scale[s.member[q]]
    for j in s.basics[: s.basic_count]:
        entry = column[np.uint64(j)] = inverse[np.uint64(j), np.uint64(q)]
        places[np.uint64(count)] = j
        count += entry != 0.0
    kept = 0
    for j in places[:count]:
        if abs(column[j]) > tiny * scale[j]:
            places[kept] = j
            kept += 1
        else:
            inverse[j, q] = 0.0
    if s.member[q] < s.n:
        column[s.member[q]], places[kept] = 1.0, s.member[q]
        kept += 1
    s.column.count = kept
    s.work += 3 * s.basic_count


@routine
def load_moves(s: Simplex) -> None:
    """The same for all the moves in s.moves at once."""
    column, places, count = s.column.value, s.column.places, 0
    amount, moved = s.moves.value, s.moves.places[: s.moves.count]
    for j in s.basics[: s.basic_count]:
        source, total = s.inverse[j], 0.0
        for q in moved:
            total += source[np.uint64(q)] * amount[np.uint64(q)]
        column[j], places[count] = total, j
        count += total != 0.0
    for q in moved:
        if s.member[q] < s.n:
            column[s.member[q]], places[count] = amount[q], s.member[q]
            count += 1
    s.column.count = count
    s.work += s.basic_count * (2 + len(moved))


@routine
def load_change(s: Simplex) -> None:
    """s.change ← how each constraint moves with s.column. Its values must be 0 before."""
    change, places, count = s.change.value, s.change.places, 0
    index, value = s.index, s.value
    for j in s.column.places[: s.column.count]:
        move = change[j] = s.column.value[j]
        places[count] = j
        count += 1
        for e in range(np.uint64(s.first[j]), np.uint64(s.last[j])):
            c = np.uint64(index[e])
            places[np.uint64(count)] = c
            count += change[c] == 0.0
            change[c] = change[c] + move * value[e] or _LISTED
    s.change.count = count
    s.work += 12 * count


@routine
def exchange(s: Simplex, c: int, q: int) -> None:
    """Put constraint c in place q. Its row and that place's column must be loaded."""
    row, places, n = s.row.value, s.row.places[: s.row.count], s.n
    pivot, is_dense = row[q], 6 * len(places) > n
    for j in s.column.places[: s.column.count]:
        target, factor = s.inverse[j], s.column.value[j] / pivot
        if is_dense or j == c:
            for p in range(n):
                entry = target[p] - factor * row[p]
                target[p] = entry if abs(entry) > _CANCELLED * abs(target[p]) and j != c else 0.0
        else:
            for place in places:
                at = np.uint64(place)
                entry = target[at] - factor * row[at]
                target[at] = entry if abs(entry) > _CANCELLED * abs(target[at]) else 0.0
        target[q] = factor
    for prices in (s.price, s.shifted):
        factor = prices[q] / pivot
        for p in places if factor != 0.0 else places[:0]:
            entry = prices[p] - factor * row[p]
            prices[p] = entry if abs(entry) > _CANCELLED * abs(prices[p]) else 0.0
        prices[q] = factor
    s.work += s.column.count * (n // 3 if is_dense else 2 * len(places))

    leaving = s.member[q]
    s.place[leaving], s.place[c], s.member[q] = -1, q, c
    if leaving < n:
        s.basics[s.basic_count] = leaving
        s.basic_count += 1
    if c < n:
        spot = 0
        while s.basics[spot] != c:
            spot += 1
        s.basic_count -= 1
        s.basics[spot] = s.basics[s.basic_count]
    s.updates += 1


@routine
def is_wanted(s: Simplex, c: int) -> bool:
    """Whether the program's basis has a constraint at a bound."""
    return not (s.program.basic[c] if c < s.n else s.program.row_basic[c - s.n])


@routine
def restore_basis(s: Simplex) -> None:
    """Exchange members until the working set is that of the program, as far as it can be."""
    for c in range(s.n + s.rows):
        if s.place[c] < 0 and is_wanted(s, c):
            load_row(s, c)
            best, most = -1, _LEAST_PIVOT * s.scale[c]
            for q in s.row.places[: s.row.count]:
                size = abs(s.row.value[q]) * s.scale[s.member[q]]
                if size > most and not is_wanted(s, s.member[q]):
                    best, most = q, size
            if best >= 0:
                load_column(s, best)
                exchange(s, c, best)


@routine
def restart(s: Simplex) -> None:
    """Go back to the working set of all the columns, whose inverse is exact. Read the units."""
    lp, s.cost_scale = s.program, 0.0
    for j in range(s.n):
        target = s.inverse[j]
        if s.place[j] >= 0:
            target[s.place[j]] = 0.0
        for q in range(s.n if s.place[j] < 0 and s.updates else 0):
            target[q] = 0.0
        target[j] = 1.0
    for c in range(len(s.place)):
        s.place[c] = c if c < s.n else -1
    for j in range(s.n):
        s.member[j], s.price[j], s.scale[j] = j, lp.cost[j], lp.unit[j]
        s.cost_scale = max(s.cost_scale, abs(lp.cost[j]) * lp.unit[j])
    s.cost_scale = s.cost_scale or 1.0
    s.rows = s.basic_count = s.updates = 0


@routine
def follow_dropped_rows(s: Simplex) -> None:
    """Rows may have left the program, if they were no members. The others keep their order."""
    lp, kept = s.program, 0
    if s.rows == 0 or (s.rows <= lp.rows and lp.source[s.rows - 1] == s.source[s.rows - 1]):
        return
    for i in range(s.rows):
        q, s.place[s.n + i] = s.place[s.n + i], -1
        if kept < lp.rows and lp.source[kept] == s.source[i]:
            s.place[s.n + kept] = q
            if q >= 0:
                s.member[q] = s.n + kept
            kept += 1
    for c in s.suspects.places[: s.suspects.count]:
        s.is_suspect[c] = False
    s.rows = s.suspects.count = 0
