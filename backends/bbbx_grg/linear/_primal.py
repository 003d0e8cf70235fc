"""Primal iterations: lower the cost from a point that is within its bounds."""

import math

from bbbx.kernels import routine
from bbbx_grg._state import AT_LOWER, AT_UPPER, DONE, FAILED, Work
from bbbx_grg._tolerances import LEAST_PIVOT
from bbbx_grg._vectors import uniform
from bbbx_grg.linear._tableau import (
    Tableau,
    exchange,
    is_pivot_sound,
    load_column,
    load_row,
    move_basics,
    refactorise,
)

_DEGENERATE_RUN = 40  # steps of no length before pricing turns random, which ends any cycle


@routine
def _entering(w: Work) -> int:
    """The column with the steepest descent by Devex's estimate, or −1."""
    reduced, weight, status, best, most = w.reduced, w.weight, w.status, -1, 0.0
    least, is_random = (30 * w.dual_tolerance) ** 2, w.stalls > _DEGENERATE_RUN
    for j in range(w.n + w.m):
        square = reduced[j] * reduced[j]
        if square > least and status[j] != (AT_LOWER if reduced[j] > 0.0 else AT_UPPER):
            gain = uniform(w) if is_random else square / weight[j]
            if gain > most and w.lower[j] < w.upper[j]:
                best, most = j, gain
    return best


@routine
def _room(w: Work, j: int, rate: float) -> float:
    return max(w.upper[j] - w.z[j] if rate > 0.0 else w.z[j] - w.lower[j], 0.0)


@routine
def _ratio_test(w: Work, t: Tableau, sign: float, wanted: float) -> tuple[float, int]:
    """Harris's two passes. Return the step, and the row that blocks it or −1."""
    reach, places = wanted, t.column_places[: t.column_count]
    for i in places:
        j, rate = w.basis[i], -sign * t.column[i]
        if abs(rate) > LEAST_PIVOT:
            reach = min(reach, (_room(w, j, rate) + w.tolerance[j] / 2) / abs(rate))
    step, blocking, fastest = wanted, -1, LEAST_PIVOT
    for i in places if reach < wanted else places[:0]:
        rate = -sign * t.column[i]
        room = _room(w, w.basis[i], rate)
        if abs(rate) > fastest and room <= reach * abs(rate):
            step, blocking, fastest = room / abs(rate), i, abs(rate)
    return step, blocking


@routine
def _step(w: Work, t: Tableau, entering: int) -> None:
    sign = -math.copysign(1.0, w.reduced[entering])
    load_column(w, t, entering)
    step, row = _ratio_test(w, t, sign, _room(w, entering, sign))
    if row >= 0:
        load_row(w, t, row)
        if not is_pivot_sound(t, row, entering):
            w.iterations += 1
            w.reduced[entering] = 0.0
            refactorise(w, t)
            return
    move_basics(w, t, sign * step)
    w.z[entering] += sign * step
    w.stalls = w.stalls + 1 if step <= w.tolerance[entering] else 0
    w.stage_iterations += w.n + w.m
    if row < 0:
        w.status[entering] = AT_UPPER if sign > 0.0 else AT_LOWER
        w.iterations += 1
        return
    pivot = t.column[row]
    base = w.weight[entering] / (pivot * pivot)
    for j in t.row_places[: t.row_count]:
        w.weight[j] = max(w.weight[j], t.row[j] * t.row[j] * base)
    w.weight[w.basis[row]] = max(base, 1.0)
    side = AT_LOWER if sign * pivot > 0.0 else AT_UPPER
    exchange(w, t, row, entering, side, w.reduced[entering] / pivot)


@routine
def descend(w: Work, t: Tableau, limit: int) -> int:
    w.stalls = 0
    while w.iterations < limit:
        entering = _entering(w)
        if entering < 0:
            return DONE
        _step(w, t, entering)
    return FAILED
