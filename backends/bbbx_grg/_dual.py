"""Dual iterations: from a minimum that violates some bounds to the subproblem's solution.

A child differs from its parent by one bound. The violating variable is pushed to that bound
along the path of minima, on which the other variables follow and the objective only rises.
This is the auxiliary problem of §I.6: if the variable cannot get there, the node is infeasible.
Without curvature it is the dual simplex method.
"""

import math

from bbbx.kernels import routine
from bbbx_grg._basis import attraction, pivot, reduce, tableau_column, tableau_row
from bbbx_grg._factor import factorise
from bbbx_grg._newton import best_superbasic, exchange, follow, rebuild, release, retire
from bbbx_grg._state import (
    AT_LOWER,
    AT_UPPER,
    CUT_OFF,
    DONE,
    FAILED,
    HELD,
    INFEASIBLE,
    PAUSED,
    SUPERBASIC,
    Work,
)
from bbbx_grg._tolerances import DEGENERATE_STEP, LEAST_PIVOT, NEGLIGIBLE_RATE, PIVOT_DISAGREEMENT
from bbbx_grg._vectors import add, dot, largest, uniform

_DEGENERATE_RUN = 5  # steps of no length before the costs are perturbed


@routine
def violation(w: Work, j: int) -> float:
    """By how much a column lies above (+) or below (−) its bounds; 0 within the tolerance."""
    if w.z[j] > w.upper[j] + w.tolerance[j]:
        return w.z[j] - w.upper[j]
    return w.z[j] - w.lower[j] if w.z[j] < w.lower[j] - w.tolerance[j] else 0.0


@routine
def most_violated(w: Work) -> tuple[int, int]:
    """The basic or superbasic column to repair next and its row. Each is −1 if there is none."""
    best, row, most = -1, -1, 0.0
    for i in range(w.m + w.count):
        j = w.basis[i] if i < w.m else w.superbasics[i - w.m]
        excess = violation(w, j)
        if excess * excess > most * w.weight[j]:
            best, row, most = j, (i if i < w.m else -1), excess * excess / w.weight[j]
    return best, row


@routine
def shift_costs(w: Work) -> None:
    """Make the point a minimum, by zeroing each reduced gradient that says otherwise."""
    for j in range(len(w.z)):
        if attraction(w, j) > 0.0:
            w.reduced[j] = 0.0
    w.stalls = 0


@routine
def _perturb(w: Work) -> None:
    for j in range(len(w.z)):
        if w.status[j] == AT_LOWER or w.status[j] == AT_UPPER:
            amount = 1e4 * w.dual_tolerance * (1.0 + uniform(w))
            w.reduced[j] += amount if w.status[j] == AT_LOWER else -amount
    w.stalls = 0


@routine
def _approach(w: Work, j: int, sign: float) -> float:
    """How fast column j's reduced gradient nears the wrong sign along sign·w.change."""
    status = w.status[j]
    if status <= SUPERBASIC or w.lower[j] == w.upper[j] or w.frozen[j]:
        return 0.0
    rate = sign * w.change[j]
    return abs(rate) if status == HELD else (-rate if status == AT_LOWER else rate)


@routine
def _ratio_test(w: Work, sign: float, wanted: float, tiny: float) -> tuple[float, int]:
    """The step after which a non-basic column must be freed, and that column, or −1."""
    change, candidates = w.change, w.factor.pending
    reach, count = wanted, 0
    for j in range(len(change)):
        if abs(change[j]) > tiny:
            speed = _approach(w, j, sign)
            if speed > tiny:
                reach = min(reach, (max(-attraction(w, j), 0.0) + w.dual_tolerance / 2) / speed)
                candidates[count] = j
                count += 1
    if reach >= wanted:
        return wanted, -1
    step, blocking, fastest = 0.0, -1, 0.0
    for place in range(count):
        j = candidates[place]
        speed, room = abs(change[j]), max(-attraction(w, j), 0.0)
        if speed > fastest and room <= reach * speed:
            step, blocking, fastest = room / speed, j, speed
    return step, blocking


@routine
def _update_weights(w: Work, row: int, entering: int) -> None:
    """Devex: estimate the lengths of the tableau's rows after the pivot on w.column."""
    column, weight = w.column, w.weight
    base = weight[w.basis[row]] / (column[row] * column[row])
    for i in range(w.m):
        if column[i] != 0.0:
            weight[w.basis[i]] = max(weight[w.basis[i]], column[i] * column[i] * base)
    weight[entering] = max(base, 1.0)


@routine
def _leave_basis(w: Work, row: int, excess: float) -> int:
    """Make a violating basic variable non-basic, at a price that keeps the point a minimum."""
    side = AT_UPPER if excess > 0.0 else AT_LOWER
    sign = math.copysign(1.0, excess)
    tableau_row(w, row)
    step, entering = _ratio_test(w, sign, math.inf, LEAST_PIVOT)
    place = best_superbasic(w)
    if place >= 0:
        rival = abs(w.change[entering]) if entering >= 0 else 0.0
        if abs(w.change[w.superbasics[place]]) > max(LEAST_PIVOT, 1e-5 * rival):
            return DONE if exchange(w, row, place, side) else FAILED
    if entering < 0:
        for i in range(w.m):
            w.multipliers[i] = -sign * w.dual[i] / w.scale[w.slack + i]
        return INFEASIBLE
    tableau_column(w, entering)
    if abs(w.column[row] + w.change[entering]) > PIVOT_DISAGREEMENT * abs(w.column[row]):
        factorise(w)  # row and column disagree on the pivot
        return FAILED
    add(sign * step, w.change, w.reduced)
    w.reduced[entering] = 0.0
    w.stalls = w.stalls + 1 if step <= w.dual_tolerance else 0
    _update_weights(w, row, entering)
    if place >= 0:
        w.cholesky_valid = False
    return DONE if pivot(w, row, entering, side) else FAILED


@routine
def _push(w: Work, j: int, cutoff: float) -> int:
    """Move non-basic column j to its bound, and free the columns that come to want it."""
    size, bound = len(w.z), w.lower[j] if w.status[j] == AT_LOWER else w.upper[j]
    froze = False
    w.frozen[j] = True
    while w.z[j] != bound:
        sign, distance = math.copysign(1.0, bound - w.z[j]), abs(bound - w.z[j])
        if w.estimate + sign * distance * w.reduced[j] >= cutoff:
            return CUT_OFF
        curvature = follow(w, j)
        step, blocking, slope = distance, -1, sign * w.reduced[j]
        if not w.flat and dot(w.curvature, w.curvature, w.n) > 0.0:
            reduce(w, w.curvature, w.change)
            step, blocking = _ratio_test(w, sign, distance, NEGLIGIBLE_RATE * largest(w.change))
            add(sign * step, w.change, w.reduced)
        add(sign * step, w.direction, w.z)
        w.estimate += step * (slope + step * curvature / 2)
        if blocking < 0:
            w.z[j] = bound
        elif w.count == len(w.superbasics) and w.count < len(w.functions.nonlinear):
            w.wide, w.cholesky_valid = True, False
            return FAILED
        elif not release(w, blocking):
            w.frozen[blocking] = froze = True
        else:
            w.iterations += 1
            w.stalls += step < DEGENERATE_STEP
    w.frozen[j] = False
    if froze:
        for other in range(size):
            w.frozen[other] = False
    return DONE


@routine
def repair(w: Work, cutoff: float) -> int:
    """Remove every violation. Return DONE, INFEASIBLE, CUT_OFF, PAUSED or FAILED.

    w.reduced must say that the point is a minimum. After INFEASIBLE, w.multipliers combine the
    rows into one that no point of the box can meet.
    """
    size = len(w.z)
    for j in range(size):
        w.frozen[j] = False
    while w.stage_iterations < 200 + (20 if w.flat else 4) * size:
        if w.iterations >= w.pause_at:
            return PAUSED
        j, row = most_violated(w)
        if j < 0:
            return DONE
        if w.stalls > _DEGENERATE_RUN:
            _perturb(w)
        w.iterations += 1
        w.stage_iterations += 1
        excess = violation(w, j)
        if row < 0:
            retire(w, j, AT_UPPER if excess > 0.0 else AT_LOWER)
        else:
            outcome = _leave_basis(w, row, excess)
            if outcome == INFEASIBLE and abs(excess) < 100 * w.tolerance[j]:
                w.tolerance[j] = 2 * abs(excess)  # rounding, not infeasibility
                continue
            if outcome != DONE:
                return outcome
            if not w.cholesky_valid and not w.flat:
                rebuild(w)
        outcome = _push(w, j, cutoff) if w.status[j] > SUPERBASIC else DONE
        if outcome != DONE:
            return outcome
    return FAILED
