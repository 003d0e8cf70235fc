"""How the constraints and the members move with each other, and changes to the working set."""

import numpy as np

from bbbx.compiled._decorators import routine
from bbbx.lp.simplex._factorise import factorise
from bbbx.lp.simplex._factors import (
    MOST_EXCHANGES,
    entries_of,
    less,
    replace_row,
    signed,
    solve,
    solve_transposed,
)
from bbbx.lp.simplex._state import Simplex

_NEGLIGIBLE = 1e-13  # a scaled entry below this is dropped
_LISTED = 1e-300  # stands for an entry that has cancelled, so that it is not listed twice
#: New factors cost about this much for each of their entries and places.
_COST_OF_FACTORS = 20


@routine
def load_row(s: Simplex, c: int) -> None:
    """s.row ← how constraint c rises with each member."""
    lp, row, n, position = s.program, s.row.value, s.n, s.factors.position
    for q in range(n):
        row[q] = 0.0
    if c < n:
        row[position[c]] = 1.0
    else:
        for e in range(lp.start[c - n], lp.start[c - n + 1]):
            row[position[lp.index[e]]] += lp.value[e]
    solve_transposed(s.factors, row)
    places, count, kept, tiny = s.row.places, 0, 0, _NEGLIGIBLE * s.scale[c]
    for q in range(n):
        places[np.uint64(count)] = q
        count += row[q] != 0.0
    for p in places[:count]:
        places[np.uint64(kept)] = p
        kept += abs(row[p]) * s.scale[s.member[p]] > tiny
    s.row.count = kept
    s.factors.work += n + 8 * count


@routine
def load_change(s: Simplex) -> None:
    """s.change ← how each constraint moves with s.moves, which is cleared. It must be 0 before."""
    f, moves, listed, length = s.factors, s.moves, s.scratch.places, 0
    s.wear += entries_of(f.exchanges)
    solve(f, moves)
    for t in range(s.n):
        listed[np.uint64(length)] = t
        length += moves[t] != 0.0
    change, places, count = s.change.value, s.change.places, 0
    index, value = s.index, s.value
    for position in listed[:length]:
        j, move, moves[position] = f.column_at[position], moves[position], 0.0
        places[np.uint64(count)], change[j], count = j, move, count + 1
        for e in range(np.uint64(s.first[j]), np.uint64(s.last[j])):
            c = index[e]
            places[np.uint64(count)] = c
            count += change[c] == 0.0
            change[c] = change[c] + move * value[e] or _LISTED
    s.change.count = count
    f.work += s.n + 10 * count


@routine
def load_prices(s: Simplex) -> None:
    row, f = s.row.value, s.factors
    for t in range(s.n):
        row[t] = s.program.cost[f.column_at[t]]
    solve_transposed(f, row)
    for q in range(s.n):
        s.price[s.member[q]] = row[q]


@routine
def exchange(s: Simplex, c: int, q: int) -> None:
    """Put constraint c in place q. Its row must be loaded."""
    row, listed, leaving = s.row.value, s.row.places[: s.row.count], s.member[q]
    price, shifted = s.price, s.shifted
    price[c], shifted[c] = price[leaving] / row[q], shifted[leaving] / row[q]
    for p in listed:
        member = s.member[p]
        price[member] = less(price[member], price[c] * row[p])
        shifted[member] = less(shifted[member], shifted[c] * row[p])
    s.replaced[s.factors.exchanges.count] = leaving
    replace_row(s.factors, q, row, listed)
    s.place[leaving], s.place[c], s.member[q] = -1, q, c


@routine
def is_worn(s: Simplex) -> bool:
    """Whether the exchanges have slowed the solves by as much as new factors would cost."""
    f = s.factors
    size = s.n + entries_of(f.lower_rows) + entries_of(f.upper_rows)
    return f.exchanges.count == MOST_EXCHANGES or s.wear > _COST_OF_FACTORS * size


@routine
def write_basis(s: Simplex) -> None:
    basic, row_basic, place = s.program.basic, s.program.row_basic, s.place
    for j in range(s.n):
        basic[j] = place[j] < 0
    of_rows = place[s.n :]
    for i in range(s.rows):
        row_basic[i] = of_rows[i] < 0


@routine
def _is_wanted(s: Simplex, c: int) -> bool:
    """Whether the program's basis has a constraint at a bound."""
    return not (s.program.basic[c] if c < s.n else s.program.row_basic[c - s.n])


@routine
def restore_basis(s: Simplex) -> None:
    """Take the program's working set. If that is an earlier one, its factors are still there."""
    lines, unwanted = s.factors.exchanges, 0
    for c in s.member:
        unwanted += not _is_wanted(s, signed(c))
    while s.is_factorised and 0 < unwanted <= lines.count:
        lines.count -= 1
        q, earlier = lines.head[lines.count], s.replaced[lines.count]
        unwanted += int(_is_wanted(s, signed(s.member[q]))) - int(_is_wanted(s, earlier))
        s.place[s.member[q]] = -1
        s.place[earlier], s.member[q] = q, earlier
    if unwanted or is_worn(s) or not s.is_factorised:
        factorise(s)
