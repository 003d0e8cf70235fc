"""Tangents and secants of the smooth functions and of the powers with a constant exponent.

Each is made for sign·f, which is to be underestimated, and for the part of the range on which that
is convex. On the rest it is concave, so a line that is below it at the ends is below it there.
"""

import math
from dataclasses import replace

from bbbx.base._tolerances import TINY
from bbbx.compiled._decorators import routine
from bbbx.operators import _powers, _smooth
from bbbx.operators._estimator import NONE, Estimator, intercept, lesser
from bbbx.operators._outward import Interval, is_bounded
from bbbx.operators._switch import switch

_CURVES = (*_smooth.OPERATORS, *_powers.OPERATORS)
_value = switch(_CURVES)
_slope = switch([replace(curve, value=curve.slope) for curve in _CURVES if curve.slope])

_BISECTIONS = 24
_INSIDE = 1e-4  # the share of the range by which a tangent keeps off an infinite slope


@routine
def _height(op: int, exponent: float, sign: float, x: float) -> float:
    return sign * _value(op, x, exponent, exponent)


@routine
def _rise(op: int, exponent: float, sign: float, x: float) -> float:
    return sign * _slope(op, x, exponent, exponent)


@routine
def _passes_under(op: int, exponent: float, sign: float, x: float, end: float) -> bool:
    """Whether the tangent at x is below the curve at `end`."""
    there = _height(op, exponent, sign, x) + _rise(op, exponent, sign, x) * (end - x)
    return there <= _height(op, exponent, sign, end)


@routine
def _clear_of(op: int, exponent: float, sign: float, x: float, away: float, end: float) -> float:
    """The first point from x towards `away` whose tangent passes under the curve at `end`."""
    if _passes_under(op, exponent, sign, x, end):
        return x
    good = away if math.isfinite(away) else x - 64 * (end - x) - math.copysign(64.0, end - x)
    for _ in range(_BISECTIONS):
        middle = (good + x) / 2
        if _passes_under(op, exponent, sign, middle, end):
            good = middle
        else:
            x = middle
    return good


@routine
def _secant(op: int, exponent: float, sign: float, a: Interval) -> Estimator:
    left, right = _height(op, exponent, sign, a[0]), _height(op, exponent, sign, a[1])
    slope = (right - left) / (a[1] - a[0])
    least = lesser(intercept(left, slope * a[0], 0.0), intercept(right, slope * a[1], 0.0))
    return sign, -slope, 0.0, 0.0, least


@routine
def estimate(
    op: int, exponent: float, sign: float, a: Interval, convex: Interval, at: float
) -> Estimator:
    """The line that touches the convex envelope of sign·f over a, at `at`."""
    if not convex[0] < convex[1]:
        return _secant(op, exponent, sign, a) if is_bounded(a) else NONE
    x = min(max(at, convex[0]), convex[1])
    if not math.isfinite(_rise(op, exponent, sign, x)):
        width = convex[1] - convex[0] if is_bounded(convex) else max(1.0, abs(x))
        x += _INSIDE * (width if x - convex[0] <= convex[1] - x else -width)
    ends = (a[0], convex[0], convex[1], a[1]), (a[1], convex[1], convex[0], a[0])
    for outer, inflection, away, other in ends:
        if outer != inflection:
            if not math.isfinite(outer):
                return NONE
            x = _clear_of(op, exponent, sign, x, away, outer)
            if x == other and not _passes_under(op, exponent, sign, x, outer):
                return _secant(op, exponent, sign, a)
    slope = _rise(op, exponent, sign, x)
    if abs(slope) < TINY and abs(x) > 1.0:  # what it lost to underflow would add up far away
        return NONE
    least = intercept(_height(op, exponent, sign, x), slope * x, 0.0)
    for outer, inflection, _, _ in ends:
        if outer != inflection:
            least = lesser(least, intercept(_height(op, exponent, sign, outer), slope * outer, 0.0))
    return sign, -slope, 0.0, 0.0, least
