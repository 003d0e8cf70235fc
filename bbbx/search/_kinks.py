"""Bound a convex node whose minimum lies at a kink, where no single tangent plane is level.

Each tangent plane of L lies below it, and so does any convex combination of them. Planes from
points around the kink are mixed until their slopes cancel.
"""

import math

import numpy as np

from bbbx._arrays import Floats
from bbbx.search._relaxation import Question

_MOST_VARIABLES = 200
_PLANES = 40
_RADIUS = 1e-8
_LEVEL = 1e-13  # a slope this small beside those that were mixed is their rounding error


def _shortest_mixture(slopes: Floats, normals: Floats) -> Floats:
    """Weights, summing to 1 on the slopes, under which slopes and the box's normals best cancel."""
    from scipy.optimize import nnls

    columns = np.vstack([slopes, normals])
    is_slope = (np.arange(len(columns)) < len(slopes)).astype(float)
    target = np.append(np.zeros(columns.shape[1]), 1.0)
    weights = nnls(np.vstack([columns.T, is_slope]), target, maxiter=100 * len(columns))[0]
    return weights / (weights @ is_slope)


def bound_at_kink(question: Question, x: Floats, multipliers: Floats) -> float:
    lower, upper = question.lower, question.upper
    free = np.flatnonzero(lower < upper)
    if not 0 < len(free) <= _MOST_VARIABLES:
        return -math.inf
    x, random = x.clip(lower, upper), np.random.default_rng(0)
    reach, axes = _RADIUS * np.maximum(1.0, np.abs(x[free])), np.eye(len(free))
    normals = np.vstack([-axes[(x - lower)[free] <= reach], axes[(upper - x)[free] <= reach]])
    slopes, towards = np.empty((0, len(free))), np.zeros(len(free))
    heights: list[float] = []
    for _ in range(_PLANES):
        point = x.copy()
        point[free] = (x[free] + reach * towards).clip(lower[free], upper[free])
        tangent = question.certifier.plane(point, multipliers, point, point, False)
        height = tangent.least + float(tangent.slope[free] @ (x - point)[free])
        if not math.isfinite(height):
            towards = random.normal(size=len(free))
            continue
        slopes, heights = np.vstack([slopes, tangent.slope[free]]), [*heights, height]
        weights = _shortest_mixture(slopes, normals)
        left = weights @ np.vstack([slopes, normals])
        if np.abs(left).max() <= _LEVEL * np.abs(slopes).max():
            break
        towards = -left / np.abs(left).max()
    if not heights:
        return -math.inf
    slope = weights[: len(slopes)] @ slopes
    steep = np.abs(slope) > _LEVEL * np.abs(slopes).max()
    move = np.where(slope > 0, lower[free], upper[free]) - x[free]
    bound = float(weights[: len(slopes)] @ heights + slope[steep] @ move[steep])
    return bound if bound < math.inf else -math.inf
