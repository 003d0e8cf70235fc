"""The tape backwards in interval arithmetic: what a range for a result says about its operands."""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import routine
from bbbx.interval._forward import DOMAIN, MAYBE_NAN, monotone
from bbbx.interval._outward import (
    EMPTY,
    EVERYTHING,
    HUGE,
    INF,
    LIBRARY_ERROR,
    ULP,
    Interval,
    add,
    below,
    divide,
    hull,
    meet,
    multiply,
    negate,
    power,
)
from bbbx.tape._program import Op

#: Flags a register that must be a number in its range, which says more than its operands do.
NARROWED = 4

_PAIRS = [(Op.EXP, Op.LOG), (Op.EXPM1, Op.LOG1P), (Op.SINH, Op.ASINH), (Op.TANH, Op.ATANH)]
_INVERSES = dict(_PAIRS) | {second: first for first, second in _PAIRS}
_INVERSES |= {Op.SQUARE: Op.SQRT, Op.COSH: Op.ACOSH}  # of the magnitude
_INVERSE = np.array([_INVERSES.get(op, -1) for op in Op], dtype=np.int64)


@routine
def _widen(z: Interval, error: float) -> Interval:
    return below(z[0], error), -below(-z[1], error)


@routine
def _factor(z: Interval, known: Interval, sought: Interval) -> Interval:
    """The part of `sought` whose product with some number in `known` can be in z."""
    if z[0] <= 0.0 <= z[1] and known[0] <= 0.0 <= known[1]:
        return sought
    result = EMPTY
    for _ in range(2):
        if known[1] > 0.0:
            result = hull(result, meet(sought, divide(z, meet(known, (0.0, INF)))))
        z, known = negate(z), negate(known)
    return result


@routine
def _either_sign(size: Interval, a: Interval) -> Interval:
    """The part of a whose magnitude is in `size`."""
    return hull(meet(a, size), meet(a, negate(size)))


@routine
def _root(z: Interval, exponent: float) -> Interval:
    """The numbers from zero up whose power is in z."""
    z = meet(z, (0.0, INF))
    return power(z, _widen((1.0 / exponent, 1.0 / exponent), ULP)) if z[0] <= z[1] else EMPTY


@routine
def _base(z: Interval, exponent: float, a: Interval) -> Interval:
    """The part of a whose power is in z."""
    if exponent != np.floor(exponent):
        # (-inf) ** exponent is a number: 0 or inf.
        overflowed = a[0] == -INF and (z[1] == INF if exponent > 0.0 else z[0] <= 0.0)
        return a if overflowed else _root(z, exponent)
    mirrored = z if exponent / 2 == np.floor(exponent / 2) else negate(z)
    return hull(meet(a, _root(z, exponent)), meet(a, negate(_root(mirrored, exponent))))


@routine
def _arithmetic_operands(
    op: int, z: Interval, a: Interval, b: Interval
) -> tuple[Interval, Interval]:
    if op == Op.ADD or op == Op.SUB:
        # A sum cannot underflow, so an end at zero is exact.
        wide = _widen(z, ULP)
        z = (0.0 if z[0] == 0.0 else wide[0], 0.0 if z[1] == 0.0 else wide[1])
        other = add(z, negate(a))
        return add(z, negate(b) if op == Op.ADD else b), other if op == Op.ADD else negate(other)
    z = _widen(z, ULP)
    if op == Op.MUL:
        return _factor(z, b, a), _factor(z, a, b)
    if b[0] <= 0.0 <= b[1] and (z[0] == -INF or z[1] == INF):
        return a, _factor(a, z, b)
    return multiply(z, b), _factor(a, z, b)


@routine
def _only_operand(op: int, z: Interval, a: Interval) -> Interval:
    if op == Op.NEG:
        return negate(z)
    if op == Op.ABS:
        return _either_sign(z, a)
    if op == Op.FLOOR or op == Op.RINT:
        return add((np.ceil(z[0]), np.floor(z[1])), (0.0, 1.0) if op == Op.FLOOR else (-0.5, 0.5))
    if op == Op.SIGN:
        return 0.0 if z[0] > -1.0 else -INF, 0.0 if z[1] < 1.0 else INF
    z = _widen(z, LIBRARY_ERROR)
    if op == Op.SQUARE or op == Op.COSH:
        return _either_sign(monotone(_INVERSE[op], z), a)
    if op == Op.SQRT:
        z = meet(z, (0.0, INF))
        return multiply(z, z)
    domain = (DOMAIN[op, 0], DOMAIN[op, 1])
    return meet(monotone(_INVERSE[op], z), domain) if _INVERSE[op] >= 0 else domain


@routine
def _operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """Where the operands are, given that they are numbers and the result is in z."""
    if op == Op.ADD or op == Op.SUB or op == Op.MUL or op == Op.DIV:
        return _arithmetic_operands(op, z, a, b)
    if op == Op.POW:
        z = _widen(z, LIBRARY_ERROR)
        if b[0] == b[1]:
            return _base(z, b[0], a), b
        log = _INVERSE[Op.EXP.value]
        return a, _factor(monotone(log, z), monotone(log, a), b)
    if op == Op.MAX:
        return (z[0] if b[1] < z[0] else -INF, z[1]), (z[0] if a[1] < z[0] else -INF, z[1])
    if op == Op.MIN:
        return (z[0], z[1] if b[0] > z[1] else INF), (z[0], z[1] if a[0] > z[1] else INF)
    if op == Op.LOGADDEXP:
        return (-INF, z[1]), (-INF, z[1])
    if op == Op.LT or op == Op.LE:
        return ((-INF, b[1]), (a[0], INF)) if z[0] > 0.0 else ((b[0], INF), (-INF, a[1]))
    if op == Op.EQ:
        return (b, a) if z[0] > 0.0 else (a, b)
    if op == Op.ATAN2:
        return a, b
    return _only_operand(op, z, a), EVERYTHING


@routine
def _binds_operands(op: int, z: Interval, a: Interval, b: Interval, nan: tuple[int, int]) -> bool:
    """Whether a result in z shows that the operands are numbers, and can narrow them."""
    if op == Op.POW:
        if b[0] == b[1]:
            return b[0] != 0.0 and not nan[1]
        return a[0] == a[1] and 0.0 < a[0] != 1.0 and not nan[0]
    if op == Op.LT or op == Op.LE or op == Op.EQ:
        return z[0] > 0.0 or (z[1] < 1.0 and not nan[0] | nan[1])
    return True


@routine
def narrow(register: int, allowed: Interval, low: Floats, high: Floats, flags: Ints) -> bool:
    """Require a register to be a number in `allowed`. False if it cannot be."""
    r = np.uint64(register)
    least, most = meet((low[r], high[r]), allowed)
    if least > most:
        return False
    if least > low[r] or most < high[r] or flags[r] & MAYBE_NAN:
        low[r], high[r] = HUGE if least > HUGE else least, -HUGE if most < -HUGE else most
        flags[r] = flags[r] & ~MAYBE_NAN | NARROWED
    return True


@routine
def sweep_backward(
    code: Ints, inputs: int, first: int, steps: Ints, low: Floats, high: Floats, flags: Ints
) -> bool:
    """Carry narrowed ranges down the operations `steps`. False if some range becomes empty."""
    for position in range(len(steps) - 1, -1, -1):
        k = np.uint64(steps[position])
        result = np.uint64(first) + k
        if not flags[result] & NARROWED:
            continue
        op, i, j = code[k, 0], code[k, 1], code[k, 2]
        z, a, b = (low[result], high[result]), (low[i], high[i]), (low[j], high[j])
        if op == Op.SELECT:
            other = code[k, 3]
            can_take = (a[0] != 0.0 or a[1] != 0.0 or flags[i] & MAYBE_NAN != 0) and (
                b[0] <= z[1] and z[0] <= b[1]
            )
            can_leave = a[0] <= 0.0 <= a[1] and low[other] <= z[1] and z[0] <= high[other]
            if can_take and can_leave:
                continue
            if not can_take:
                j, a = other, (0.0, 0.0)
            elif i >= first and Op.LT.value <= code[i - first, 0] <= Op.EQ.value:
                a = (1.0, 1.0)
            else:
                i, a = j, z
            b = z
        elif _binds_operands(op, z, a, b, (flags[i] & MAYBE_NAN, flags[j] & MAYBE_NAN)):
            a, b = _operands(op, z, a, b)
        else:
            continue
        for register, allowed in ((i, a), (j, b)):
            # Constants serve every sweep, so they stay as they are.
            constant = inputs <= register < first
            if not constant and not narrow(register, allowed, low, high, flags):
                return False
    return True
