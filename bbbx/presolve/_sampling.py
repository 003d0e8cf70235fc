"""Looking for evidence against a claim of convexity. Finding none proves nothing."""

import numpy as np

from bbbx._arrays import Floats, Ints
from bbbx._model import Model
from bbbx.presolve._convexity import Prover, Side, each_side
from bbbx.presolve._matrices import is_semidefinite, summed
from bbbx.presolve._sides import CONCAVE, CONVEX

_POINTS = 16
#: A tangent plane must cut the function by this share of the numbers involved.
_CLEARLY = 1e-7
#: An eigenvalue must be negative by this many times the rounding error.
_CLEAR_ALLOWANCE = 1e6
#: The most quadratics whose eigenvalues are looked at, with a tape and without.
_MOST_EXPANSIONS, _MOST_HESSIANS = 200, 20


def contradicted_sides(prover: Prover, claimed: Ints) -> list[Side]:
    """The claimed sides that are clearly false."""
    degree = prover.model.evaluator.degree
    claimed = claimed * (degree > 1)
    most = _MOST_EXPANSIONS if prover.has_tape else _MOST_HESSIANS
    quadratics = each_side(claimed * (degree == 2))[:most]
    false = [side for side in quadratics if _has_negative_eigenvalue(prover, *side)]
    if false or len(quadratics) == len(each_side(claimed)):
        return false
    return each_side(_cut_by_tangents(prover.model) & claimed)


def _has_negative_eigenvalue(prover: Prover, function: int, sign: int) -> bool:
    if prover.has_few_quadratics or not prover.has_tape:
        negative = not is_semidefinite(prover.hessian(function, sign), _CLEAR_ALLOWANCE)
        if not (negative and prover.has_tape):
            return negative
    if prover.follows_from_rules([(function, sign)]):
        return False
    found = prover.quadratic(prover.terms(function), sign)
    if found is None:
        return False
    # Terms that cancel may leave a diagonal entry just under zero.
    hessian = found[0]
    noise = 1e-12 * hessian._replace(values=np.abs(hessian.values)).diagonal()
    return not is_semidefinite(hessian.plus_diagonal(noise), _CLEAR_ALLOWANCE)


def _points(model: Model) -> Floats:
    """Seeded points of the box. Each odd one differs from the one before in a few variables."""
    rng = np.random.default_rng(0)
    centre = np.clip(0.0, model.lower, model.upper)
    reach = np.repeat(np.geomspace(1.0, 1e3, _POINTS // 2), 2)[:, None] * (1.0 + np.abs(centre))
    lower, upper = np.maximum(model.lower, centre - reach), np.minimum(model.upper, centre + reach)
    points = lower + (upper - lower) * rng.random(lower.shape)
    kept = rng.random(points[1::2].shape) > 0.3
    points[1::2] = np.where(kept, points[::2], points[1::2])
    return np.clip(points, model.lower, model.upper)


def _cut_by_tangents(model: Model) -> Ints:
    """For each function, the sides refuted by a tangent at one point and a value at another."""
    evaluator, points = model.evaluator, _points(model)
    rows, columns = evaluator.jacobian_pattern
    count = len(evaluator.degree)
    values = np.array([evaluator.values(point) for point in points])
    slots = (np.arange(_POINTS)[:, None] * count + rows).ravel()
    at, refuted = points[:, columns], np.zeros(count, np.int64)

    def by_function(entries: Floats) -> Floats:
        return summed(slots, entries.ravel(), values.size).reshape(values.shape)

    with np.errstate(all="ignore"):
        for k, point in enumerate(points):
            slopes = evaluator.jacobian(point)
            above = values - values[k] - by_function(slopes * (at - at[k]))
            size = by_function(np.abs(slopes) * (np.abs(at) + np.abs(at[k])))
            noise = _CLEARLY * (size + np.abs(values) + np.abs(values[k])) + 1e-14
            refuted |= CONVEX * (above < -noise).any(0) + CONCAVE * (above > noise).any(0)
    return refuted
