"""The tape in interval arithmetic: what each register can hold while the inputs range over a box.

An interval holds a register's values other than NaN. Flags say what it cannot: a NaN vanishes in
a comparison or in an untaken branch, and the sign of a zero decides that of 1/0.
"""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import kernel, routine
from bbbx.interval._outward import (
    EMPTY,
    EVERYTHING,
    HUGE,
    INF,
    LIBRARY_ERROR,
    Interval,
    add,
    below,
    divide,
    hull,
    magnitude,
    meet,
    multiply,
    negate,
    power,
)
from bbbx.tape._program import Op, Program, apply

MAYBE_NAN = 1
MAYBE_MINUS_ZERO = 2

#: An interval and its flags.
Enclosure = tuple[Interval, int]

_RIGHT_ANGLE = math.nextafter(math.pi / 2, INF)

#: The monotone functions: (domain, image, whether increasing). COSH is taken of |a|.
MONOTONE = {
    Op.SQRT: ((0.0, INF), (0.0, INF), True),
    Op.EXP: (EVERYTHING, (0.0, INF), True),
    Op.LOG: ((0.0, INF), EVERYTHING, True),
    Op.LOG1P: ((-1.0, INF), EVERYTHING, True),
    Op.EXPM1: (EVERYTHING, (-1.0, INF), True),
    Op.ASIN: ((-1.0, 1.0), (-_RIGHT_ANGLE, _RIGHT_ANGLE), True),
    Op.ACOS: ((-1.0, 1.0), (0.0, 2 * _RIGHT_ANGLE), False),
    Op.ATAN: (EVERYTHING, (-_RIGHT_ANGLE, _RIGHT_ANGLE), True),
    Op.SINH: (EVERYTHING, EVERYTHING, True),
    Op.COSH: (EVERYTHING, (1.0, INF), True),
    Op.TANH: (EVERYTHING, (-1.0, 1.0), True),
    Op.ASINH: (EVERYTHING, EVERYTHING, True),
    Op.ACOSH: ((1.0, INF), (0.0, INF), True),
    Op.ATANH: ((-1.0, 1.0), EVERYTHING, True),
    Op.LOGISTIC: (EVERYTHING, (0.0, 1.0), True),
    Op.ERF: (EVERYTHING, (-1.0, 1.0), True),
    Op.ERFC: (EVERYTHING, (0.0, 2.0), False),
}
_SHAPES = [MONOTONE.get(op, (EVERYTHING, EVERYTHING, True)) for op in Op]
DOMAIN = np.array([shape[0] for shape in _SHAPES])
_IMAGE = np.array([shape[1] for shape in _SHAPES])


@routine
def _at(op: int, a: float, b: float) -> Interval:
    """A library function at a point. Whole values at 0 and 1, such as log(1), are exact."""
    value = apply(op, a, b, b)
    if (a == 0.0 or a == 1.0) and (value == 0.0 or value == 1.0) and op != Op.LOGADDEXP:
        return value, value
    return below(value, LIBRARY_ERROR), -below(-value, LIBRARY_ERROR)


@routine
def monotone(op: int, a: Interval) -> Interval:
    """The image of an interval on which a library function is monotone where it is defined."""
    a = meet(a, (DOMAIN[op, 0], DOMAIN[op, 1]))
    if a[0] > a[1]:
        return EMPTY
    return meet(hull(_at(op, a[0], 0.0), _at(op, a[1], 0.0)), (_IMAGE[op, 0], _IMAGE[op, 1]))


@routine
def _passes(a: Interval, phase: float, period: float) -> bool:
    """Whether the interval may hold phase + k·period for a whole k."""
    low, high = (a[0] - phase) / period, (a[1] - phase) / period
    return np.floor(high + 1e-14 * (1.0 + abs(high))) >= low - 1e-14 * (1.0 + abs(low))


@routine
def _periodic(op: int, a: Interval) -> Interval:
    if op == Op.TAN:
        return EVERYTHING if _passes(a, math.pi / 2, math.pi) else monotone(op, a)
    peak = math.pi / 2 if op == Op.SIN else 0.0
    low, high = meet(monotone(op, a), (-1.0, 1.0))
    return (
        -1.0 if _passes(a, peak + math.pi, 2 * math.pi) else low,
        1.0 if _passes(a, peak, 2 * math.pi) else high,
    )


@routine
def _any_power(a: Interval, b: Interval, minus_zero: bool) -> Interval:
    """a ** b. A negative base needs a whole exponent, whose parity gives the sign."""
    result = power(meet(a, (0.0, INF)), b) if a[1] >= 0.0 else EMPTY
    if a[0] < 0.0 or (a[0] == 0.0 and minus_zero):
        mirrored = power(meet(negate(a), (0.0, INF)), b)
        if b[0] != b[1]:
            return hull(result, (-mirrored[1], mirrored[1]))
        if b[0] == np.floor(b[0]):
            return hull(result, mirrored if b[0] / 2 == np.floor(b[0] / 2) else negate(mirrored))
        if a[0] == -INF:
            return hull(result, (HUGE, INF) if b[0] > 0.0 else (0.0, 0.0))
    return result


@routine
def _compare(op: int, a: Interval, b: Interval, maybe_nan: bool) -> Interval:
    if a[0] > a[1] or b[0] > b[1]:
        return 0.0, 0.0
    if op == Op.LT:
        always, sometimes = a[1] < b[0], a[0] < b[1]
    elif op == Op.LE:
        always, sometimes = a[1] <= b[0], a[0] <= b[1]
    else:
        always, sometimes = a[0] == b[1] and a[1] == b[0], a[0] <= b[1] and b[0] <= a[1]
    return 1.0 if always and not maybe_nan else 0.0, 1.0 if sometimes else 0.0


@routine
def _other_function(op: int, a: Interval, b: Interval) -> Interval:
    if op == Op.MAX:
        return a[0] if a[0] > b[0] else b[0], a[1] if a[1] > b[1] else b[1]
    if op == Op.MIN:
        return a[0] if a[0] < b[0] else b[0], a[1] if a[1] < b[1] else b[1]
    if op == Op.SIGN or op == Op.FLOOR or op == Op.RINT:
        return apply(op, a[0], 0.0, 0.0), apply(op, a[1], 0.0, 0.0)
    if op == Op.LOGADDEXP:
        # It adds up to log 2 to the larger operand, so near zero its error is absolute.
        return add(hull(_at(op, a[0], b[0]), _at(op, a[1], b[1])), (-LIBRARY_ERROR, LIBRARY_ERROR))
    if op == Op.ATAN2:
        if b[0] <= 0.0 and a[0] <= 0.0 <= a[1]:
            return -2 * _RIGHT_ANGLE, 2 * _RIGHT_ANGLE
        result = EMPTY
        for corner in range(4):
            result = hull(result, _at(op, a[corner & 1], b[corner >> 1]))
        return add(result, (-LIBRARY_ERROR, LIBRARY_ERROR))
    if op == Op.SIN or op == Op.COS or op == Op.TAN:
        return _periodic(op, a)
    return monotone(op, magnitude(a) if op == Op.COSH else a)


@routine
def _select(condition: Enclosure, taken: Enclosure, otherwise: Enclosure) -> Enclosure:
    (low, high), flags = condition
    if not low <= 0.0 <= high:
        return taken
    if low == high and not flags & MAYBE_NAN:
        return otherwise
    return hull(taken[0], otherwise[0]), taken[1] | otherwise[1]


@routine
def _flagged(result: Interval, nan: bool, minus: bool) -> Enclosure:
    """`minus` says that a zero result may have a negative sign."""
    minus &= (result[0] <= 0.0) & (result[1] >= 0.0)
    return result, MAYBE_NAN * nan + MAYBE_MINUS_ZERO * minus


@routine
def _is_finite(a: Interval) -> bool:
    """Whether an interval is neither empty nor unbounded."""
    return (a[0] > -INF) & (a[0] <= a[1]) & (a[1] < INF)


@kernel
def enclose_operation(op: int, first: Enclosure, second: Enclosure, third: Enclosure) -> Enclosure:
    """What one operation can give."""
    (a, a_flags), (b, b_flags) = first, second
    nan = (a_flags | b_flags) & MAYBE_NAN != 0
    if op == Op.SELECT:
        return _select(first, second, third)
    if op == Op.LT or op == Op.LE or op == Op.EQ:
        return _compare(op, a, b, nan), 0
    if a[0] > a[1] or b[0] > b[1]:
        return (1.0, 1.0) if op == Op.POW else EMPTY, MAYBE_NAN
    a_infinite, b_infinite = not _is_finite(a), not _is_finite(b)
    a_zero, b_zero = a[0] <= 0.0 <= a[1], b[0] <= 0.0 <= b[1]
    a_minus_zero, b_minus_zero = a_flags & MAYBE_MINUS_ZERO != 0, b_flags & MAYBE_MINUS_ZERO != 0
    minus = a[0] < 0.0 or b[0] < 0.0 or a_minus_zero or b_minus_zero
    if op == Op.ADD or op == Op.SUB:
        result = add(a, b if op == Op.ADD else negate(b))
        nan |= a_infinite and b_infinite
        minus = a_minus_zero and (b_minus_zero or op == Op.SUB)
    elif op == Op.MUL:
        result = multiply(a, b)
        nan |= (a_zero and b_infinite) or (b_zero and a_infinite)
    elif op == Op.SQUARE:
        result, minus = multiply(magnitude(a), magnitude(a)), False
    elif op == Op.NEG:
        result, minus = negate(a), True
    elif op == Op.ABS:
        result, minus = magnitude(a), False
    elif op == Op.DIV:
        result = divide(a, meet(b, (0.0, INF))) if b[1] >= 0.0 else EMPTY
        if b[0] < 0.0 or b_minus_zero:
            result = hull(result, divide(negate(a), meet(negate(b), (0.0, INF))))
        nan |= (a_zero and b_zero) or (a_infinite and b_infinite)
    elif op == Op.POW:
        result = _any_power(a, b, a_minus_zero)
        if nan and (b_zero or b_flags & MAYBE_NAN):  # NaN ** 0 and 1 ** NaN are 1
            result = hull(result, (1.0, 1.0))
        nan |= a[0] < 0.0 and not (b[0] == b[1] and b[0] == np.floor(b[0]))
        minus = a[0] < 0.0 or a_minus_zero
    else:
        result = _other_function(op, a, b)
        nan |= a[0] < DOMAIN[op, 0] or a[1] > DOMAIN[op, 1]
        nan |= a_infinite and (op == Op.SIN or op == Op.COS or op == Op.TAN)
        minus &= op != Op.EXP and op != Op.LOGISTIC
    return _flagged(result, nan, minus)


class Ranges(NamedTuple):
    """The enclosure of every register of a program."""

    low: Floats
    high: Floats
    flags: Ints

    def at(self, registers: Ints) -> "Ranges":
        return Ranges(self.low[registers], self.high[registers], self.flags[registers])


@kernel
def sweep_forward(
    code: Ints, first: int, steps: Ints, low: Floats, high: Floats, flags: Ints
) -> None:
    """Enclose the results of the operations `steps`, in that order."""
    for step in steps:
        k, result = np.uint64(step), np.uint64(first + step)
        op, i, j = code[k, 0], np.uint64(code[k, 1]), np.uint64(code[k, 2])
        a, b, either = (low[i], high[i]), (low[j], high[j]), flags[i] | flags[j]
        # Most operations are sums and products of ordinary numbers, and are spared the call.
        ordinary = _is_finite(a) & _is_finite(b) & (either & MAYBE_NAN == 0)
        if ordinary and op == Op.ADD:
            found = add(a, b), flags[i] & flags[j] & MAYBE_MINUS_ZERO
        elif ordinary and op == Op.MUL:
            minus = (a[0] < 0.0) | (b[0] < 0.0) | (either & MAYBE_MINUS_ZERO != 0)
            found = _flagged(multiply(a, b), False, minus)
        else:
            c = code[k, 3]
            third = (low[c], high[c]), flags[c]
            found = enclose_operation(op, (a, flags[i]), (b, flags[j]), third)
        (low[result], high[result]), flags[result] = found


def constant_ranges(program: Program) -> Ranges:
    """Room for a program's ranges, with those of its constants filled in."""
    values = program.registers
    nan = np.isnan(values)
    low = np.where(nan, INF, np.minimum(values, HUGE))
    high = np.where(nan, -INF, np.maximum(values, -HUGE))
    flags = nan * MAYBE_NAN + ((values == 0.0) & np.signbit(values)) * MAYBE_MINUS_ZERO
    flags[: program.inputs] = 0
    return Ranges(low, high, flags.astype(np.int64))


def enclose(program: Program, lower: Floats, upper: Floats) -> Ranges:
    """Enclose every register of a program that has no callback, for inputs in a box."""
    ranges = constant_ranges(program)
    ranges.low[: program.inputs], ranges.high[: program.inputs] = lower, upper
    sweep_forward(program.code, program.first, np.arange(len(program.code)), *ranges)
    return ranges
