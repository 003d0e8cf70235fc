"""Sums, products, quotients and powers of intervals, rounded outward.

An interval is a pair (low, high) that may hold ±inf as values. It holds both the exact result and
the one that floating point gives. A low end is never +inf and a high end never -inf, since an
infinity may stand for an overflow; low > high is the empty interval.
"""

import math
import sys

from bbbx.base._tolerances import LIBRARY_ERROR, TINY, ULP, UNDERFLOW
from bbbx.compiled._compensated import fused, sum_error
from bbbx.compiled._decorators import routine

Interval = tuple[float, float]

INF = math.inf
HUGE = sys.float_info.max
#: No less than π/2.
RIGHT_ANGLE = math.nextafter(math.pi / 2, INF)

EMPTY = (INF, -INF)
EVERYTHING = (-INF, INF)


@routine
def below(value: float, error: float) -> float:
    """A number under everything that is within a relative `error` of `value`."""
    value = HUGE if value > HUGE else value
    return value - (abs(value) * error + TINY)


@routine
def sum_down(a: float, b: float) -> float:
    total = a + b
    if sum_error(a, b) >= 0.0:  # so an exact sum stays exact
        return total
    return below(total, ULP)


@routine
def product_down(a: float, b: float) -> float:
    if a == 0.0 or b == 0.0:
        return 0.0
    product = a * b
    if abs(product) < UNDERFLOW:
        return 0.0 if (a > 0.0) == (b > 0.0) else -UNDERFLOW
    return product if fused(a, b, -product) >= 0.0 else below(product, ULP)


@routine
def quotient_down(a: float, b: float) -> float:
    """a / b for b ≥ 0."""
    if a == 0.0:
        return 0.0
    quotient = a / (b + 0.0)
    if abs(quotient) < UNDERFLOW:
        return 0.0 if a > 0.0 else -UNDERFLOW
    if abs(a) > UNDERFLOW and fused(-quotient, b, a) >= 0.0:
        return quotient
    return below(quotient, ULP)


@routine
def meet(a: Interval, b: Interval) -> Interval:
    low, high = a[0] if a[0] > b[0] else b[0], a[1] if a[1] < b[1] else b[1]
    return (low, high) if low <= high else EMPTY


@routine
def hull(a: Interval, b: Interval) -> Interval:
    return a[0] if a[0] < b[0] else b[0], a[1] if a[1] > b[1] else b[1]


@routine
def is_bounded(a: Interval) -> bool:
    """Whether an interval has a width that is finite and not zero."""
    return 0.0 < a[1] - a[0] < INF


@routine
def negate(a: Interval) -> Interval:
    return -a[1], -a[0]


@routine
def magnitude(a: Interval) -> Interval:
    if a[0] >= 0.0:
        return a
    return (-a[1], -a[0]) if a[1] <= 0.0 else (0.0, a[1] if a[1] > -a[0] else -a[0])


@routine
def add(a: Interval, b: Interval) -> Interval:
    return sum_down(a[0], b[0]), -sum_down(-a[1], -b[1])


@routine
def multiply(a: Interval, b: Interval) -> Interval:
    """The products, with 0·inf = 0: it is NaN, but zero times any number near it is zero."""
    if b[0] < 0.0:
        a, b = (negate(a), negate(b)) if b[1] <= 0.0 else (b, a)
    if b[0] < 0.0 and b[1] <= 0.0:
        a, b = negate(a), negate(b)
    if b[0] >= 0.0:
        low = product_down(a[0], b[0] if a[0] >= 0.0 else b[1])
        return low, -product_down(-a[1], b[1] if a[1] >= 0.0 else b[0])
    return hull(
        (product_down(a[0], b[1]), -product_down(-a[0], b[0])),
        (product_down(a[1], b[0]), -product_down(-a[1], b[1])),
    )


@routine
def divide(a: Interval, b: Interval) -> Interval:
    """a / b for b ≥ 0, where a zero is +0."""
    low = quotient_down(a[0], b[1] if a[0] >= 0.0 else b[0])
    return low, -quotient_down(-a[1], b[0] if a[1] >= 0.0 else b[1])


@routine
def _power_point(base: float, exponent: float) -> Interval:
    value = base**exponent
    if base == 1.0 or exponent == 0.0 or exponent == 1.0 or (base == 0.0 and exponent > 0.0):
        return below(value, ULP) if value == INF else value, value
    low = below(value, LIBRARY_ERROR)
    return low if low > 0.0 else 0.0, -below(-value, LIBRARY_ERROR)


@routine
def power(a: Interval, b: Interval) -> Interval:
    """a ** b for a ≥ 0. It is monotone in each operand, so its extremes are at the corners."""
    result = EMPTY
    for corner in range(2 if b[0] == b[1] else 4):
        base, exponent = a[corner % 2], b[corner // 2]
        result = hull(result, _power_point(abs(base), exponent))
    return result


@routine
def widen(z: Interval, error: float) -> Interval:
    return below(z[0], error), -below(-z[1], error)


@routine
def factor(z: Interval, known: Interval, sought: Interval) -> Interval:
    """The part of `sought` whose product with some number in `known` can be in z."""
    if z[0] <= 0.0 <= z[1] and known[0] <= 0.0 <= known[1]:
        return sought
    result = EMPTY
    for _ in range(2):
        if known[1] > 0.0:
            result = hull(result, meet(sought, divide(z, meet(known, (0.0, INF)))))
        z, known = negate(z), negate(known)
    return result


@routine
def either_sign(size: Interval, a: Interval) -> Interval:
    """The part of a whose magnitude is in `size`."""
    return hull(meet(a, size), meet(a, negate(size)))
