"""What a point and multipliers say about P(S)."""

import math

import numpy as np

from bbbx.adapter._tolerances import DISTANT_BOUND, FLAT_SLOPE
from bbbx.base._arrays import Floats, Pattern
from bbbx.model._model import Model
from bbbx.plugins._protocols import Request


def lagrangian_bound(
    model: Model, request: Request, x: Floats, multipliers: Floats, objective_weight: float = 1.0
) -> float:
    """L(x, λ) + min over the box of ∇L(x, λ)·(y − x): a lower bound on a convex P(S) (§I.7.B).

    With `objective_weight=0`, a positive value shows that P(S) is infeasible. The result is −inf
    where the arguments prove nothing. A slope of about 1e-9 toward a very distant bound counts as
    zero, so this is for checking answers: the search makes its own proofs.
    """
    used = multipliers != 0
    sides = np.where(multipliers > 0, model.row_upper, model.row_lower)
    with np.errstate(all="ignore"):
        value = multipliers[used] @ (model.constraints(x) - sides)[used]
        jacobian, pattern = model.jacobian(x), model.jacobian_pattern
        slope = transposed_product(pattern, jacobian, multipliers, model.size)
        terms = transposed_product(pattern, np.abs(jacobian), np.abs(multipliers), model.size)
        if objective_weight:
            value += objective_weight * model.objective(x)
            slope += objective_weight * model.gradient(x)
        reach = np.where(slope > 0, request.lower, request.upper) - x
        far = np.abs(reach) > DISTANT_BOUND * np.maximum(np.abs(x), 1.0)
        flat = far & (np.abs(slope) <= FLAT_SLOPE * np.maximum(terms, 1.0))
        moves = ~flat & (reach != 0)
        bound = float(value + slope[moves] @ reach[moves])
    return bound if math.isfinite(bound) else -math.inf


def transposed_product(pattern: Pattern, entries: Floats, weights: Floats, size: int) -> Floats:
    """Jᵀ·weights. A row of weight zero adds nothing, even where its entries are not finite."""
    factors = weights[pattern.rows]
    products = factors * np.where(factors != 0, entries, 0.0)
    return np.bincount(pattern.columns, products, size).astype(np.float64, copy=False)


def excess(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value lies outside its bounds: infinitely far if it is not finite."""
    defined = np.isfinite(values)
    values = np.where(defined, values, 0.0)
    return np.where(defined, np.maximum(np.maximum(lower - values, values - upper), 0.0), np.inf)


def violation(model: Model, x: Floats) -> float:
    """The most by which x violates a row."""
    return float(excess(model.constraints(x), model.row_lower, model.row_upper).max(initial=0.0))
