"""The functions that rise in whole steps: sign, floor and rounding."""

import numpy as np

from bbbx.compiled._decorators import inlined, routine
from bbbx.operators._enclosure import Enclosure, flagged, inherited
from bbbx.operators._estimator import NONE, Box, Estimator, end, side_of
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import EVERYTHING, INF, Interval, add
from bbbx.operators._switch import switch


@inlined
def _sign(a: float) -> float:
    return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a


OPERATORS = (
    Operator(Op.SIGN, _sign, primitive="sign", tame=True, absorbs_nan=True),
    Operator(Op.FLOOR, np.floor, primitive="floor", tame=True),
    Operator(Op.RINT, np.rint, tame=True),
)

_value = switch(OPERATORS)


@routine
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    low, high = first[0]
    nan, minus = inherited(first, second)
    return flagged((_value(op, low, low, low), _value(op, high, high, high)), nan, minus)


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    if op == Op.SIGN:
        return (0.0 if z[0] > -1.0 else -INF, 0.0 if z[1] < 1.0 else INF), EVERYTHING
    tread = (0.0, 1.0) if op == Op.FLOOR else (-0.5, 0.5)
    return add((np.ceil(z[0]), np.floor(z[1])), tread), EVERYTHING


@routine
def estimate(op: int, facet: int, box: Box) -> Estimator:
    """The lines that touch the steps' corners."""
    side = side_of(facet)
    if facet >= 2:
        return NONE
    if op == Op.SIGN:
        reach = side * end(box[1], side)
        return (side, -2.0 * side / reach, 0.0, 0.0, -1.0) if reach > 0.0 else NONE
    return side, -side, 0.0, 0.0, -0.5 if op == Op.RINT else -1.0 if side > 0.0 else 0.0
