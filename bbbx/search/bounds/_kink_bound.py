"""Bound a convex node whose minimum lies at a kink, where no single tangent plane is level.

Each tangent plane of L lies below it, and so does any convex combination of them. Planes from
points around the kink are mixed until their slopes cancel.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import ULP
from bbbx.search.bounds._certificate import Tangent, descent
from bbbx.search.bounds._node_solver import NodeProblem

# These guide the choice of the planes. Whichever are chosen, their bound holds.
_MOST_VARIABLES = 200
_PLANES = 40
_RADIUS = 1e-8  # of the points, as a share of each variable's size


def _shortest_mixture(slopes: Floats, normals: Floats) -> Floats:
    """Weights, summing to 1 on the slopes, under which slopes and the box's normals best cancel."""
    from scipy.optimize import nnls

    columns = np.vstack([slopes, normals])
    is_slope = (np.arange(len(columns)) < len(slopes)).astype(float)
    system, target = np.vstack([columns.T, is_slope]), np.append(np.zeros(columns.shape[1]), 1.0)
    weights = nnls(system, target, maxiter=100 * len(columns))[0]
    used = weights > 0.0
    weights[used] += np.linalg.lstsq(system[:, used], target - system @ weights)[0]
    weights = np.maximum(weights, 0.0)
    return weights / (weights @ is_slope)


def bound_at_kink(problem: NodeProblem, x: Floats, multipliers: Floats, cutoff: float) -> float:
    lower, upper = problem.lower, problem.upper
    free = np.flatnonzero(lower < upper)
    if not 0 < len(free) <= _MOST_VARIABLES or not problem.certifier.bounds_objective:
        return -math.inf
    x, random = x.clip(lower, upper), np.random.default_rng(0)
    sizes = np.maximum(1.0, np.abs(x))
    reach, axes = _RADIUS * np.minimum(sizes, upper - lower)[free], np.eye(len(free))
    reach = np.maximum(reach, 8 * np.spacing(np.abs(x[free])))
    normals = np.vstack([-axes[(x - lower)[free] <= reach], axes[(upper - x)[free] <= reach]])
    towards, left, bound = np.zeros(len(free)), np.zeros(len(free)), -math.inf
    tangents: list[Tangent] = []
    for _ in range(_PLANES):
        point = x.copy()
        point[free] = (x[free] + reach * towards).clip(lower[free], upper[free])
        tangent = problem.certifier.tangent(point, multipliers, is_farkas=False)
        if not math.isfinite(tangent.height + tangent.slope[free].sum()):
            towards = random.normal(size=len(free))
            continue
        tangents.append(tangent)
        units = np.max([tangent.terms[free] for tangent in tangents], axis=0)
        slopes = np.array([tangent.slope[free] for tangent in tangents]) / np.where(units, units, 1)
        weights = _shortest_mixture(slopes, normals)
        bound = max(bound, _bound_of(tangents, weights[: len(tangents)], x, problem))
        before, left = left, weights @ np.vstack([slopes, normals])
        if bound >= cutoff or not left.any() or np.array_equal(left, before):
            break
        towards = -left / np.abs(left).max()
    return bound


def _bound_of(tangents: list[Tangent], weights: Floats, x: Floats, problem: NodeProblem) -> float:
    """The minimum over the box of a mixture of planes."""
    free = problem.lower < problem.upper
    slopes = np.array([tangent.slope[free] for tangent in tangents])
    terms = np.array([tangent.terms[free] for tangent in tangents])
    offsets = np.array([(x - tangent.point)[free] for tangent in tangents])
    heights = np.array([tangent.height for tangent in tangents]) + (slopes * offsets).sum(axis=1)
    box = problem.lower[free], problem.upper[free]
    fall = descent(weights @ slopes, weights @ terms, x[free], *box)
    bound = float(weights @ heights - len(weights) * ULP * (weights @ np.abs(heights)) + fall)
    return bound if bound < math.inf else -math.inf
