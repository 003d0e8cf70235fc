"""Evaluate the nonlinear functions at z, and build the subproblem from their derivatives.

Linear rows are never evaluated: their coefficients are constant, and their slacks move with z.
"""

import math

from bbbx.kernels import execute, routine
from bbbx_grg._factor import factorise
from bbbx_grg._secant import update_secant
from bbbx_grg._state import HELD, SUPERBASIC, Work
from bbbx_grg._tolerances import (
    DUAL_TOLERANCE,
    EXACTING_SHARE,
    MULTIPLIER_NOISE,
    NOISE,
    PRIMAL_TOLERANCE,
    SPACING,
)
from bbbx_grg._vectors import clear, copy, dot_line, largest, uniform

_BIG_M = 1e7  # a fixed variable's entry that is this much above the others is left out
_PENALTY = 1e4  # a cost at a bound that is this much above the others sets no scale
_STEEP = 1e6  # the most by which an entry for an infinite slope exceeds the rest of its row
_NEAREST, _FARTHEST = 1e-12, 1e-5  # from z, relatively, that such an entry is read


@routine
def set_tolerance(w: Work, j: int) -> None:
    tolerance = PRIMAL_TOLERANCE * min(1.0, max(10.0 / w.scale[j], 1e-3))
    w.tolerance[j] = max(tolerance, NOISE * abs(w.z[j]))


@routine
def bound_slack(w: Work, i: int) -> None:
    j = w.slack + i
    w.lower[j], w.upper[j] = -w.row_upper[i] / w.scale[j], -w.row_lower[i] / w.scale[j]
    set_tolerance(w, j)


@routine
def evaluate(w: Work) -> bool:
    """Evaluate the functions at z. Return whether they are defined there."""
    functions = w.functions
    for j in range(w.n):
        functions.inputs[j] = w.z[j] * w.scale[j]
    execute(functions.value_program, functions.inputs, functions.values)
    total = 0.0
    for value in functions.values:
        total += value
    return math.isfinite(total)


@routine
def _differentiate(w: Work) -> bool:
    """Evaluate the first derivatives. Return whether those of the free variables are finite."""
    functions, finite = w.functions, True
    execute(functions.jacobian_program, functions.inputs, functions.jacobian)
    for e in range(len(functions.jacobian)):
        if not math.isfinite(functions.jacobian[e]):
            j = functions.column[e]
            on_edge = math.isinf(functions.jacobian[e]) and not w.convex
            w.singular[j] |= on_edge or w.z[j] <= w.lower[j] or w.z[j] >= w.upper[j]
            functions.jacobian[e] = 0.0
            finite = finite and _stays(w, j)
    return finite


@routine
def _nudge(w: Work, size: float) -> None:
    """Move the nonlinear variables a little, off a kink or a bound with an infinite slope."""
    for j in w.functions.nonlinear:
        amount = size * (0.5 + uniform(w)) * max(1.0, abs(w.z[j]))
        if w.z[j] + amount <= w.upper[j]:
            w.z[j] += amount
        elif w.z[j] - amount >= w.lower[j]:
            w.z[j] -= amount


@routine
def _stays(w: Work, j: int) -> bool:
    return w.lower[j] == w.upper[j] == w.z[j]


@routine
def _is_steep(w: Work, j: int) -> bool:
    """Whether a variable's slopes are read beside z, and stand in for infinite ones."""
    return w.singular[j] and not w.convex and not _stays(w, j)


@routine
def _step_aside(w: Work, size: float, warily: bool) -> bool:
    """Move the steep variables a little from `previous`. Return whether that point is defined.

    `warily` moves one at a time, to whichever side keeps it defined, as √(a − b) needs.
    """
    copy(w.previous, w.z)
    for j in w.functions.nonlinear:
        if _is_steep(w, j):
            amount = size * (0.5 + uniform(w)) * max(1.0, abs(w.z[j]))
            for move, room in ((amount, w.upper[j] - w.z[j]), (-amount, w.z[j] - w.lower[j])):
                w.z[j] = w.previous[j] + move
                if amount <= room and (not warily or evaluate(w)):
                    break
                w.z[j] = w.previous[j]
    return evaluate(w)


@routine
def _is_too_steep(w: Work) -> bool:
    """Whether the steep variables' entries drown the others of some row."""
    functions = w.functions
    for i in range(1, w.k + 1):
        steep = others = 0.0
        for e in range(functions.start[i], functions.start[i + 1]):
            j = functions.column[e]
            if _is_steep(w, j):
                steep = max(steep, abs(functions.jacobian[e]) * w.scale[j])
            elif not _stays(w, j):
                others = max(others, abs(functions.jacobian[e]) * w.scale[j])
        if steep > _STEEP * others > 0.0:
            return True
    return False


@routine
def _differentiate_beside(w: Work) -> bool:
    """Read the slopes beside z, but keep z and its values. Return whether they are finite.

    A concave cost has its minimum right on the edge, and √x is far from 0 at any x beside it.
    """
    steep = False
    for j in w.functions.nonlinear:
        steep = steep or _is_steep(w, j)
    if not steep:
        return False
    w.met_steep = True
    copy(w.z, w.previous)
    size, finite = _NEAREST, False
    while size < _FARTHEST and (not finite or _is_too_steep(w)):
        defined = _step_aside(w, size, warily=False) or _step_aside(w, size, warily=True)
        finite = defined and _differentiate(w)
        size *= 1e2
    copy(w.previous, w.z)
    return evaluate(w) and finite


@routine
def _load_row(w: Work, i: int) -> None:
    """Put a nonlinear row's derivatives in the matrix, rescaled if they have drifted from 1."""
    functions, rows, slack = w.functions, w.rows, w.slack + i
    offset, most, moving, terms = functions.start[1], 0.0, 0.0, 0.0
    for e in range(rows.start[i], rows.start[i + 1]):
        rows.value[e] = functions.jacobian[offset + e] * w.scale[rows.index[e]]
        moving = max(moving, 0.0 if _stays(w, rows.index[e]) else abs(rows.value[e]))
    for e in range(rows.start[i], rows.start[i + 1]):
        if abs(rows.value[e]) > _BIG_M * max(moving, w.least_scale[i]):
            rows.value[e] = 0.0  # its variable stays, and it would drown the others
        most = max(most, abs(rows.value[e]) / (_STEEP if _is_steep(w, rows.index[e]) else 1.0))
        terms += 0.0 if _stays(w, rows.index[e]) else abs(rows.value[e] * w.z[rows.index[e]])
    most = max(most, w.least_scale[i])
    if not w.phase_one and not 1 / 16 < most / w.scale[slack] < 16:
        w.scale[slack] = most
        bound_slack(w, i)
    w.tolerance[slack] = max(w.tolerance[slack], SPACING * terms / w.scale[slack])
    for e in range(rows.start[i], rows.start[i + 1]):
        rows.value[e] /= w.scale[slack]
        w.columns.value[functions.in_columns[e]] = rows.value[e]
    w.z[slack] = -functions.values[i + 1] / w.scale[slack]
    w.z[w.n + 2 * i] = w.z[w.n + 2 * i + 1] = 0.0
    w.rhs[i] = dot_line(rows, i, w.z) + w.z[slack]


@routine
def _load_objective(w: Work) -> None:
    """The objective, or in phase 1 the sum of the artificial variables."""
    functions, gradient = w.functions, w.origin_gradient
    clear(gradient)
    for j in range(w.n, w.slack):
        gradient[j] = 1.0 if w.phase_one else 0.0
        w.upper[j] = math.inf if w.phase_one else 0.0
    w.value = 0.0 if w.phase_one else functions.values[0]
    if not w.phase_one:
        for e in range(functions.start[1]):
            gradient[functions.column[e]] = functions.jacobian[e] * w.scale[functions.column[e]]


@routine
def loosen_dual_tolerance(w: Work) -> None:
    """Keep the dual tolerance above the rounding errors of the gradient and of the multipliers."""
    terms = 0.0
    for j in w.functions.nonlinear:
        terms = max(terms, abs(w.origin_gradient[j]))
        terms = max(terms, 0.0 if w.exacting else w.stiffness[j] * abs(w.z[j]))
    w.gradient_noise = NOISE * terms
    w.dual_tolerance = max(w.dual_tolerance, w.gradient_noise, MULTIPLIER_NOISE * largest(w.dual))


@routine
def _set_scales(w: Work) -> None:
    steepest = moving = 0.0
    for j in range(w.slack):
        slope = w.origin_gradient[j]
        if w.lower[j] < w.upper[j] and not w.singular[j]:
            steepest = max(steepest, abs(slope))
            if abs(w.z[j] - (w.lower[j] if slope > 0.0 else w.upper[j])) > w.tolerance[j]:
                moving = max(moving, abs(slope))
    if moving > 0.0:
        steepest = min(steepest, _PENALTY * moving)
    w.gradient_floor = max(w.gradient_floor, 1e-4 * min(steepest, 1.0))
    w.gradient_scale = max(steepest, w.gradient_floor) if w.gradient_floor > 0.0 else 1.0
    w.dual_tolerance = DUAL_TOLERANCE * w.gradient_scale * (EXACTING_SHARE if w.exacting else 1.0)


@routine
def linearise(w: Work) -> bool:
    """Make z the origin of the subproblem, after `evaluate`. Return False if that is undefined."""
    size = _NEAREST
    for j in w.functions.nonlinear:
        w.singular[j] = False
    while not (_differentiate(w) or _differentiate_beside(w)):
        _nudge(w, size)
        size *= 1e3
        if size > 1.0 or not evaluate(w):
            return False
    for i in range(w.k):
        _load_row(w, i)
    if w.k > 0:
        factorise(w)
    _load_objective(w)
    w.functions.hessian_known = w.functions.hessian_known and w.functions.quadratic
    copy(w.z, w.origin)
    _set_scales(w)
    return True


@routine
def _load_hessian(w: Work) -> None:
    functions, hessian = w.functions, w.hessian
    functions.inputs[w.n] = 0.0 if w.phase_one else 1.0
    for i in range(w.k):
        functions.inputs[w.n + 1 + i] = w.multipliers[i]
    if len(functions.secant.point):
        update_secant(w)
    else:
        execute(functions.hessian_program, functions.inputs, functions.hessian)
    for j in functions.nonlinear:
        stiffness = 0.0
        for e in range(hessian.start[j], hessian.start[j + 1]):
            value = functions.hessian[functions.hessian_source[e]]
            other = hessian.index[e]
            # Next to a singularity the curvature says nothing about a step of any useful length.
            usable = math.isfinite(value) and not (w.singular[j] or w.singular[other])
            value = value * w.scale[j] * w.scale[other] if usable else 0.0
            hessian.value[e], stiffness = value, max(stiffness, abs(value))
        w.stiffness[j] = stiffness
    w.hessian_scale = largest(w.stiffness)
    functions.hessian_known = True
    w.cholesky_valid = False


@routine
def set_curvature(w: Work) -> None:
    """Load the Lagrangian's Hessian at the point last evaluated, and damp it."""
    if not w.functions.hessian_known:
        _load_hessian(w)
    for j in w.functions.nonlinear:
        damping = w.proximity * w.gradient_scale / max(1.0, abs(w.origin[j]))
        if damping != w.damping[j]:
            w.damping[j], w.cholesky_valid = damping, False
    if w.wide or not w.cholesky_valid:
        free = 0
        for status in w.status:
            free += status in (SUPERBASIC, HELD)
        crowded = len(w.functions.nonlinear) >= len(w.superbasics)
        w.wide = crowded and free > len(w.superbasics)
        w.cholesky_valid = False
