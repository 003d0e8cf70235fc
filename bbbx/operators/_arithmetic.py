"""Sums, differences, products, quotients and negation."""

import math
import operator

from bbbx.base._tolerances import TINY, ULP
from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, Enclosure, flagged, inherited, is_finite
from bbbx.operators._estimator import NONE, Box, Estimator, end, side_of
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import (
    EMPTY,
    EVERYTHING,
    INF,
    Interval,
    add,
    divide,
    factor,
    hull,
    meet,
    multiply,
    negate,
    widen,
)

OPERATORS = (
    Operator(Op.ADD, operator.add, arity=2, commutative=True, tame=True),
    Operator(Op.MUL, operator.mul, arity=2, commutative=True, tame=True),
    Operator(Op.SUB, operator.sub, arity=2, tame=True),
    Operator(Op.DIV, operator.truediv, arity=2),
    Operator(Op.NEG, operator.neg, tame=True),
)


@inlined
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    (a, a_flags), (b, b_flags) = first, second
    nan, minus = inherited(first, second)
    a_infinite, b_infinite = not is_finite(a), not is_finite(b)
    a_zero, b_zero = a[0] <= 0.0 <= a[1], b[0] <= 0.0 <= b[1]
    a_minus_zero, b_minus_zero = a_flags & MAYBE_MINUS_ZERO != 0, b_flags & MAYBE_MINUS_ZERO != 0
    if op == Op.ADD or op == Op.SUB:
        result = add(a, b if op == Op.ADD else negate(b))
        nan |= a_infinite and b_infinite
        minus = a_minus_zero and (b_minus_zero or op == Op.SUB)
    elif op == Op.MUL:
        result = multiply(a, b)
        nan |= (a_zero and b_infinite) or (b_zero and a_infinite)
    elif op == Op.NEG:
        result, minus = negate(a), True
    else:
        result = divide(a, meet(b, (0.0, INF))) if b[1] >= 0.0 else EMPTY
        if b[0] < 0.0 or b_minus_zero:
            result = hull(result, divide(negate(a), meet(negate(b), (0.0, INF))))
        nan |= (a_zero and b_zero) or (a_infinite and b_infinite)
    return flagged(result, nan, minus)


@inlined
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    if op == Op.NEG:
        return negate(z), EVERYTHING
    if op == Op.ADD or op == Op.SUB:
        # A sum cannot underflow, so an end at zero is exact.
        wide = widen(z, ULP)
        z = (0.0 if z[0] == 0.0 else wide[0], 0.0 if z[1] == 0.0 else wide[1])
        other = add(z, negate(a))
        return add(z, negate(b) if op == Op.ADD else b), other if op == Op.ADD else negate(other)
    z = widen(z, ULP)
    if op == Op.MUL:
        return factor(z, b, a), factor(z, a, b)
    if b[0] <= 0.0 <= b[1] and (z[0] == -INF or z[1] == INF):
        return a, factor(a, z, b)
    return multiply(z, b), factor(a, z, b)


@routine
def _mccormick(facet: int, a: Interval, b: Interval) -> Estimator:
    """side·(a − p)·(b − q) ≥ 0 for a corner (p, q) of the box."""
    side, towards = side_of(facet), -1.0 if facet < 2 else 1.0
    p, q = end(a, towards), end(b, side * towards)
    return side, -side * q, -side * p, 0.0, -side * p * q


@routine
def _under_quotient(a: Interval, at_a: float, at_b: float) -> Estimator:
    """A tangent of h²/b, where h is the secant of √a (Zamora and Grossmann)."""
    low, high = math.sqrt(a[0]), math.sqrt(a[1])
    k = (at_a + low * high) / ((low + high) * at_b)
    rise = 2 * k / (low + high)
    has_underflowed = k * k < TINY or abs(rise) < TINY
    return NONE if has_underflowed else (1.0, -rise, k * k, 0.0, rise * low * high)


@routine
def estimate(op: int, facet: int, box: Box, at_a: float, at_b: float) -> Estimator:
    """For products and quotients. The other operations are linear, and a relaxation opens them."""
    z, a, b, _ = box
    if op == Op.MUL and facet < 4:
        return _mccormick(facet, a, b)
    if op != Op.DIV or b[0] < 0.0 < b[1] or (b[0] <= 0.0 <= b[1] and not is_finite(z)):
        return NONE
    if facet >= 4:
        is_positive = facet == 4 and a[0] >= 0.0 and b[0] >= 0.0
        return _under_quotient(a, at_a, at_b) if is_positive else NONE
    # a = z·b. With b > 0, an overestimator of that product holds z up.
    k_a, k_z, k_b, _, least = _mccormick(facet ^ 1 if b[1] > 0.0 else facet, z, b)
    return k_z, k_a, k_b, 0.0, least
