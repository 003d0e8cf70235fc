"""The library's functions of two arguments: atan2, and log(exp(a) + exp(b))."""

import math

import numpy as np

from bbbx.base._tolerances import LIBRARY_ERROR, TINY
from bbbx.compiled._decorators import routine
from bbbx.operators._enclosure import Enclosure, flagged, inherited, library_value
from bbbx.operators._estimator import NONE, Box, Estimator, intercept, over_vertices, side_of
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import EMPTY, INF, RIGHT_ANGLE, Interval, add, hull, magnitude, widen

OPERATORS = (
    Operator(Op.ATAN2, math.atan2, arity=2, primitive="atan2"),
    Operator(Op.LOGADDEXP, np.logaddexp, arity=2, commutative=True, tame=True),
)


@routine
def _angles(a: Interval, b: Interval) -> Interval:
    if b[0] <= 0.0 and a[0] <= 0.0 <= a[1]:
        return -2 * RIGHT_ANGLE, 2 * RIGHT_ANGLE
    result = EMPTY
    for corner in range(4):
        y, x = a[corner % 2], b[corner // 2]
        result = hull(result, library_value(y, math.atan2(y, x)))
    return add(result, (-LIBRARY_ERROR, LIBRARY_ERROR))


@routine
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    a, b = first[0], second[0]
    nan, minus = inherited(first, second)
    if op == Op.ATAN2:
        return flagged(_angles(a, b), nan, minus)
    low, high = np.logaddexp(a[0], b[0]), np.logaddexp(a[1], b[1])
    ends = hull(widen((low, low), LIBRARY_ERROR), widen((high, high), LIBRARY_ERROR))
    # It adds up to log 2 to the larger operand, so near zero its error is absolute.
    return flagged(add(ends, (-LIBRARY_ERROR, LIBRARY_ERROR)), nan, minus)


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    return (a, b) if op == Op.ATAN2 else ((-INF, z[1]), (-INF, z[1]))


@routine
def estimate(op: int, facet: int, box: Box, at_a: float, at_b: float) -> Estimator:
    _, a, b, _ = box
    if op == Op.ATAN2:
        return _estimate_angle(facet, box) if facet < 2 else NONE
    if facet == 0:
        # The conjugate: z ≥ p·a + q·b + the entropy of (p, q), for any shares p and q.
        p, q = 1.0 / (1.0 + math.exp(at_b - at_a)), 1.0 / (1.0 + math.exp(at_a - at_b))
        parts = p * math.log(p) if p else 0.0, q * math.log(q) if q else 0.0
        return 1.0, -p, -q, 0.0, intercept(0.0, parts[0], parts[1]) - LIBRARY_ERROR
    if facet != 1 and facet != 3:
        return NONE
    low = np.logaddexp(a[0], b[0]), np.logaddexp(a[1], b[0])
    high = np.logaddexp(a[0], b[1]), np.logaddexp(a[1], b[1])
    k_z, k_a, k_b, _, least = over_vertices(facet == 1, a, b, low + high)
    return k_z, k_a, k_b, 0.0, least - LIBRARY_ERROR


@routine
def _estimate_angle(facet: int, box: Box) -> Estimator:
    """The tangent plane at the centre, less what a curvature of 1/r² can do within the box."""
    _, a, b, _ = box
    if b[0] <= 0.0 and a[0] <= 0.0 <= a[1]:
        return NONE
    side, y, x = side_of(facet), (a[0] + a[1]) / 2, (b[0] + b[1]) / 2
    square = x * x + y * y
    if not TINY < square < INF:
        return NONE
    k_a, k_b = side * x / square, -side * y / square
    nearest = math.hypot(magnitude(a)[0], magnitude(b)[0])
    reach = math.hypot(max(a[1] - y, y - a[0]), max(b[1] - x, x - b[0]))
    bend = (1.0 + LIBRARY_ERROR) * (reach / nearest) ** 2 / 2
    return side, -k_a, -k_b, 0.0, intercept(side * math.atan2(y, x), k_a * y, k_b * x) - bend
