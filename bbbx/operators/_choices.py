"""The operators that choose between two smooth sides: abs, max, min and select."""

from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import MAYBE_NAN, Enclosure, flagged, inherited
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import EVERYTHING, INF, Interval, either_sign, hull, magnitude


@inlined
def _larger(a: float, b: float) -> float:
    return a if a > b or a != a else b


@inlined
def _smaller(a: float, b: float) -> float:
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
