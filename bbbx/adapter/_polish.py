"""Newton's method on the KKT conditions, to take a solver's answer down to rounding error.

The search's bound loses the reduced gradient times the width of the box, and a FIV has to lie on
its bound. So the six or eight digits at which solvers stop are not enough.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbbx.adapter._lagrangian import transposed_product
from bbbx.adapter._tolerances import NEARLY_POLISHED, POLISHED, REGULARISATION
from bbbx.adapter._views import Subproblem, clip
from bbbx.base._arrays import Floats, Mask

_STEPS = 8
_DENSE_SIZE = 150


class Iterate(NamedTuple):
    """A point and multipliers, and how far they are from meeting the KKT conditions."""

    x: Floats
    multipliers: Floats
    error: float


def polish(problem: Subproblem, x: Floats, multipliers: Floats) -> Iterate:
    """The best of the given iterate and a few Newton steps from it."""
    best = current = _measure(problem, x, multipliers)
    for _ in range(_STEPS):
        if not POLISHED < current.error < np.inf:
            break
        try:
            previous, current = current, _measure(problem, *_newton_step(problem, current))
        except np.linalg.LinAlgError:
            break
        if current.error < best.error:
            best = current
        if best.error < NEARLY_POLISHED and current.error > 0.1 * previous.error:
            break
    return best


def usable(problem: Subproblem, multipliers: Floats) -> Floats:
    """Zero the multipliers that are not finite, or that press on an infinite side of their row."""
    sides = np.where(multipliers > 0, problem.row_upper, problem.row_lower)
    return np.where(np.isfinite(sides) & np.isfinite(multipliers), multipliers, 0.0)


def _slope(problem: Subproblem, x: Floats, multipliers: Floats) -> Floats:
    gradient, entries = problem.derivatives(x)
    return gradient + transposed_product(problem.jacobian_pattern, entries, multipliers, len(x))


def _measure(problem: Subproblem, x: Floats, multipliers: Floats) -> Iterate:
    """The KKT conditions say x = clip(x − ∇L) and c = clip(c + λ). Measure what they miss."""
    x = clip(x, problem.lower, problem.upper)
    multipliers = usable(problem, multipliers)
    objective, rows = problem.values(x)
    if not (np.isfinite(objective) and np.isfinite(rows).all()):
        return Iterate(x, multipliers, np.inf)
    stationarity = clip(_slope(problem, x, multipliers), x - problem.upper, x - problem.lower)
    feasibility = clip(multipliers, problem.row_lower - rows, problem.row_upper - rows)
    error = np.abs(np.concatenate([stationarity, feasibility])).max(initial=0.0)
    return Iterate(x, multipliers, float(error))


def _newton_step(problem: Subproblem, iterate: Iterate) -> tuple[Floats, Floats]:
    """Hold the bounds and rows at which the clips above act, and solve for the rest."""
    x, multipliers, _ = iterate
    pushed = x - _slope(problem, x, multipliers)
    free = (problem.lower < pushed) & (pushed < problem.upper)
    pulled = problem.values(x)[1] + multipliers
    active = (pulled <= problem.row_lower) | (pulled >= problem.row_upper)
    x = np.where(free, x, clip(pushed, problem.lower, problem.upper))
    multipliers = np.where(active, multipliers, 0.0)
    misses = problem.values(x)[1] - clip(pulled, problem.row_lower, problem.row_upper)
    residual = np.concatenate([_slope(problem, x, multipliers), misses])
    unknown = np.concatenate([free, active])
    step = np.zeros(len(unknown))
    if unknown.any() and np.isfinite(residual).all():
        step[unknown] = _solve_kkt(problem, Iterate(x, multipliers, 0.0), unknown, -residual)
    return x + step[: len(x)], multipliers + step[len(x) :]


def _solve_kkt(problem: Subproblem, at: Iterate, unknown: Mask, target: Floats) -> Floats:
    """Solve [H + δ, Jᵀ; J, −δ]·step = target in the unknown variables and multipliers."""
    size, count = len(at.x), int(unknown.sum())
    hessian, jacobian = problem.hessian_pattern, problem.jacobian_pattern
    rows = np.concatenate([hessian.rows, jacobian.rows + size])
    columns = np.concatenate([hessian.columns, jacobian.columns])
    entries = np.concatenate([problem.hessian(at.x, at.multipliers), problem.derivatives(at.x)[1]])
    kept, place = unknown[rows] & unknown[columns], np.cumsum(unknown) - 1
    entries = np.where(rows == columns, 0.5, 1.0)[kept] * entries[kept]
    where = place[rows[kept]], place[columns[kept]]
    diagonal = np.where(np.flatnonzero(unknown) < size, REGULARISATION, -REGULARISATION)
    if count <= _DENSE_SIZE:
        half = np.zeros((count, count))
        half[where] = entries
        return np.linalg.solve(half + half.T + np.diag(diagonal), target[unknown])
    triangle = scipy.sparse.csc_array((entries, where), shape=(count, count))
    matrix = triangle + triangle.T + scipy.sparse.diags_array(diagonal)
    try:
        return scipy.sparse.linalg.splu(matrix.tocsc()).solve(target[unknown])
    except RuntimeError as failure:
        raise np.linalg.LinAlgError(failure) from failure
