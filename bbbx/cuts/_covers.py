"""Lifted cover inequalities of knapsack rows (Gu, Nemhauser and Savelsbergh).

A row of Booleans is relaxed to Σ w·y ≤ capacity, in literals y and whole weights w ≥ 0.
From there on the arithmetic is in integers, and so is exact.
"""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import MIR_CLEARANCE, MIR_RELATIVE_CLEARANCE
from bbbx.cuts._probing import Implications, truth
from bbbx.lp._outward import Sums
from bbbx.lp._rows import Rows, is_boolean, is_fixed, opposite, starts_of

#: A literal this near to 0 or 1 counts as being there.
_DECIDED = 1e-6
_MOST_ROWS, _LONGEST = 100, 100
#: A cut whose coefficients add up to more is given up.
_MOST_PROFIT = 2000
#: A row's largest weight has this many binary digits.
_DIGITS = 40


class _Knapsack(NamedTuple):
    literal: Ints
    weight: Ints
    capacity: int


def cover_cuts(rows: Rows, x: Floats, implications: Implications, integer: Mask) -> Rows:
    """Cuts that x violates, from rows that hold at every feasible point."""
    found = []
    for knapsack in _knapsacks(rows.take(rows.origin >= 0), x, implications.caps, integer):
        y = truth(knapsack.literal, x)
        for cover in _covers(knapsack, y):
            profit, most = _lifted(knapsack, y, cover)
            if profit @ y > most + _DECIDED:
                found.append((knapsack.literal, profit, most))
    if not found:
        return Rows.none()
    literals, profits, limits = zip(*found, strict=True)
    row = np.repeat(np.arange(len(found)), list(map(len, literals)))
    literal, profit = np.concatenate(literals), np.concatenate(profits).astype(np.float64)
    negated = literal % 2 == 0
    limit = np.array(limits) - np.bincount(row, profit * negated)
    return Rows.of(row, literal // 2, np.where(negated, -profit, profit), limit)


def _knapsacks(rows: Rows, x: Floats, caps: Floats, integer: Mask) -> list[_Knapsack]:
    """The rows nearest to x, of those in which only Booleans vary. MIR serves the others."""
    boolean = is_boolean(caps, integer)
    rows = rows.take(rows.total(~(boolean | is_fixed(caps))[rows.column]) == 0)
    rows = rows.followed_by(rows.take(np.isfinite(rows.floor)).negated())
    rows = rows.without(~boolean[rows.column], caps)
    size, y = np.abs(rows.value), truth(opposite(rows.ends), x)
    largest, total = rows.largest(size), rows.total(size)
    # The clearance spares the points that are feasible only within the tolerance.
    clearance = MIR_CLEARANCE + MIR_RELATIVE_CLEARANCE * total
    room = Sums.of(rows.limit).plus(rows.row, size * (rows.value < 0))
    capacity = room.plus(np.arange(rows.size), clearance).rounded_up()
    useful = (capacity >= 0) & (rows.total(size * (y > _DECIDED)) > capacity) & (total < np.inf)
    useful &= (rows.lengths > 2) & (rows.lengths <= _LONGEST)
    # A row of equal weights is its own hull, once its limit is rounded.
    useful &= rows.total(size < largest[rows.row]) > 0
    slack = (capacity - rows.total(size * y)) / np.where(useful, largest, 1.0)
    nearest = np.flatnonzero(useful)[np.argsort(slack[useful], kind="stable")[:_MOST_ROWS]]
    starts, knapsacks = starts_of(rows.row, rows.size), []
    for i in nearest.tolist():
        own, shift = slice(starts[i], starts[i + 1]), _DIGITS - np.frexp(largest[i])[1]
        weight = np.floor(np.ldexp(size[own], shift)).astype(np.int64)
        literal = 2 * rows.column[own] + (rows.value[own] > 0)
        knapsacks.append(_Knapsack(literal, weight, int(np.ldexp(capacity[i], shift))))
    return knapsacks


def _covers(knapsack: _Knapsack, y: Floats) -> list[Mask]:
    """Minimal sets that overfill the knapsack, taken greedily in two orders."""
    weight, covers = knapsack.weight, {}
    for order in np.lexsort((-weight, -y)), np.argsort((1 - y) / (weight + 1), kind="stable"):
        excess = np.cumsum(weight[order]) - knapsack.capacity
        if excess[-1] <= 0:
            continue
        last = int(np.argmax(excess > 0))
        cover, spare = np.zeros(len(y), bool), int(excess[last])
        for j in sorted(order[: last + 1].tolist(), key=lambda j: y[j]):
            if weight[j] < spare:
                spare -= int(weight[j])
            else:
                cover[j] = True
        covers[cover.tobytes()] = cover
    return list(covers.values())


def _lifted(knapsack: _Knapsack, y: Floats, cover: Mask) -> tuple[Ints, int]:
    """The profits and the limit of a valid Σ profit·y ≤ limit, by sequential lifting.

    It starts in the cover's fractional literals, with its true ones held at 1 and all others at 0.
    Each of those is then set free in turn, with the best profit that keeps the inequality valid.
    """
    weight, profit = knapsack.weight.tolist(), np.zeros(len(y), np.int64)
    held = cover & (y >= 1 - _DECIDED)
    room = knapsack.capacity - int(knapsack.weight[held].sum())
    if room < 0:
        return profit, 0
    profit[cover & ~held] = 1
    # lightest[p] is the least weight of free literals whose profits add up to p or more.
    lightest = np.cumsum([0, *np.sort(knapsack.weight[cover & ~held])])
    limit = _most_profit(lightest, room)
    order = np.lexsort((-knapsack.weight, -y))
    early = ~cover & (y > _DECIDED) & (knapsack.weight <= room)
    for j in np.concatenate(
        [order[part[order]] for part in (early, held, ~cover & ~early)]
    ).tolist():
        if held[j]:
            room += weight[j]
            gain = _most_profit(lightest, room) - limit
            limit += gain
        else:
            gain = limit - max(_most_profit(lightest, room - weight[j]), 0)
        if len(lightest) + gain > _MOST_PROFIT:
            return np.zeros_like(profit), 0
        if gain:
            profit[j], without = gain, lightest
            lightest = np.concatenate([np.zeros(gain, np.int64), without]) + weight[j]
            lightest[: len(without)] = np.minimum(lightest[: len(without)], without)
    return profit, limit


def _most_profit(lightest: Ints, room: int) -> int:
    return int(lightest.searchsorted(room, side="right")) - 1
