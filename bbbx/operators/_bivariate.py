"""The library's functions of two arguments: atan2, and log(exp(a) + exp(b))."""

import math

import numpy as np

from bbbx.base._tolerances import LIBRARY_ERROR
from bbbx.compiled._decorators import routine
from bbbx.operators._enclosure import (
    Enclosure,
    flagged,
    inherited,
    library_value,
)
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import EMPTY, INF, RIGHT_ANGLE, Interval, add, hull, widen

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
