"""Dual iterations: the most violated constraint joins the working set, and the cost only rises."""

import math

import numpy as np

from bbbx.base._tolerances import ULP
from bbbx.compiled._decorators import inlined, routine
from bbbx.lp.simplex._factorise import factorise
from bbbx.lp.simplex._factors import signed
from bbbx.lp.simplex._state import Simplex
from bbbx.lp.simplex._working_set import exchange, is_worn, load_change, load_row, write_basis

SOLVED, INFEASIBLE, CUT_OFF, PAUSED, SINGULAR = range(5)

#: These are scaled. No proof rests on them.
FEASIBLE, _OPTIMAL, _LEAST_PIVOT, _PERTURBATION = 1e-9, 1e-10, 1e-9, 3e-8
#: A price of the wrong sign is put down to the perturbation up to this.
_FAINT = 30 * _PERTURBATION
#: An infinite bound is put this many units away, so that any working set is a start.
_FAR = 1e6
_DEGENERATE_RUN = 4  # steps of no length before the costs are perturbed again
_BREAKPOINTS = 12  # groups of them that one long step may pass


@inlined
def excess(s: Simplex, c: int) -> float:
    """By how much a constraint lies above (+) or below (−) its bounds; 0 within the tolerance."""
    level = s.level[c]
    tolerance = FEASIBLE * s.scale[c] + 4 * ULP * abs(level)
    above, below = level - s.upper[c], level - s.lower[c]
    return above if above > tolerance else below if below < -tolerance else 0.0


@inlined
def _watch(s: Simplex, c: int, count: int) -> int:
    """List a constraint after so many suspects, if it is out of bounds. Return their number."""
    is_new = ((s.level[c] > s.upper[c]) | (s.level[c] < s.lower[c])) > s.is_suspect[c]
    s.suspects.places[np.uint64(count)] = c
    s.is_suspect[c] |= is_new
    return count + is_new


@routine
def _most_violated(s: Simplex) -> int:
    suspects, best, most, count = s.suspects.places, -1, 0.0, 0
    for c in suspects[: s.suspects.count]:
        level = s.level[c]
        miss = max(level - s.upper[c], s.lower[c] - level)
        is_violated = (miss > FEASIBLE * s.scale[c] + 4 * ULP * abs(level)) & (s.place[c] < 0)
        s.is_suspect[c], suspects[np.uint64(count)] = is_violated, c
        count += is_violated
        score = miss * miss / s.weight[c] if is_violated else 0.0
        best, most = c if score > most else best, max(most, score)
    s.factors.work += 6 * s.suspects.count
    s.suspects.count = count
    return best


@routine
def _follow(s: Simplex, step: float, base: float) -> None:
    """Move the point by a multiple of s.moves. `base` is Devex's weight for a rate of 1."""
    load_change(s)
    change, count = s.change.value, s.suspects.count
    for c in s.change.places[: s.change.count]:
        rate, change[c] = change[c] * (s.place[c] < 0), 0.0
        s.level[c] += step * rate
        s.weight[c] = max(s.weight[c], rate * rate * base)
        count = _watch(s, signed(c), count)
    s.suspects.count = count


@routine
def _plan_move(s: Simplex, q: int, target: float) -> float:
    """Note a member's move to a new level, and return what it adds to the cost."""
    c = s.member[q]
    s.moves[q], s.level[c] = target - s.level[c], target
    return s.moves[q] * s.price[c]


@routine
def _resting_level(s: Simplex, c: int) -> float:
    """Where a member must rest for the point to be a minimum. A faint price is shifted away."""
    price, lower, upper, scale = s.price[c], s.lower[c], s.upper[c], s.scale[c]
    hint = s.program.x[c] if c < s.n else s.level[c]
    wanted = lower if price > 0.0 else upper
    s.shifted[c] = price
    if abs(price) * scale > (_OPTIMAL if math.isfinite(wanted) else _FAINT) * s.cost_scale:
        if math.isfinite(wanted):
            return wanted
        other = upper if price > 0.0 else lower
        return (other if math.isfinite(other) else 0.0) - math.copysign(_FAR * scale, price)
    near = lower if hint - lower <= upper - hint else upper
    if math.isinf(near) or (c < s.n and abs(near - hint) > scale and lower < hint < upper):
        s.shifted[c] = 0.0
        return hint
    if near != wanted:
        s.shifted[c] = 0.0
    return near


@routine
def measure_rows(s: Simplex, first: int) -> float:
    """Compute the rows from `first` on. Return the most by which a member had drifted."""
    lp, level, drift = s.program, s.level, 0.0
    start, index, value = lp.start, lp.index, lp.value
    for i in range(first, s.rows):
        c, total = s.n + i, 0.0
        for e in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            total += value[e] * level[np.uint64(index[e])]
        if s.place[c] >= 0:
            drift = max(drift, abs(total - level[c]) / (s.scale[c] + 1e-5 * abs(total)))
        level[c] = total
    s.factors.work += 2 * (start[s.rows] - start[first]) + 4 * (s.rows - first)
    return drift


@routine
def settle(s: Simplex) -> float:
    """Put each member on the bound that its price asks for, and return the cost there."""
    lp = s.program
    for q in range(s.n):
        c = s.member[q]
        target = _resting_level(s, c)
        if abs(target - s.level[c]) > (0.0 if c < s.n else 1e-3 * FEASIBLE * s.scale[c]):
            _plan_move(s, q, target)
        s.level[c] = target
    _follow(s, 1.0, 0.0)
    cost, count = 0.0, s.suspects.count
    for c in range(s.n + s.rows):
        s.weight[c] = s.scale[c] * s.scale[c]
        count = _watch(s, c, count)
    s.suspects.count = count
    for j in range(s.n):
        cost += lp.cost[j] * s.level[j]
    s.factors.work += 12 * s.n + 2 * s.rows
    return cost


@routine
def is_minimum(s: Simplex) -> bool:
    """Whether the true prices agree with the shifted ones, but for faint differences."""
    for c in s.member:
        is_clear = abs(s.price[c]) * s.scale[c] > _FAINT * s.cost_scale
        if is_clear and s.price[c] * s.shifted[c] <= 0.0 and s.lower[c] < s.upper[c]:
            return False
    return True


@routine
def _perturb(s: Simplex) -> None:
    for c in s.member:
        s.seed = s.seed * 48271 % 2147483647
        amount = _PERTURBATION * (1.0 + s.seed / 2147483647) * s.cost_scale / s.scale[c]
        s.shifted[c] += amount * ((s.level[c] == s.lower[c]) - (s.level[c] == s.upper[c]))


@routine
def _long_step(s: Simplex, c: int, miss: float) -> tuple[int, int]:
    """Harris's ratio test, which passes the members whose flip leaves constraint c still violated.

    Return the place that is to be freed or −1, and how many of `change.places` are to flip.
    """
    row, listed, room, count, flips = s.row.value, s.change.places, s.scratch.value, 0, 0
    left, sign = abs(miss), math.copysign(1.0, miss)
    for q in s.row.places[: s.row.count]:
        member, rises = s.member[q], sign * row[q] < 0.0
        can_move = s.level[member] < s.upper[member] if rises else s.level[member] > s.lower[member]
        if can_move and abs(row[q]) * s.scale[member] > _LEAST_PIVOT * s.scale[c]:
            price = s.shifted[member] if rises else -s.shifted[member]
            listed[count], room[q] = q, max(price, 0.0)
            count += price * s.scale[member] > -_FAINT * s.cost_scale  # or it is at a far bound
    for group in range(_BREAKPOINTS):
        reach = math.inf
        for q in listed[flips:count]:
            slack = _OPTIMAL / 2 * s.cost_scale / s.scale[s.member[q]]
            reach = min(reach, (room[q] + slack) / abs(row[q]))
        best, fastest, passed = -1, 0.0, flips
        for spot in range(flips, count):
            q = listed[spot]
            member, speed = s.member[q], abs(row[q])
            if room[q] <= reach * speed:
                end = s.upper[member] if sign * row[q] < 0.0 else s.lower[member]
                left -= speed * abs(end - s.level[member])
                listed[spot], listed[passed] = listed[passed], q
                passed += 1
                if speed * s.scale[member] > fastest:
                    best, fastest = q, speed * s.scale[member]
        if best < 0 or left <= FEASIBLE * s.scale[c] or group == _BREAKPOINTS - 1:
            if best >= 0 and room[best] == 0.0:
                s.shifted[s.member[best]] = 0.0
            return best, flips
        flips = passed
    return -1, 0


@routine
def _doubt(s: Simplex, c: int) -> float:
    """The miss that rounding explains. A narrow constraint inherits that of the wide members."""
    most = 100 * s.scale[c]
    for q in s.row.places[: s.row.count]:
        most = max(most, abs(s.row.value[q]) * s.scale[s.member[q]])
    return FEASIBLE * most


@routine
def _renew_factors(s: Simplex) -> bool:
    """Return whether they are of the same working set."""
    write_basis(s)
    factorise(s)
    is_same = True
    for j in range(s.n):
        is_same &= s.program.basic[j] == (s.place[j] < 0)
    return is_same


@routine
def iterate(s: Simplex, cost: float, cutoff: float, limit: int) -> tuple[int, int, int]:
    """Return the outcome, the pivots and, after INFEASIBLE, the constraint whose row is loaded."""
    stalls = _DEGENERATE_RUN
    for pivots in range(limit):
        c = _most_violated(s)
        if c < 0:
            return SOLVED, pivots, c
        if cost > cutoff:
            return CUT_OFF, pivots, c
        if stalls >= _DEGENERATE_RUN:
            _perturb(s)
            stalls = 0
        if is_worn(s) and not _renew_factors(s):
            return SINGULAR, pivots, c
        miss = excess(s, c)
        load_row(s, c)
        q, flips = _long_step(s, c, miss)
        bound = s.upper[c] if miss > 0.0 else s.lower[c]
        if q < 0:
            if abs(miss) > _doubt(s, c):
                return INFEASIBLE, pivots, c
            s.level[c] = bound  # it is put down to rounding
            continue
        for p in s.change.places[:flips]:
            member = s.member[p]
            end = s.upper[member] if miss * s.row.value[p] < 0.0 else s.lower[member]
            cost += _plan_move(s, signed(p), end)
        if flips:
            _follow(s, 1.0, 0.0)

        leaving, pivot = s.member[q], s.row.value[q]
        step, base = (bound - s.level[c]) / pivot, s.weight[c] / (pivot * pivot)
        is_level = abs(s.shifted[leaving]) * s.scale[leaving] <= _OPTIMAL * s.cost_scale
        stalls, cost = stalls + 1 if is_level else 0, cost + step * s.price[leaving]
        s.moves[q], s.place[leaving] = 1.0, -1
        _follow(s, step, base)
        exchange(s, c, q)
        s.level[c], s.weight[leaving] = bound, max(base, s.scale[leaving] * s.scale[leaving])
    return PAUSED, limit, -1
