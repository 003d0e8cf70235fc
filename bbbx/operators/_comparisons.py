"""The comparisons <, ≤ and =. They give 1.0 or 0.0, and 0.0 if an operand is NaN."""

from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import Enclosure, inherited
from bbbx.operators._estimator import NONE, Box, Estimator
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import INF, Interval, sum_down


@inlined
def _less(a: float, b: float) -> float:
    return 1.0 if a < b else 0.0


@inlined
def _at_most(a: float, b: float) -> float:
    return 1.0 if a <= b else 0.0


@inlined
def _equal(a: float, b: float) -> float:
    return 1.0 if a == b else 0.0


OPERATORS = (
    Operator(Op.LT, _less, arity=2, primitive="lt", absorbs_nan=True),
    Operator(Op.LE, _at_most, arity=2, primitive="le", absorbs_nan=True),
    Operator(Op.EQ, _equal, arity=2, primitive="eq", commutative=True, absorbs_nan=True),
)


@routine
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    a, b = first[0], second[0]
    nan, _ = inherited(first, second)
    if a[0] > a[1] or b[0] > b[1]:
        return (0.0, 0.0), 0
    if op == Op.LT:
        always, sometimes = a[1] < b[0], a[0] < b[1]
    elif op == Op.LE:
        always, sometimes = a[1] <= b[0], a[0] <= b[1]
    else:
        always, sometimes = a[0] == b[1] and a[1] == b[0], a[0] <= b[1] and b[0] <= a[1]
    return (1.0 if always and not nan else 0.0, 1.0 if sometimes else 0.0), 0


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    if op == Op.EQ:
        return (b, a) if z[0] > 0.0 else (a, b)
    return ((-INF, b[1]), (a[0], INF)) if z[0] > 0.0 else ((b[0], INF), (-INF, a[1]))


@routine
def estimate(op: int, facet: int, box: Box) -> Estimator:
    """The big-M rows of z = 1 ⇒ a ≤ b, and of z = 0 ⇒ a ≥ b; for an equality, z = 1 ⇒ a ≥ b."""
    z, a, b, _ = box
    above, below = -sum_down(b[0], -a[1]), -sum_down(a[0], -b[1])
    if facet == 1 or (facet == 3 and op == Op.EQ):
        sign = 1.0 if facet == 1 else -1.0
        slack = 0.0 if z[0] > 0.0 else above if facet == 1 else below
        return -slack, -sign, sign, 0.0, -slack
    if facet == 0 and op != Op.EQ:
        return 0.0 if z[1] < 1.0 else below, 1.0, -1.0, 0.0, 0.0
    return NONE
