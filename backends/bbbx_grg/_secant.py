"""A quasi-Newton matrix in place of the Hessian: BFGS with Powell's damping.

It is in the model's units, and passes from one warm solve to the next.
"""

import math

from bbbx.kernels import routine
from bbbx_grg._state import Work
from bbbx_grg._vectors import clear, copy

_LEAST_CURVATURE = 0.2  # along a step, as a share of what the matrix had there
_SHORTEST_STEP = 1e-9  # scaled; over a shorter one the slopes differ mostly by rounding


@routine
def _differences(w: Work) -> float:
    """Find the step, and the change in the Lagrangian's gradient. Return the step's size."""
    functions, secant, longest = w.functions, w.functions.secant, 0.0
    clear(secant.change)
    for i in range(w.k + 1):
        for e in range(functions.start[i], functions.start[i + 1]):
            rise = functions.jacobian[e] - secant.jacobian[e]
            secant.change[functions.column[e]] += functions.inputs[w.n + i] * rise
    for j in functions.nonlinear:
        secant.step[j] = functions.inputs[j] - secant.point[j]
        longest = max(longest, abs(secant.step[j]) / w.scale[j])
        if w.singular[j]:
            return 0.0
    return longest


@routine
def _start(w: Work) -> None:
    """A multiple of the scaled identity, as curved as the first step was."""
    functions, secant = w.functions, w.functions.secant
    steps = changes = 0.0
    for j in functions.nonlinear:
        steps += (secant.step[j] / w.scale[j]) ** 2
        changes += (secant.change[j] * w.scale[j]) ** 2 if secant.step[j] != 0.0 else 0.0
    for a, j in enumerate(functions.nonlinear):
        diagonal = a * (len(functions.nonlinear) + 1)
        functions.hessian[diagonal] = math.sqrt(changes / steps) / w.scale[j] ** 2


@routine
def _update(w: Work) -> None:
    secant, matrix, variables = w.functions.secant, w.functions.hessian, w.functions.nonlinear
    count, expected, found = len(variables), 0.0, 0.0
    for a, j in enumerate(variables):
        product = 0.0
        for b, other in enumerate(variables):
            product += matrix[a * count + b] * secant.step[other]
        secant.product[j] = product
        expected += secant.step[j] * product
        found += secant.step[j] * secant.change[j]
    if not (0.0 < expected < math.inf and math.isfinite(found)):
        clear(matrix)
        return
    if found < _LEAST_CURVATURE * expected:
        share = (1.0 - _LEAST_CURVATURE) * expected / (expected - found)
        for j in variables:
            secant.change[j] = share * secant.change[j] + (1.0 - share) * secant.product[j]
        found = _LEAST_CURVATURE * expected
    for a, j in enumerate(variables):
        for b, other in enumerate(variables):
            gained = secant.change[j] * secant.change[other] / found
            matrix[a * count + b] += gained - secant.product[j] * secant.product[other] / expected


@routine
def update_secant(w: Work) -> None:
    """Bring `functions.hessian` up to the point last evaluated. All zeros mean a fresh start."""
    functions, secant = w.functions, w.functions.secant
    if secant.phase_one != w.phase_one:
        clear(functions.hessian)
    elif w.majors > 0 and _differences(w) > _SHORTEST_STEP:
        if functions.hessian[0] == 0.0:
            _start(w)
        _update(w)
    secant.phase_one = w.phase_one
    copy(functions.inputs[: w.n], secant.point)
    copy(functions.jacobian, secant.jacobian)
