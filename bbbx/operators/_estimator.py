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
