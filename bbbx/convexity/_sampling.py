"""Looking for evidence against a claim of convexity. Finding none proves nothing."""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import CLEARLY_INDEFINITE, DIAGONAL_NOISE, REFUTING_DEPTH, REFUTING_SHARE
from bbbx.convexity._matrices import is_semidefinite, summed
from bbbx.convexity._prover import Prover, Side, each_side
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES
from bbbx.operators._sides import CONCAVE, CONVEX

_POINTS, _NEIGHBOURS = 16, 10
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
    model = prover.model
    refuted = _cut_by_tangents(model, _points(model), _POINTS)
    if has_choices(model) or not prover.has_tape:
        for kink in _likely_kinks(model):
            refuted |= _cut_by_tangents(model, _around(model, kink), 1)
    return each_side(refuted & claimed)


def has_choices(model: Model) -> bool:
    """Whether the tape chooses between sides anywhere."""
    return bool(np.isin(model.evaluator.value_program.code[:, 0], CHOICES).any())


def _has_negative_eigenvalue(prover: Prover, function: int, sign: int) -> bool:
    if prover.has_few_quadratics or not prover.has_tape:
        negative = not is_semidefinite(prover.hessian(function, sign), CLEARLY_INDEFINITE)
        if not (negative and prover.has_tape):
            return negative
    if prover.follows_from_rules([(function, sign)]):
        return False
    found = prover.quadratic(prover.terms(function), sign)
    if found is None:
        return False
    hessian = found[0]
    noise = DIAGONAL_NOISE * hessian._replace(values=np.abs(hessian.values)).diagonal()
    return not is_semidefinite(hessian.plus_diagonal(noise), CLEARLY_INDEFINITE)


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


def _likely_kinks(model: Model) -> Floats:
    """Points with variables on bounds, at 0 or at whole numbers, where searches and kinks meet.

    Autodiff's slope there may be that of neither side, or that of the side outside the box.
    """
    inner = _points(model)[:2]
    lower, upper = (np.where(np.isfinite(b), b, inner[0]) for b in (model.lower, model.upper))
    special = np.array([lower, upper, np.zeros(model.size), *np.rint(inner)])
    # A variable that leaves a function undefined on its bound would hide all the others.
    chosen = np.random.default_rng(0).random(special.shape) < 0.5
    mixed = [np.where(half, special, inner[0]) for half in (chosen, ~chosen)]
    return np.unique(np.clip(np.vstack([special, *mixed]), model.lower, model.upper), axis=0)


def _around(model: Model, point: Floats) -> Floats:
    """A point, and then others ever nearer to it, where curvature no longer hides a wrong slope."""
    shares = np.random.default_rng(0).random((_NEIGHBOURS, model.size))
    moves = np.where(shares < 0.5, shares, 0.0) * np.geomspace(1.0, 1e-4, _NEIGHBOURS)[:, None]
    return np.clip(np.vstack([point, point + moves, point - moves]), model.lower, model.upper)


def _cut_by_tangents(model: Model, points: Floats, tangents: int) -> Ints:
    """For each function, the sides refuted by a tangent at a first point and a value at another."""
    evaluator = model.evaluator
    rows, columns = evaluator.jacobian_pattern
    count = len(evaluator.degree)
    values = np.array([evaluator.values(point) for point in points])
    slots = (np.arange(len(points))[:, None] * count + rows).ravel()
    at, refuted = points[:, columns], np.zeros(count, np.int64)

    def by_function(entries: Floats) -> Floats:
        return summed(slots, entries.ravel(), values.size).reshape(values.shape)

    with np.errstate(all="ignore"):
        for k, point in enumerate(points[:tangents]):
            slopes = evaluator.jacobian(point)
            above = values - values[k] - by_function(slopes * (at - at[k]))
            size = by_function(np.abs(slopes) * (np.abs(at) + np.abs(at[k])))
            noise = REFUTING_SHARE * (size + np.abs(values) + np.abs(values[k])) + REFUTING_DEPTH
            refuted |= CONVEX * (above < -noise).any(0) + CONCAVE * (above > noise).any(0)
    return refuted
