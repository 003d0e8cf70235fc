"""Reduced-gradient iterations: from a feasible point of the subproblem down to its minimum."""

import math

from bbbx.kernels import routine
from bbbx_grg import _cholesky
from bbbx_grg._basis import (
    attraction,
    complete_direction,
    is_faint_but_real,
    pivot,
    reduce,
    reduce_cleanly,
    tableau_column,
    tableau_row,
)
from bbbx_grg._linearise import loosen_dual_tolerance
from bbbx_grg._newton import (
    bend,
    best_superbasic,
    exchange,
    follow,
    hold_all,
    newton_direction,
    rebuild,
    retire,
)
from bbbx_grg._state import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    DONE,
    FAILED,
    HELD,
    PAUSED,
    SUPERBASIC,
    UNBOUNDED,
    Work,
)
from bbbx_grg._tolerances import DEGENERATE_STEP, NEGLIGIBLE_RATE
from bbbx_grg._vectors import add, copy, dot, largest, uniform

_INEXACT = 1e-3  # conjugate gradients cut the reduced gradient by this, then GRG linearises again
_DEGENERATE_RUN = 30  # steps of no length before pricing turns random, which ends any cycle


@routine
def _room(w: Work, j: int) -> float:
    return w.upper[j] - w.z[j] if w.direction[j] > 0.0 else w.z[j] - w.lower[j]


@routine
def _ratio_test(w: Work, wanted: float) -> tuple[float, int]:
    """The step that the bounds allow, and the column that blocks it, or −1.

    Harris's two passes: among the columns that block within their tolerance, the fastest.
    """
    direction, tiny = w.direction, NEGLIGIBLE_RATE * largest(w.direction)
    reach = wanted
    for j in range(len(direction)):
        if abs(direction[j]) > tiny:
            reach = min(reach, (max(_room(w, j), 0.0) + w.tolerance[j] / 2) / abs(direction[j]))
    if reach >= wanted:
        return wanted, -1
    step, blocking, fastest = 0.0, -1, tiny
    for j in range(len(direction)):
        speed = abs(direction[j])
        if speed > fastest and _room(w, j) <= reach * speed:
            step, blocking, fastest = max(_room(w, j), 0.0) / speed, j, speed
    return step, blocking


@routine
def _best_held(w: Work, entering: int) -> int:
    """The moving non-basic column with the largest entry in the tableau row."""
    if entering >= 0:
        return entering
    best, most = -1, 0.0
    for j in range(len(w.z)):
        if w.status[j] == HELD and abs(w.change[j]) > most:
            best, most = j, abs(w.change[j])
    return best


@routine
def _block(w: Work, blocking: int, entering: int) -> bool:
    """Make a column that has reached a bound non-basic. Return False if the basis broke."""
    side = AT_UPPER if w.direction[blocking] > 0.0 else AT_LOWER
    if w.status[blocking] != BASIC:
        retire(w, blocking, side)
        return True
    row = 0
    while w.basis[row] != blocking:
        row += 1
    place = -1
    if w.count > 0 or entering < 0:
        tableau_row(w, row)
        place = best_superbasic(w)
    held = _best_held(w, entering)
    if place >= 0:
        if held < 0 or abs(w.change[w.superbasics[place]]) > 1e-3 * abs(w.change[held]):
            return exchange(w, row, place, side)
        w.cholesky_valid = False
    if held < 0:
        return False
    tableau_column(w, held)
    return pivot(w, row, held, side)


@routine
def _entering(w: Work) -> int:
    """The most attractive non-basic column, or −1. Held ones go first."""
    best, most = -1, 0.0
    for j in range(len(w.z)):
        if abs(w.reduced[j]) > w.dual_tolerance and w.status[j] != SUPERBASIC:
            gain = attraction(w, j)
            if w.stalls > _DEGENERATE_RUN and gain > 0.0:
                gain = uniform(w)
            elif w.status[j] == HELD:
                gain *= 1e3
            if gain > most and not w.frozen[j]:
                best, most = j, gain
    return best if best >= 0 else _faint_entering(w)


@routine
def _faint_entering(w: Work) -> int:
    """A column that is attractive though it is within the common tolerance, or −1."""
    reduce_cleanly(w, w.gradient)
    if w.stalls > _DEGENERATE_RUN or w.stage_iterations > 100 + 3 * len(w.z):
        return -1
    best, most = -1, 0.0
    for j in range(len(w.z)):
        is_open = w.status[j] > SUPERBASIC and not w.frozen[j]
        if abs(w.reduced[j]) > most and is_open and is_faint_but_real(w, w.gradient, j):
            best, most = j, abs(w.reduced[j])
    return best


@routine
def _is_stationary(w: Work) -> bool:
    most = 0.0
    for place in range(w.count):
        most = max(most, abs(w.reduced[w.superbasics[place]]))
    return most <= w.dual_tolerance


@routine
def _conjugate_direction(w: Work) -> bool:
    """Fletcher and Reeves's direction on all the held columns. Return False at the minimum.

    Columns leave their bounds together, once they promise more than the held ones do.
    """
    direction, free, bound, most = w.direction, 0.0, 0.0, 0.0
    for j in range(len(direction)):
        gain = max(attraction(w, j), 0.0)
        most = max(most, gain)
        if w.status[j] == HELD:
            free += gain * gain * w.weight[j]
        else:
            bound += gain * gain * w.weight[j]
    w.first_gain = max(w.first_gain, most)
    if most <= max(w.dual_tolerance, _INEXACT * w.first_gain):
        return False
    memory = free / w.conjugacy if w.conjugacy > 0.0 and bound <= free else 0.0
    w.conjugacy = free if bound <= free else 0.0
    for j in range(len(direction)):
        if bound > free and attraction(w, j) > w.dual_tolerance:
            w.status[j] = HELD
        held = w.status[j] == HELD
        direction[j] = memory * w.previous[j] - w.weight[j] * w.reduced[j] if held else 0.0
    copy(direction, w.previous)
    complete_direction(w)
    bend(w)
    return True


@routine
def _precondition(w: Work) -> None:
    """w.weight ← the inverse of the Hessian's diagonal, kept within a moderate range."""
    hessian, scale = w.hessian, w.hessian_scale if w.hessian_scale > 0.0 else 1.0
    for j in range(len(w.z)):
        diagonal = 0.0
        if j < w.n:
            for e in range(hessian.start[j], hessian.start[j + 1]):
                if hessian.index[e] == j:
                    diagonal = hessian.value[e] + w.damping[j]
        w.weight[j] = 1.0 / (max(diagonal, 1e-4 * scale) if diagonal > 0.0 else scale)
    w.conjugacy = w.first_gain = 0.0


@routine
def descend(w: Work) -> int:
    """Minimise the subproblem. Return DONE, UNBOUNDED (along w.direction), PAUSED or FAILED."""
    size, newton_steps = len(w.z), 0
    if w.stage_iterations == 0:
        w.stalls = 0
        for j in range(size):
            w.frozen[j] = False
        if w.wide:
            _precondition(w)
    while w.stage_iterations < 1000 + 30 * size:
        if w.iterations >= w.pause_at:
            return PAUSED
        if not w.cholesky_valid:
            rebuild(w)
        reduce(w, w.gradient, w.reduced)
        loosen_dual_tolerance(w)
        entering, curvature, wanted = -1, 0.0, 1.0
        if w.wide:
            if not _conjugate_direction(w):
                return DONE
            curvature = dot(w.direction, w.curvature, w.n)
            slope = dot(w.direction, w.reduced, size)
            wanted = -slope / curvature if curvature > 0.0 else math.inf
        elif newton_steps < 2 and not _is_stationary(w):
            newton_direction(w)
            newton_steps += 1
        else:
            entering = _entering(w)
            if entering < 0:
                return DONE
            curvature = follow(w, entering)
            if curvature > 0.0 and w.count == len(w.superbasics):
                w.wide = True
                hold_all(w)
                _precondition(w)
                continue
            slope = dot(w.direction, w.reduced, size)
            if slope * w.reduced[entering] <= 0.0:  # only the superbasics' rounding errors
                w.frozen[entering] = True
                continue
            if slope > 0.0:
                add(-2.0, w.direction, w.direction)
                add(-2.0, w.curvature, w.curvature)
            wanted = abs(slope) / curvature if curvature > 0.0 else math.inf
            w.status[entering] = HELD

        step, blocking = _ratio_test(w, wanted)
        if step == math.inf and entering >= 0 and abs(w.reduced[entering]) < 1e3 * w.dual_tolerance:
            w.frozen[entering] = True
            continue
        if not step < math.inf:
            return UNBOUNDED if step == math.inf else FAILED
        add(step, w.direction, w.z)
        add(step, w.curvature, w.gradient)
        w.iterations += 1
        w.stage_iterations += 1
        w.stalls = w.stalls + 1 if step < DEGENERATE_STEP else 0
        if blocking >= 0:
            newton_steps, w.conjugacy = 0, 0.0
            if not _block(w, blocking, entering):
                return DONE  # the caller settles the repaired basis and comes back
        elif entering >= 0:
            _cholesky.append(w, entering, curvature)
            newton_steps = min(newton_steps, 1)
    return DONE if w.wide else FAILED
