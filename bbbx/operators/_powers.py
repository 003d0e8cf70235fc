"""Squares and general powers. The square root is among the smooth functions."""

import operator
from typing import Any

import numpy as np

from bbbx.base._tolerances import LIBRARY_ERROR, ULP, UNDERFLOW
from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN, Enclosure, flagged, inherited
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import (
    EMPTY,
    EVERYTHING,
    HUGE,
    INF,
    Interval,
    either_sign,
    factor,
    hull,
    magnitude,
    meet,
    multiply,
    negate,
    power,
    widen,
)
from bbbx.operators._univariate import monotone

# As plain integers, for which `monotone` is compiled anyway.
_SQRT: Any = np.int64(Op.SQRT)
_LOG: Any = np.int64(Op.LOG)


@inlined
def _square(a: float) -> float:
    return a * a


@inlined
def _slope_of_power(a: float, b: float) -> float:
    """b − 1 would round, and the power magnify that."""
    return b * (a**b / a) if abs(a**b) > UNDERFLOW else b * a ** (b - 1.0)


OPERATORS = (
    Operator(Op.SQUARE, _square, primitive="square", slope=inlined(lambda a: 2.0 * a), tame=True),
    Operator(Op.POW, operator.pow, arity=2, slope=_slope_of_power, absorbs_nan=True),
)


@routine
def _any_power(a: Interval, b: Interval, minus_zero: bool) -> Interval:
    """a ** b. A negative base needs a whole exponent, whose parity gives the sign."""
    result = power(meet(a, (0.0, INF)), b) if a[1] >= 0.0 else EMPTY
    if a[0] < 0.0 or (a[0] == 0.0 and minus_zero):
        mirrored = power(meet(negate(a), (0.0, INF)), b)
        if b[0] != b[1]:
            return hull(result, (-mirrored[1], mirrored[1]))
        if b[0] == np.floor(b[0]):
            return hull(result, mirrored if b[0] / 2 == np.floor(b[0] / 2) else negate(mirrored))
        if a[0] == -INF:
            return hull(result, (HUGE, INF) if b[0] > 0.0 else (0.0, 0.0))
    return result


@inlined
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    (a, a_flags), (b, b_flags) = first, second
    nan, _ = inherited(first, second)
    if op == Op.SQUARE:
        result, minus = multiply(magnitude(a), magnitude(a)), False
    else:
        minus_zero = a_flags & MAYBE_MINUS_ZERO != 0
        result, minus = _any_power(a, b, minus_zero), a[0] < 0.0 or minus_zero
        if nan and (b[0] <= 0.0 <= b[1] or b_flags & MAYBE_NAN):  # NaN ** 0 and 1 ** NaN are 1
            result = hull(result, (1.0, 1.0))
        nan |= a[0] < 0.0 and not (b[0] == b[1] and b[0] == np.floor(b[0]))
    return flagged(result, nan, minus)


@routine
def _root(z: Interval, exponent: float) -> Interval:
    """The numbers from zero up whose power is in z."""
    z = meet(z, (0.0, INF))
    return power(z, widen((1.0 / exponent, 1.0 / exponent), ULP)) if z[0] <= z[1] else EMPTY


@routine
def _base(z: Interval, exponent: float, a: Interval) -> Interval:
    """The part of a whose power is in z."""
    if exponent != np.floor(exponent):
        # (-inf) ** exponent is a number: 0 or inf.
        overflowed = a[0] == -INF and (z[1] == INF if exponent > 0.0 else z[0] <= 0.0)
        return a if overflowed else _root(z, exponent)
    mirrored = z if exponent / 2 == np.floor(exponent / 2) else negate(z)
    return hull(meet(a, _root(z, exponent)), meet(a, negate(_root(mirrored, exponent))))


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    z = widen(z, LIBRARY_ERROR)
    if op == Op.SQUARE:
        return either_sign(monotone(_SQRT, z), a), EVERYTHING
    if b[0] == b[1]:
        return _base(z, b[0], a), b
    return a, factor(monotone(_LOG, z), monotone(_LOG, a), b)


@routine
def convex_part(
    op: int, sign: float, z: Interval, a: Interval, b: Interval
) -> tuple[bool, Interval]:
    """The part of a on which sign·f is convex, if it is concave on the rest; or else False."""
    exponent = 2.0 if op == Op.SQUARE else b[0]
    is_integral, is_even = exponent == np.floor(exponent), exponent / 2 == np.floor(exponent / 2)
    if (op == Op.POW and b[0] != b[1]) or (a[0] < 0.0 and not is_integral):
        return False, EMPTY
    if exponent < 0.0 and a[0] <= 0.0 <= a[1]:
        # At the pole, the sign of the zero may give the infinity of the other branch.
        on_one_branch = is_even or not is_integral or (z[0] > -INF if a[0] == 0.0 else z[1] < INF)
        if a[0] < 0.0 < a[1] or not on_one_branch:
            return False, EMPTY
    on_the_right = (sign > 0.0) != (0.0 < exponent < 1.0)
    on_the_left = on_the_right == is_even
    return True, meet(a, (-INF if on_the_left else 0.0, INF if on_the_right else 0.0))
