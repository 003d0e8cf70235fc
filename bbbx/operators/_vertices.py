"""Overestimators of a convex function of two operands, from its values at the box's corners."""

from bbbx.compiled._decorators import routine
from bbbx.operators._estimator import Estimator, intercept, lesser
from bbbx.operators._outward import INF, Interval


@routine
def over_vertices(
    lowest: bool, a: Interval, b: Interval, corners: tuple[float, float, float, float]
) -> Estimator:
    """The plane through the lowest corner, or the highest, and its two neighbours.

    In `corners`, a changes faster than b. The plane is raised to clear all four, so it holds for
    any convex function. For a submodular one, such as a maximum, the two are its concave envelope.
    """
    f00, f10, f01, f11 = corners
    k_a = (f10 - f00 if lowest else f11 - f01) / (a[1] - a[0]) if a[0] < a[1] else 0.0
    k_b = (f01 - f00 if lowest else f11 - f10) / (b[1] - b[0]) if b[0] < b[1] else 0.0
    least = INF
    for corner in range(4):
        here = intercept(-corners[corner], -k_a * a[corner % 2], -k_b * b[corner // 2])
        least = lesser(least, here)
    return -1.0, k_a, k_b, 0.0, least
