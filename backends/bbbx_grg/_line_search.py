"""Step along the subproblem's solution, and restore the constraints by Newton's method.

Where a bound stops the restoration, the violation that remains is charged by an exact penalty.
"""

import math

from bbbx.kernels import routine
from bbbx_grg._factor import solve
from bbbx_grg._linearise import evaluate
from bbbx_grg._state import BASIC, Work
from bbbx_grg._tolerances import NOISE, RESTORED, TRUSTED_STEP
from bbbx_grg._vectors import clear, copy, dot

_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_RESTORATIONS = 4
_TRIALS = 14


@routine
def _excess(w: Work, i: int, value: float) -> float:
    return max(max(value - w.row_upper[i], w.row_lower[i] - value), 0.0)


@routine
def _merit(w: Work) -> float:
    """The objective plus the priced violations, at the point last evaluated."""
    values = w.functions.values
    total = 0.0 if w.phase_one else values[0]
    for i in range(w.k):
        total += w.penalty[i] * _excess(w, i, values[i + 1])
    return total


@routine
def _price_violations(w: Work) -> None:
    """Keep each penalty above its multiplier, and let it sink slowly (Powell's rule).

    By an infinite slope the multipliers are tiny, and a penalty that followed them would cycle.
    """
    for i in range(w.k):
        unit = w.gradient_scale / w.scale[w.slack + i]
        needed = 1.5 * abs(w.multipliers[i]) + 1e-3 * unit
        kept = w.penalty[i] if w.met_steep else (w.penalty[i] + needed) / 2
        w.penalty[i] = unit if w.phase_one else max(needed, kept)


@routine
def _newton_step(w: Work, limit: float) -> float:
    """Move the basic variables towards the active rows, as far as their bounds allow.

    Return the residual that the step set out to remove. It is 0 if no step was worth taking:
    the residual was negligible, or not below `limit`.
    """
    column, z, residual = w.column, w.z, 0.0
    clear(column)
    for i in range(w.k):
        j = w.slack + i
        if w.status[j] != BASIC:
            artificial = z[w.n + 2 * i] - z[w.n + 2 * i + 1]
            column[i] = -(w.functions.values[i + 1] / w.scale[j] + artificial + z[j])
            residual = max(residual, abs(column[i]))
    if not RESTORED < residual < limit:
        return 0.0
    solve(w.factor, column)
    step = 1.0
    for i in range(w.m):
        j = w.basis[i]
        if column[i] != 0.0 and (j < w.n or j >= w.slack + w.k):
            room = w.upper[j] - z[j] if column[i] > 0.0 else z[j] - w.lower[j]
            step = min(step, (max(room, 0.0) + w.tolerance[j] / 2) / abs(column[i]))
    if step < 0.1:
        return 0.0
    for i in range(w.m):
        z[w.basis[i]] += step * column[i]
    return residual


@routine
def _evaluate_inside(w: Work) -> bool:
    """Evaluate at z, once the variables that rounding has moved off a bound are back on it."""
    for j in w.functions.nonlinear:
        if -2 * w.tolerance[j] < w.z[j] - w.lower[j] < NOISE:
            w.z[j] = w.lower[j]
        elif -2 * w.tolerance[j] < w.upper[j] - w.z[j] < NOISE:
            w.z[j] = w.upper[j]
    return evaluate(w)


@routine
def _restore(w: Work) -> float:
    """Restore z while that lowers the merit, which is returned: inf where it is undefined."""
    if not _evaluate_inside(w):
        return math.inf
    merit, residual = _merit(w), math.inf
    for _ in range(_RESTORATIONS):
        copy(w.z, w.previous)
        residual = _newton_step(w, residual / 2)
        if residual == 0.0:
            break
        restored = _merit(w) if _evaluate_inside(w) else math.inf
        if restored > merit + NOISE * abs(merit):
            copy(w.previous, w.z)
            evaluate(w)
            break
        merit = restored
    return merit


@routine
def size_of(w: Work, j: int) -> float:
    """A variable's size at `origin`. A large value is mostly an offset, as a timestamp's is."""
    return min(max(abs(w.origin[j]), 1e-3), 1e3)


@routine
def step_size(w: Work) -> float:
    """The largest move of a variable from `origin` to z, beyond rounding, relative to its size."""
    most = 0.0
    for j in range(w.n):
        move = abs(w.z[j] - w.origin[j]) - NOISE * abs(w.origin[j])
        most = max(most, move / size_of(w, j))
    return most


@routine
def line_search(w: Work) -> float:
    """Move z from the subproblem's solution back to an acceptable point, and evaluate it.

    Return the share of the step taken, or 0. From outside the bounds and the linear rows, any
    point where the functions are defined is acceptable.
    """
    _price_violations(w)
    trusted = w.outside or step_size(w) < TRUSTED_STEP
    start, noise = w.value, abs(w.value)
    for i in range(w.k):
        value = -w.origin[w.slack + i] * w.scale[w.slack + i]
        start += w.penalty[i] * _excess(w, i, value)
        noise += abs(w.multipliers[i]) * (abs(value) + abs(w.rhs[i]) * w.scale[w.slack + i])
    for j in range(len(w.z)):
        w.target[j] = w.z[j] - w.origin[j]
    slope = min(dot(w.origin_gradient, w.target, w.slack) - (start - w.value), 0.0)

    step = 1.0
    for _ in range(_TRIALS):
        merit = _restore(w)
        if merit <= start + _SUFFICIENT * step * slope + NOISE * noise:
            return step
        if trusted and merit < math.inf:
            return step
        # The minimum of the parabola through what is known, kept away from both ends.
        shrink = -slope * step / (2 * (merit - start - slope * step))
        step *= min(max(shrink, 0.1), 0.5) if merit < math.inf else (0.9 if step == 1.0 else 0.3)
        for j in range(len(w.z)):
            w.z[j] = w.origin[j] + step * w.target[j]
    return 0.0
