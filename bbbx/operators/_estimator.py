"""Linear estimators: inequalities that an operation's result and operands meet throughout a box.

An operation has up to `FACETS` of them. The even ones hold the result z up, and the odd ones hold
it down. Each is exact for coefficients within `COEFFICIENT_ERROR` of its own, which is what the
bound of a linear relaxation allows for.
"""

from bbbx.base._tolerances import COMPOSED_LIBRARY_ERROR
from bbbx.compiled._decorators import routine
from bbbx.operators._outward import INF, Interval

FACETS = 6

#: (k_z, k_a, k_b, k_c, least) for k_z·z + k_a·a + k_b·b + k_c·c ≥ least.
Estimator = tuple[float, float, float, float, float]
#: The ranges of z, a, b and c.
Box = tuple[Interval, Interval, Interval, Interval]

#: It says nothing. Nor does any other with a number that is not finite.
NONE = (0.0, 0.0, 0.0, 0.0, -INF)


@routine
def side_of(facet: int) -> float:
    """1 for a facet that is an underestimator, and −1 for an overestimator."""
    return -1.0 if facet % 2 else 1.0


@routine
def end(a: Interval, direction: float) -> float:
    """The high end for a positive direction, and otherwise the low one."""
    return a[1] if direction > 0.0 else a[0]


@routine
def intercept(value: float, first: float, second: float) -> float:
    """A number under value − first − second, where the value may come from the library."""
    return value - first - second - COMPOSED_LIBRARY_ERROR * (abs(value) + abs(first) + abs(second))


@routine
def lesser(a: float, b: float) -> float:
    """The minimum, or NaN if either is."""
    return a if a < b or a != a else b


@routine
def over_vertices(
    lowest: bool, a: Interval, b: Interval, corners: tuple[float, float, float, float]
) -> Estimator:
    """An overestimator: the plane through a box's lowest or highest corner and its neighbours.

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
