"""Sums, differences, products, quotients and negation."""

import operator

from bbbx.base._tolerances import ULP
from bbbx.compiled._decorators import inlined
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, Enclosure, flagged, inherited, is_finite
from bbbx.operators._operator import Op, Operator
from bbbx.operators._outward import (
    EMPTY,
    EVERYTHING,
    INF,
    Interval,
    add,
    divide,
    factor,
    hull,
    meet,
    multiply,
    negate,
    widen,
)

OPERATORS = (
    Operator(Op.ADD, operator.add, arity=2, commutative=True, tame=True),
    Operator(Op.MUL, operator.mul, arity=2, commutative=True, tame=True),
    Operator(Op.SUB, operator.sub, arity=2, tame=True),
    Operator(Op.DIV, operator.truediv, arity=2),
    Operator(Op.NEG, operator.neg, tame=True),
)


@inlined
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    (a, a_flags), (b, b_flags) = first, second
    nan, minus = inherited(first, second)
    a_infinite, b_infinite = not is_finite(a), not is_finite(b)
    a_zero, b_zero = a[0] <= 0.0 <= a[1], b[0] <= 0.0 <= b[1]
    a_minus_zero, b_minus_zero = a_flags & MAYBE_MINUS_ZERO != 0, b_flags & MAYBE_MINUS_ZERO != 0
    if op == Op.ADD or op == Op.SUB:
        result = add(a, b if op == Op.ADD else negate(b))
        nan |= a_infinite and b_infinite
        minus = a_minus_zero and (b_minus_zero or op == Op.SUB)
    elif op == Op.MUL:
        result = multiply(a, b)
        nan |= (a_zero and b_infinite) or (b_zero and a_infinite)
    elif op == Op.NEG:
        result, minus = negate(a), True
    else:
        result = divide(a, meet(b, (0.0, INF))) if b[1] >= 0.0 else EMPTY
        if b[0] < 0.0 or b_minus_zero:
            result = hull(result, divide(negate(a), meet(negate(b), (0.0, INF))))
        nan |= (a_zero and b_zero) or (a_infinite and b_infinite)
    return flagged(result, nan, minus)


@inlined
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    if op == Op.NEG:
        return negate(z), EVERYTHING
    if op == Op.ADD or op == Op.SUB:
        # A sum cannot underflow, so an end at zero is exact.
        wide = widen(z, ULP)
        z = (0.0 if z[0] == 0.0 else wide[0], 0.0 if z[1] == 0.0 else wide[1])
        other = add(z, negate(a))
        return add(z, negate(b) if op == Op.ADD else b), other if op == Op.ADD else negate(other)
    z = widen(z, ULP)
    if op == Op.MUL:
        return factor(z, b, a), factor(z, a, b)
    if b[0] <= 0.0 <= b[1] and (z[0] == -INF or z[1] == INF):
        return a, factor(a, z, b)
    return multiply(z, b), factor(a, z, b)
