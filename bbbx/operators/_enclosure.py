"""What an operation can give while its operands range over intervals.

An interval holds the values other than NaN. Flags say what it cannot: a NaN vanishes in a
comparison or in an untaken branch, and the sign of a zero decides that of 1/0.
"""

from bbbx.base._tolerances import LIBRARY_ERROR
from bbbx.compiled._decorators import routine
from bbbx.operators._outward import INF, Interval, widen

MAYBE_NAN = 1
MAYBE_MINUS_ZERO = 2

#: An interval and its flags.
Enclosure = tuple[Interval, int]


@routine
def flagged(result: Interval, nan: bool, minus: bool) -> Enclosure:
    """`minus` says that a zero result may have a negative sign."""
    minus &= (result[0] <= 0.0) & (result[1] >= 0.0)
    return result, MAYBE_NAN * nan + MAYBE_MINUS_ZERO * minus


@routine
def is_finite(a: Interval) -> bool:
    """Whether an interval is neither empty nor unbounded."""
    return (a[0] > -INF) & (a[0] <= a[1]) & (a[1] < INF)


@routine
def inherited(first: Enclosure, second: Enclosure) -> tuple[bool, bool]:
    """Whether either operand may be NaN, and whether either may have a negative sign."""
    (a, a_flags), (b, b_flags) = first, second
    flags = a_flags | b_flags
    return flags & MAYBE_NAN != 0, a[0] < 0.0 or b[0] < 0.0 or flags & MAYBE_MINUS_ZERO != 0


@routine
def library_value(a: float, value: float) -> Interval:
    """Around a library function's value at a. Whole values at 0 and 1, as log(1), are exact."""
    if (a == 0.0 or a == 1.0) and (value == 0.0 or value == 1.0):
        return value, value
    return widen((value, value), LIBRARY_ERROR)
