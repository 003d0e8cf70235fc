"""Dual iterations: bring each basic variable within its bounds, and keep the point a minimum."""

import math

from bbbx.kernels import routine
from bbbx_grg._state import AT_LOWER, AT_UPPER, CUT_OFF, DONE, FAILED, HELD, INFEASIBLE, Work
from bbbx_grg._tolerances import LEAST_PIVOT
from bbbx_grg._vectors import add_line, clear, dot, uniform
from bbbx_grg.linear._tableau import (
    Tableau,
    exchange,
    is_pivot_sound,
    load_column,
    load_row,
    measure,
    move_basics,
    refactorise,
    solve_column,
)

_DEGENERATE_RUN = 3  # steps of no length before the costs are perturbed
_BREAKPOINTS = 12  # groups of them that one long step may pass


@routine
def most_violated(w: Work, t: Tableau) -> int:
    excess, weight, best, most = t.excess, t.weight, -1, 0.0
    for i in range(w.m):
        if excess[i] * excess[i] > most * weight[i]:
            best, most = i, excess[i] * excess[i] / weight[i]
    return best


@routine
def _perturb(w: Work) -> None:
    for j in range(w.n + w.m):
        if w.status[j] == AT_LOWER or w.status[j] == AT_UPPER:
            amount = 1e3 * w.dual_tolerance * (1.0 + uniform(w))
            w.reduced[j] += amount if w.status[j] == AT_LOWER else -amount
    w.stalls = 0


@routine
def _long_step(w: Work, t: Tableau, row: int) -> tuple[float, int, int]:
    """Harris's ratio test, which passes the columns whose flip leaves the row still violated.

    Return the step, the entering column or −1, and how many of `factor.pending` are to flip.
    """
    change, listed, room, status = t.row, w.factor.pending, w.direction, w.status
    excess, tolerance, count, flips = abs(t.excess[row]), w.tolerance[w.basis[row]], 0, 0
    sign = math.copysign(1.0, t.excess[row])
    for j in t.row_places[: t.row_count]:
        rate = sign * change[j]
        if abs(rate) > LEAST_PIVOT and status[j] != (AT_LOWER if rate > 0.0 else AT_UPPER):
            listed[count], room[j] = j, max(-w.reduced[j] if rate > 0.0 else w.reduced[j], 0.0)
            count += w.lower[j] < w.upper[j]
    for group in range(_BREAKPOINTS):
        reach = math.inf
        for j in listed[flips:count]:
            reach = min(reach, (room[j] + w.dual_tolerance / 2) / abs(change[j]))
        step, entering, fastest, passed = 0.0, -1, 0.0, flips
        for place in range(flips, count):
            j = listed[place]
            speed = abs(change[j])
            if room[j] <= reach * speed:
                excess -= math.inf if status[j] == HELD else speed * (w.upper[j] - w.lower[j])
                listed[place], listed[passed] = listed[passed], j
                passed += 1
                if speed > fastest:
                    step, entering, fastest = room[j] / speed, j, speed
        if entering < 0 or excess <= tolerance or group == _BREAKPOINTS - 1:
            return step, entering, flips
        flips = passed
    return 0.0, -1, 0


@routine
def _flip(w: Work, t: Tableau, count: int) -> None:
    """Move columns to their other bounds."""
    clear(t.column[: w.m])
    for j in w.factor.pending[:count]:
        w.status[j] = AT_UPPER if w.status[j] == AT_LOWER else AT_LOWER
        bound = w.lower[j] if w.status[j] == AT_LOWER else w.upper[j]
        add_line(w.columns, j, bound - w.z[j], t.column)
        w.z[j] = bound
    solve_column(w, t)
    move_basics(w, t, 1.0)


@routine
def _overlook(w: Work, t: Tableau, row: int) -> None:
    """Put a violation down to rounding."""
    w.tolerance[w.basis[row]] = 2 * abs(t.excess[row])
    w.iterations += 1
    measure(w, t, row)


@routine
def _step(w: Work, t: Tableau, row: int) -> bool:
    """Make a violating variable non-basic. False if nothing can bring it to its bound."""
    leaving, sign = w.basis[row], math.copysign(1.0, t.excess[row])
    load_row(w, t, row)
    step, entering, flips = _long_step(w, t, row)
    if entering < 0:
        if abs(t.excess[row]) >= 100 * w.tolerance[leaving]:
            return False
        _overlook(w, t, row)
        return True
    if flips:
        _flip(w, t, flips)
    load_column(w, t, entering)
    if not is_pivot_sound(t, row, entering):
        if w.factor.updates == 0:
            _overlook(w, t, row)
        refactorise(w, t)
        return True
    pivot, bound = t.column[row], w.upper[leaving] if sign > 0.0 else w.lower[leaving]
    move, base = (w.z[leaving] - bound) / pivot, t.weight[row] / (pivot * pivot)
    move_basics(w, t, move)
    w.z[entering], w.z[leaving] = w.z[entering] + move, bound
    for i in t.column_places[: t.column_count]:
        t.weight[i] = max(t.weight[i], t.column[i] * t.column[i] * base)
    t.weight[row] = max(base, 1.0)
    w.stalls = w.stalls + 1 if step <= w.dual_tolerance else 0
    exchange(w, t, row, entering, AT_UPPER if sign > 0.0 else AT_LOWER, sign * step)
    return True


@routine
def repair(w: Work, t: Tableau, cutoff: float, limit: int) -> int:
    """After INFEASIBLE, the most violated row is the one that cannot be met."""
    w.stalls = 0
    while w.iterations < limit:
        row = most_violated(w, t)
        if row < 0:
            return DONE
        if cutoff < math.inf and dot(w.gradient, w.z, w.n) > cutoff:
            return CUT_OFF
        if w.stalls > _DEGENERATE_RUN:
            _perturb(w)
        if not _step(w, t, row):
            return INFEASIBLE
    return FAILED
