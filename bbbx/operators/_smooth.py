"""The smooth functions of one argument. To add one, give it an entry with the next free number.

Its value, range, inverse, curvature and estimators, and the ways from and to JAX, all follow from
the entry.
"""

import math
from dataclasses import dataclass

from bbbx.compiled._decorators import inlined
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import EVERYTHING, INF, RIGHT_ANGLE, Interval
from bbbx.operators._sides import CONCAVE, CONVEX, UNKNOWN


@dataclass(frozen=True, kw_only=True)
class Smooth(Operator):
    """A function that is monotone, unless it is `even` or has a `peak` or a `branch`."""

    #: Where it is not NaN, and the values that it takes there.
    domain: Interval = EVERYTHING
    image: Interval = EVERYTHING
    #: 1 if it rises and -1 if it falls; for an even function, right of zero. 0 for a wave.
    direction: int = 1
    #: Left and right of zero.
    curvature: tuple[int, int] = (UNKNOWN, UNKNOWN)
    #: The operator that undoes it; for an even function, right of zero.
    inverse: int | None = None
    even: bool = False
    #: It gives zero only by underflow, and never with a negative sign.
    positive: bool = False
    #: Where a wave has a maximum. A wave is a shifted sine: its period is 2π, and f'' = −f.
    peak: float | None = None
    #: For a function with poles at π/2 + kπ: its direction and curvature hold within ± this.
    branch: float | None = None


@inlined
def _logistic(a: float) -> float:
    return 1.0 / (1.0 + math.exp(-a))


_FROM_ZERO, _UNIT, _ANGLES = (0.0, INF), (-1.0, 1.0), (-RIGHT_ANGLE, RIGHT_ANGLE)
_BELL = 2 / math.sqrt(math.pi)
_CONVEX, _CONCAVE = (CONVEX, CONVEX), (CONCAVE, CONCAVE)
_CONVEX_THEN_CONCAVE, _CONCAVE_THEN_CONVEX = (CONVEX, CONCAVE), (CONCAVE, CONVEX)

OPERATORS = (
    Smooth(
        Op.SQRT,
        math.sqrt,
        primitive="sqrt",
        slope=inlined(lambda a: 0.5 / math.sqrt(a)),
        domain=_FROM_ZERO,
        image=_FROM_ZERO,
        curvature=_CONCAVE,
        inverse=Op.SQUARE,
    ),
    Smooth(
        Op.EXP,
        math.exp,
        primitive="exp",
        slope=math.exp,
        image=_FROM_ZERO,
        curvature=_CONVEX,
        inverse=Op.LOG,
        positive=True,
    ),
    Smooth(
        Op.LOG,
        math.log,
        primitive="log",
        slope=inlined(lambda a: 1.0 / a),
        domain=_FROM_ZERO,
        curvature=_CONCAVE,
        inverse=Op.EXP,
    ),
    Smooth(
        Op.LOG1P,
        math.log1p,
        primitive="log1p",
        slope=inlined(lambda a: 1.0 / (1.0 + a)),
        domain=(-1.0, INF),
        curvature=_CONCAVE,
        inverse=Op.EXPM1,
    ),
    Smooth(
        Op.EXPM1,
        math.expm1,
        primitive="expm1",
        slope=math.exp,
        image=(-1.0, INF),
        curvature=_CONVEX,
        inverse=Op.LOG1P,
    ),
    Smooth(
        Op.SIN,
        math.sin,
        primitive="sin",
        slope=math.cos,
        image=_UNIT,
        direction=0,
        peak=math.pi / 2,
        tame=True,
    ),
    Smooth(
        Op.COS,
        math.cos,
        primitive="cos",
        slope=inlined(lambda a: -math.sin(a)),
        image=_UNIT,
        direction=0,
        peak=0.0,
        tame=True,
    ),
    Smooth(
        Op.TAN,
        math.tan,
        primitive="tan",
        slope=inlined(lambda a: 1.0 / math.cos(a) ** 2),
        curvature=_CONCAVE_THEN_CONVEX,
        branch=1.57,
    ),
    Smooth(
        Op.ASIN,
        math.asin,
        primitive="asin",
        slope=inlined(lambda a: 1.0 / math.sqrt((1.0 - a) * (1.0 + a))),
        domain=_UNIT,
        image=_ANGLES,
        curvature=_CONCAVE_THEN_CONVEX,
    ),
    Smooth(
        Op.ACOS,
        math.acos,
        primitive="acos",
        slope=inlined(lambda a: -1.0 / math.sqrt((1.0 - a) * (1.0 + a))),
        domain=_UNIT,
        image=(0.0, 2 * RIGHT_ANGLE),
        direction=-1,
        curvature=_CONVEX_THEN_CONCAVE,
    ),
    Smooth(
        Op.ATAN,
        math.atan,
        primitive="atan",
        slope=inlined(lambda a: 1.0 / (1.0 + a * a)),
        image=_ANGLES,
        curvature=_CONVEX_THEN_CONCAVE,
        tame=True,
    ),
    Smooth(
        Op.SINH,
        math.sinh,
        primitive="sinh",
        slope=math.cosh,
        curvature=_CONCAVE_THEN_CONVEX,
        inverse=Op.ASINH,
    ),
    Smooth(
        Op.COSH,
        math.cosh,
        primitive="cosh",
        slope=math.sinh,
        image=(1.0, INF),
        curvature=_CONVEX,
        inverse=Op.ACOSH,
        even=True,
    ),
    Smooth(
        Op.TANH,
        math.tanh,
        primitive="tanh",
        slope=inlined(lambda a: 1.0 / math.cosh(a) ** 2),
        image=_UNIT,
        curvature=_CONVEX_THEN_CONCAVE,
        inverse=Op.ATANH,
        tame=True,
    ),
    Smooth(
        Op.ASINH,
        math.asinh,
        primitive="asinh",
        slope=inlined(lambda a: 1.0 / math.hypot(1.0, a)),
        curvature=_CONVEX_THEN_CONCAVE,
        inverse=Op.SINH,
    ),
    Smooth(
        Op.ACOSH,
        math.acosh,
        primitive="acosh",
        slope=inlined(lambda a: 1.0 / (math.sqrt(a - 1.0) * math.sqrt(a + 1.0))),
        domain=(1.0, INF),
        image=_FROM_ZERO,
        curvature=_CONCAVE,
    ),
    Smooth(
        Op.ATANH,
        math.atanh,
        primitive="atanh",
        slope=inlined(lambda a: 1.0 / ((1.0 - a) * (1.0 + a))),
        domain=_UNIT,
        curvature=_CONCAVE_THEN_CONVEX,
        inverse=Op.TANH,
    ),
    Smooth(
        Op.LOGISTIC,
        _logistic,
        primitive="logistic",
        slope=inlined(lambda a: 0.25 / math.cosh(a / 2) ** 2),
        image=(0.0, 1.0),
        curvature=_CONVEX_THEN_CONCAVE,
        positive=True,
        tame=True,
    ),
    Smooth(
        Op.ERF,
        math.erf,
        primitive="erf",
        slope=inlined(lambda a: _BELL * math.exp(-a * a)),
        image=_UNIT,
        curvature=_CONVEX_THEN_CONCAVE,
        tame=True,
    ),
    Smooth(
        Op.ERFC,
        math.erfc,
        primitive="erfc",
        slope=inlined(lambda a: -_BELL * math.exp(-a * a)),
        image=(0.0, 2.0),
        direction=-1,
        curvature=_CONCAVE_THEN_CONVEX,
    ),
)
