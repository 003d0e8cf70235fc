"""The operators that choose between two smooth sides: abs, max, min and select."""

from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import MAYBE_NAN, Enclosure, flagged, inherited
from bbbx.operators._estimator import NONE, Box, Estimator, end, over_vertices, side_of
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import (
    EVERYTHING,
    INF,
    Interval,
    either_sign,
    hull,
    is_bounded,
    magnitude,
    negate,
)


@inlined
def _larger(a: float, b: float) -> float:
    if a == b == 0.0:  # +0 is the larger of the two zeros
        return a + b
    return a if a > b or a != a else b


@inlined
def _smaller(a: float, b: float) -> float:
    if a == b == 0.0:
        return -(-a - b)
    return a if a < b or a != a else b


@inlined
def _select(a: float, b: float, c: float) -> float:
    return b if a != 0.0 else c


OPERATORS = (
    Operator(Op.ABS, abs, primitive="abs", tame=True),
    Operator(Op.MAX, _larger, arity=2, primitive="max", commutative=True, tame=True),
    Operator(Op.MIN, _smaller, arity=2, primitive="min", commutative=True, tame=True),
    Operator(Op.SELECT, _select, arity=3, tame=True, absorbs_nan=True),
)


@routine
def enclose_select(condition: Enclosure, taken: Enclosure, otherwise: Enclosure) -> Enclosure:
    (low, high), flags = condition
    if not low <= 0.0 <= high:
        return taken
    if low == high and not flags & MAYBE_NAN:
        return otherwise
    return hull(taken[0], otherwise[0]), taken[1] | otherwise[1]


@routine
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    a, b = first[0], second[0]
    nan, minus = inherited(first, second)
    if op == Op.ABS:
        result, minus = magnitude(a), False
    elif op == Op.MAX:
        result = a[0] if a[0] > b[0] else b[0], a[1] if a[1] > b[1] else b[1]
    else:
        result = a[0] if a[0] < b[0] else b[0], a[1] if a[1] < b[1] else b[1]
    return flagged(result, nan, minus)


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """Not for a select, whose result decides which operand it binds: the sweep does that."""
    if op == Op.ABS:
        return either_sign(z, a), EVERYTHING
    if op == Op.MAX:
        return (z[0] if b[1] < z[0] else -INF, z[1]), (z[0] if a[1] < z[0] else -INF, z[1])
    return (z[0], z[1] if b[0] > z[1] else INF), (z[0], z[1] if a[0] > z[1] else INF)


@routine
def _estimate_select(facet: int, box: Box) -> Estimator:
    """For a condition that is 0 or 1: each branch with its big M, and the branches' bounds."""
    _, _, b, c = box
    side = side_of(facet)
    if facet >= 4:
        taken, otherwise = side * end(b, -side), side * end(c, -side)
        return side, otherwise - taken, 0.0, 0.0, otherwise
    is_decided = box[1][0] == box[1][1] == (1.0 if facet < 2 else 0.0)
    if facet < 2:
        slack = 0.0 if is_decided else side * (end(b, side) - end(c, -side))
        return side, -slack, -side, 0.0, -slack
    slack = 0.0 if is_decided else side * (end(c, side) - end(b, -side))
    return side, slack, 0.0, -side, 0.0


@routine
def estimate(op: int, facet: int, box: Box) -> Estimator:
    _, a, b, _ = box
    if op == Op.SELECT:
        return _estimate_select(facet, box)
    if facet >= 4:
        return NONE
    sign, first = -1.0 if op == Op.MIN else 1.0, facet < 2
    if side_of(facet) == sign:
        if op == Op.ABS:
            return 1.0, -1.0 if first else 1.0, 0.0, 0.0, 0.0
        return sign, -sign if first else 0.0, 0.0 if first else -sign, 0.0, 0.0
    if op == Op.ABS:
        return _over_magnitude(a) if first else NONE
    if op == Op.MIN:  # min(a, b) = −max(−a, −b)
        a, b = negate(a), negate(b)
    if a[0] >= b[1] or b[0] >= a[1]:
        larger = -sign, sign if a[0] >= b[1] else 0.0, 0.0 if a[0] >= b[1] else sign, 0.0, 0.0
        return larger if first else NONE
    corners = max(a[0], b[0]), max(a[1], b[0]), max(a[0], b[1]), max(a[1], b[1])
    k_z, k_a, k_b, _, least = over_vertices(first, a, b, corners)
    return sign * k_z, sign * k_a, sign * k_b, 0.0, least


@routine
def _over_magnitude(a: Interval) -> Estimator:
    if a[0] >= 0.0 or a[1] <= 0.0:
        return -1.0, 1.0 if a[0] >= 0.0 else -1.0, 0.0, 0.0, 0.0
    if not is_bounded(a):  # one side has a slope of 1 for ever
        return -1.0, 1.0 if a[1] > -a[0] else -1.0, 0.0, 0.0, 2 * max(a[0], -a[1])
    corners = -a[0], a[1], -a[0], a[1]
    return over_vertices(True, a, (0.0, 0.0), corners)
