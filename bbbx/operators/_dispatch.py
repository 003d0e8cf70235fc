"""The compiled value, range, inverse and estimators of any operation, each from its family."""

from bbbx.compiled._decorators import kernel, routine
from bbbx.operators import (
    _arithmetic,
    _bivariate,
    _choices,
    _comparisons,
    _envelopes,
    _powers,
    _smooth,
    _staircases,
    _univariate,
)
from bbbx.operators._catalogue import IS_COMPARISON, OPERATORS, mask_of
from bbbx.operators._enclosure import MAYBE_NAN, Enclosure
from bbbx.operators._estimator import NONE, Box, Estimator, side_of
from bbbx.operators._operator import Op
from bbbx.operators._outward import EMPTY, Interval
from bbbx.operators._switch import switch

_IS_ARITHMETIC = mask_of(_arithmetic.OPERATORS)
_IS_POWER = mask_of(_powers.OPERATORS)
_IS_SMOOTH = mask_of(_smooth.OPERATORS)
IS_CURVE = _IS_POWER | _IS_SMOOTH
_IS_CHOICE = mask_of(_choices.OPERATORS)
_IS_STAIRCASE = mask_of(_staircases.OPERATORS)

_value = switch(OPERATORS)


@routine
def apply(op: int, a: float, b: float, c: float) -> float:
    """The value of one operation."""
    return _value(op, a, b, c)


@kernel
def enclose_operation(op: int, first: Enclosure, second: Enclosure, third: Enclosure) -> Enclosure:
    """What one operation can give."""
    a, b = first[0], second[0]
    if op == Op.SELECT:
        return _choices.enclose_select(first, second, third)
    if IS_COMPARISON[op]:
        return _comparisons.enclose(op, first, second)
    if a[0] > a[1] or b[0] > b[1]:  # an operand is always NaN
        return (1.0, 1.0) if op == Op.POW else EMPTY, MAYBE_NAN
    if _IS_ARITHMETIC[op]:
        return _arithmetic.enclose(op, first, second)
    if _IS_POWER[op]:
        return _powers.enclose(op, first, second)
    if _IS_SMOOTH[op]:
        return _univariate.enclose(op, first, second)
    if _IS_CHOICE[op]:
        return _choices.enclose(op, first, second)
    if _IS_STAIRCASE[op]:
        return _staircases.enclose(op, first, second)
    return _bivariate.enclose(op, first, second)


@routine
def binds_operands(op: int, z: Interval, a: Interval, b: Interval, nan: tuple[int, int]) -> bool:
    """Whether a result in z shows that the operands are numbers, and can narrow them."""
    if op == Op.POW:
        if b[0] == b[1]:
            return b[0] != 0.0 and not nan[1]
        return a[0] == a[1] and 0.0 < a[0] != 1.0 and not nan[0]
    if IS_COMPARISON[op]:
        return z[0] > 0.0 or (z[1] < 1.0 and not nan[0] | nan[1])
    return True


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """Where the operands are, given that they are numbers and the result is in z."""
    if _IS_ARITHMETIC[op]:
        return _arithmetic.operands(op, z, a, b)
    if _IS_POWER[op]:
        return _powers.operands(op, z, a, b)
    if _IS_SMOOTH[op]:
        return _univariate.operands(op, z, a, b)
    if _IS_CHOICE[op]:
        return _choices.operands(op, z, a, b)
    if _IS_STAIRCASE[op]:
        return _staircases.operands(op, z, a, b)
    if IS_COMPARISON[op]:
        return _comparisons.operands(op, z, a, b)
    return _bivariate.operands(op, z, a, b)


@routine
def convex_part(op: int, sign: float, box: Box) -> tuple[bool, Interval]:
    """The part of a on which sign·f is convex, if a curve is concave on the rest; or else False."""
    if _IS_POWER[op]:
        return _powers.convex_part(op, sign, box[0], box[1], box[2])
    return _univariate.convex_part(op, sign, box[1])


@kernel
def estimate(op: int, facet: int, box: Box, at_a: float, at_b: float) -> Estimator:
    """One estimator of an operation whose operands are numbers. A tangent touches at `at`."""
    if _IS_ARITHMETIC[op]:
        return _arithmetic.estimate(op, facet, box, at_a, at_b)
    if IS_CURVE[op]:
        if facet >= 2:
            return NONE
        is_known, convex = convex_part(op, side_of(facet), box)
        if not is_known:
            return NONE
        return _envelopes.estimate(op, box[2][0], side_of(facet), box[1], convex, at_a)
    if _IS_CHOICE[op]:
        return _choices.estimate(op, facet, box)
    if _IS_STAIRCASE[op]:
        return _staircases.estimate(op, facet, box)
    if IS_COMPARISON[op]:
        return _comparisons.estimate(op, facet, box)
    return _bivariate.estimate(op, facet, box, at_a, at_b)
