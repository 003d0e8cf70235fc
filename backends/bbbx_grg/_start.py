"""Bring the working state to the start of a solve: cold, or from a parent's point and basis."""

from bbbx.kernels import Floats, Ints, routine
from bbbx_grg._basis import resting_status
from bbbx_grg._factor import factorise
from bbbx_grg._linearise import bound_slack, evaluate, linearise, set_curvature, set_tolerance
from bbbx_grg._newton import rebuild
from bbbx_grg._state import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    LINEARISED,
    Snapshot,
    Work,
)
from bbbx_grg._vectors import clear, copy, dot_line

# What the working state holds of the start: nothing, its basis, that basis factorised, or a solve
# that has paused.
COLD, WARM, CURRENT, SAVED, RESUMED = range(5)


@routine
def _copy_ints(source: Ints, target: Ints) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@routine
def _copy_square(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        copy(source[i, :count], target[i])


@routine
def _save(w: Work, saved: Snapshot) -> None:
    copy(w.z, saved.z)
    _copy_ints(w.status, saved.status)
    _copy_ints(w.basis, saved.basis)
    _copy_ints(w.superbasics, saved.superbasics)
    _copy_square(w.cholesky, saved.cholesky, w.count)
    factor = w.factor
    saved.count, saved.generation = w.count, factor.generation
    saved.etas, saved.entries, saved.updates = factor.etas, factor.entries, factor.updates


@routine
def _recall(w: Work, saved: Snapshot) -> None:
    """Undo a solve that only appended updates to the factors."""
    copy(saved.z, w.z)
    _copy_ints(saved.status, w.status)
    _copy_ints(saved.basis, w.basis)
    _copy_ints(saved.superbasics, w.superbasics)
    _copy_square(saved.cholesky, w.cholesky, saved.count)
    factor = w.factor
    w.count, w.cholesky_valid = saved.count, True
    factor.etas, factor.entries, factor.updates = saved.etas, saved.entries, saved.updates


@routine
def _slack_basis(w: Work) -> None:
    for j in range(w.slack):
        w.status[j] = resting_status(w, j)
    for j in range(w.slack, len(w.z)):
        w.status[j] = BASIC
    clear(w.multipliers)


@routine
def _load_point(w: Work, x: Floats) -> None:
    for j in range(w.n):
        w.z[j] = x[j] / w.scale[j]
    for i in range(w.k, w.m):
        w.z[w.slack + i] = -dot_line(w.rows, i, w.z)


@routine
def _set_bounds(w: Work, lower: Floats, upper: Floats) -> None:
    for j in range(w.n):
        w.lower[j], w.upper[j] = lower[j] / w.scale[j], upper[j] / w.scale[j]
    for j in range(w.slack):
        set_tolerance(w, j)
    for i in range(w.m):
        bound_slack(w, i)


@routine
def _is_unmoved(w: Work, saved: Snapshot) -> bool:
    """Whether the subproblem and its factors are still those that were saved."""
    for j in range(w.n):
        if w.origin[j] != saved.z[j]:
            return False
    return saved.generation == w.factor.generation and not w.phase_one and w.proximity == 0.0


@routine
def _place_nonbasics(w: Work) -> None:
    """A non-basic variable whose bound has moved away stays where it is."""
    for j in range(w.n):
        if w.status[j] == AT_LOWER or w.status[j] == AT_UPPER:
            w.status[j] = resting_status(w, j)


@routine
def begin(
    w: Work, held: int, lower: Floats, upper: Floats, x: Floats, status: Ints, multipliers: Floats
) -> bool:
    """Linearise at x for a solve within new bounds. Return False if x is undefined."""
    unmoved = held == SAVED and _is_unmoved(w, w.snapshot)
    w.stage, w.majors, w.iterations, w.switches, w.seed = LINEARISED, 0, 0, 0, 1
    w.phase_one, w.outside, w.met_steep = False, True, False
    w.proximity = 1e-2 if held == COLD and not w.functions.quadratic else 0.0
    clear(w.penalty)
    copy(multipliers, w.multipliers)
    if unmoved:
        _recall(w, w.snapshot)
        _set_bounds(w, lower, upper)
        _place_nonbasics(w)
        return True

    w.gradient_floor, w.snapshot.generation = 0.0, -1
    _load_point(w, x)
    _set_bounds(w, lower, upper)
    if held == COLD:
        _slack_basis(w)
        clear(w.functions.hessian)  # a quasi-Newton matrix starts afresh
    elif held != CURRENT:
        _copy_ints(status, w.status)
    if held != CURRENT:
        w.cholesky_valid = False
    if w.k == 0 and (held != CURRENT or w.factor.updates > 8):
        factorise(w)
    if not (evaluate(w) and linearise(w)):
        return False
    if held != COLD:
        set_curvature(w)
        if not w.cholesky_valid:
            rebuild(w)
        _save(w, w.snapshot)
        _place_nonbasics(w)
    return True
