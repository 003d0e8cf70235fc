"""How a tape's functions behave far out along a ray, origin + t·direction as t → ∞.

A register that is affine in t is followed exactly. Of any other, an order of growth is kept, with
an interval that in the end holds the register's value divided by that order.
"""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import DEPENDENT, FINITE_INFINITY, LIBRARY_ERROR
from bbbx.operators._dispatch import enclose_operation
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute

#: The powers of t, of log t, of log log t and of log log log t. Tuples compare as the orders do.
Order = tuple[float, ...]
_BOUNDED: Order = (0.0, 0.0, 0.0, 0.0)
_LINEAR: Order = (1.0, 0.0, 0.0, 0.0)
_SMALL = 1 / FINITE_INFINITY
_POWER_BELOW_EXP = 16.0  # exp(v) outgrows any power of v


class Asymptote(NamedTuple):
    order: Order
    low: float
    high: float
    #: Of a value that is affine in t: its slope, and the sum of the sizes of that slope's terms.
    affine: tuple[float, float] | None = None

    @property
    def is_constant(self) -> bool:
        return self.affine is not None and self.affine[0] == 0.0

    @property
    def sign(self) -> int:
        """1 or −1 if the value keeps that sign and keeps up with its order. Otherwise 0."""
        return int(self.low > 0.0) - int(self.high < 0.0)

    @property
    def runs_to(self) -> int:
        """1 if the value tends to +∞, −1 if it tends to −∞, and 0 if neither is known."""
        return self.sign if self.order > _BOUNDED else 0

    def range(self) -> tuple[float, float]:
        """An interval that the value stays in from some t on."""
        if self.order == _BOUNDED:
            return self.low, self.high
        return _far_end(self.low, self.order), -_far_end(-self.high, self.order)


def _far_end(low: float, order: Order) -> float:
    if low == 0.0 or low == -math.inf:
        return low
    if order > _BOUNDED:
        return FINITE_INFINITY if low > 0.0 else -math.inf
    return 0.0 if low > 0.0 else -_SMALL


def line(value: float, slope: float, terms: float) -> Asymptote | None:
    """A slope that its terms cancel to their last bits is 0, as it is in the proof of a bound."""
    if not math.isfinite(value + terms):
        return None
    if abs(slope) <= (error := DEPENDENT * terms):
        return Asymptote(_BOUNDED, value, value, (0.0, 0.0))
    return Asymptote(_LINEAR, slope - error, slope + error, (slope, terms))


def asymptotes(program: Program, origin: Floats, direction: Floats) -> list[Asymptote | None]:
    """One for each output, or None where it may be undefined."""
    execute(program, origin, np.empty(len(program.outputs)))
    values = program.registers.tolist()
    slopes = [*direction.tolist(), *[0.0] * (program.first - program.inputs)]
    found = [line(value, slope, abs(slope)) for value, slope in zip(values, slopes, strict=False)]
    for value, (op, *operands) in zip(values[program.first :], program.code.tolist(), strict=True):
        a, b, c = (found[operand] for operand in operands)
        if op == Op.SELECT and a and (a.sign or a.range() == (0.0, 0.0)):
            chosen = b if a.sign else c
            found.append(chosen if a.is_constant else chosen and chosen._replace(affine=None))
        else:
            found.append(a and b and c and (_affine(op, a, b, c, value) or _growth(op, a, b, c)))
    return [found[output] for output in program.outputs.tolist()]


def _affine(op: int, a: Asymptote, b: Asymptote, c: Asymptote, value: float) -> Asymptote | None:
    if a.is_constant and b.is_constant and c.is_constant:
        return line(value, 0.0, 0.0)
    if a.affine is None or b.affine is None:
        return None
    if op in (Op.ADD, Op.SUB):
        weights = 1.0, 1.0 if op == Op.ADD else -1.0
    elif op == Op.MUL and (a.is_constant or b.is_constant):
        weights = (0.0, a.low) if a.is_constant else (b.low, 0.0)
    elif op == Op.NEG or (op == Op.DIV and b.is_constant and b.sign):
        weights = -1.0 if op == Op.NEG else 1 / b.low, 0.0
    else:
        return None
    slope = weights[0] * a.affine[0] + weights[1] * b.affine[0]
    return line(value, slope, abs(weights[0]) * a.affine[1] + abs(weights[1]) * b.affine[1])


def _growth(op: int, a: Asymptote, b: Asymptote, c: Asymptote) -> Asymptote | None:
    if op in (Op.ADD, Op.SUB):
        return _sum(op, a, b)
    if op in (Op.MUL, Op.SQUARE) or (op == Op.DIV and b.sign):
        power = -1.0 if op == Op.DIV else 1.0
        order = tuple(p + power * q for p, q in zip(a.order, b.order, strict=True))
        return _enclosed(op, order, a[1:3], b[1:3])
    if op in (Op.NEG, Op.ABS, Op.SQRT) or (op == Op.POW and b.is_constant and a.sign):
        power = b.low if op == Op.POW else 0.5 if op == Op.SQRT else 1.0
        return _enclosed(op, _times(power, a.order), a[1:3], b[1:3])
    if op in (Op.LT, Op.LE, Op.MAX, Op.MIN, Op.LOGADDEXP) and (decided := _decided(op, a, b)):
        return decided
    if a.runs_to and op in (Op.FLOOR, Op.RINT):
        return _widened(a.order, a.low, a.high)
    if a.runs_to and (op == Op.EXP or (op == Op.EXPM1 and a.runs_to > 0)):
        order = _times(a.runs_to * _POWER_BELOW_EXP, a.order)
        return Asymptote(order, 1.0, math.inf) if a.runs_to > 0 else Asymptote(order, 0.0, 1.0)
    if a.runs_to > 0 and op in (Op.LOG, Op.LOG1P) and any(a.order[:-1]):
        place, power = next((k, p) for k, p in enumerate(a.order) if p)
        order = tuple(float(k == place + 1) for k in range(len(a.order)))
        return _widened(order, power, power if a.high < math.inf else math.inf)
    return _enclosed(op, _BOUNDED, a.range(), b.range(), c.range())


def _times(power: float, order: Order) -> Order:
    return tuple(power * p + 0.0 for p in order)


def _sum(op: int, a: Asymptote, b: Asymptote) -> Asymptote | None:
    """Beside the greater order the other fades away, unless its interval is infinite."""
    if b.range() == (0.0, 0.0):
        return a._replace(affine=None)
    order = b.order if a.range() == (0.0, 0.0) else max(a.order, b.order)
    faded = _times(-1.0, _LINEAR)
    ends = (one[1:3] if one.order == order else one._replace(order=faded).range() for one in (a, b))
    return _enclosed(op, order, *ends)


def _decided(op: int, a: Asymptote, b: Asymptote) -> Asymptote | None:
    """A choice or a comparison whose one side in the end stays above the other."""
    difference = _sum(Op.SUB, a, b)
    if not (difference and difference.sign):
        return None
    greater, lesser = (a, b) if difference.sign > 0 else (b, a)
    if op in (Op.LT, Op.LE):
        return Asymptote(_BOUNDED, float(lesser is a), float(lesser is a))
    if op == Op.LOGADDEXP:
        return _sum(Op.ADD, greater, Asymptote(_BOUNDED, 0.0, 1.0)) if greater.runs_to else None
    return (greater if op == Op.MAX else lesser)._replace(affine=None)


def _widened(order: Order, low: float, high: float) -> Asymptote:
    return Asymptote(order, low - LIBRARY_ERROR * abs(low), high + LIBRARY_ERROR * abs(high))


def _enclosed(op: int, order: Order, *operands: tuple[float, ...]) -> Asymptote | None:
    """An operation on intervals. An infinite end stands for no bound, and is never the value."""
    a, b, c = (((float(low), float(high)), 0) for low, high in (*operands, operands[0])[:3])
    (low, high), flags = enclose_operation(int(op), a, b, c)
    is_defined = not flags & MAYBE_NAN or op in (Op.ADD, Op.SUB, Op.MUL, Op.SIN, Op.COS)
    return Asymptote(order, low, high) if is_defined and low <= high else None
