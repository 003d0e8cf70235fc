"""Lowering rules for the primitives that work entry by entry.

A rule takes the builder, the equation, and an array of nodes for each operand.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.base._tolerances import LARGEST_WHOLE
from bbbx.operators._catalogue import OPERATORS
from bbbx.operators._operator import Op
from bbbx.tracing.lowering import _idioms
from bbbx.tracing.lowering._assumptions import Within, is_not_minus_zero, is_not_zero
from bbbx.tracing.lowering._builder import Builder, Unsupported
from bbbx.tracing.lowering._nodes import INFINITY, MINUS_ONE, MINUS_ZERO, ONE, ZERO

Rule = Callable[..., Any]

#: In a derivative, powers up to this one are multiplied out, which is quicker than POW.
_LONGEST_PRODUCT = 8


def dtype_of(atom: Any) -> Any:
    return atom.aval.dtype


def _direct(op: int) -> Rule:
    return lambda builder, eqn, *operands: builder.emit(op, *operands)


def _swapped(op: Op) -> Rule:
    return lambda builder, eqn, a, b: builder.emit(op, b, a)


def wrap_around(builder: Builder, a: Ints, dtype: Any, is_exact: bool = False) -> Ints:
    """Whole numbers, as an integer type holds them. A large product has lost the digits for it."""
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    fits = builder.assume(a, Within(least, most))
    if fits.all():
        return a
    is_exact |= builder.in_stencil  # whose operands have no ranges
    if not (is_exact or builder.assume(a, Within(-LARGEST_WHOLE, LARGEST_WHOLE)).all()):
        raise Unsupported
    start, span = builder.constants([least, most + 1.0 - least])
    turns = builder.emit(Op.FLOOR, builder.emit(Op.DIV, builder.emit(Op.SUB, a, start), span))
    return np.where(fits, a, builder.emit(Op.SUB, a, builder.emit(Op.MUL, turns, span)))


def wrapping(rule: Rule) -> Rule:
    """A rule whose result from integers wraps around. An int64 is taken not to."""

    def wrapped(builder: Builder, eqn: JaxprEqn, *operands: Ints) -> Ints:
        dtype, out = dtype_of(eqn.outvars[0]), rule(builder, eqn, *operands)
        wraps = dtype.kind in "iu" and dtype != np.int64 and dtype_of(eqn.invars[0]).kind in "iu"
        is_cast = eqn.primitive.name == "convert_element_type"
        return wrap_around(builder, out, dtype, is_exact=is_cast) if wraps else out

    return wrapped


def _logical(rule: Rule) -> Rule:
    """A rule for truth values, whose primitive also works on the bits of integers."""

    def checked(builder: Builder, eqn: JaxprEqn, *operands: Ints) -> Ints:
        if dtype_of(eqn.outvars[0]).kind != "b":
            raise Unsupported
        return rule(builder, eqn, *operands)

    return checked


def _unequal(builder: Builder, eqn: JaxprEqn | None, a: Any, b: Any) -> Ints:
    return builder.emit(Op.SUB, ONE, builder.emit(Op.EQ, a, b))


def _sorts_before(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    """a < b in the order of `sort`, where NaN comes last."""
    is_number = builder.emit(Op.EQ, a, a)
    return builder.emit(Op.SELECT, builder.emit(Op.EQ, b, b), builder.emit(Op.LT, a, b), is_number)


def _ceil(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    return builder.emit(Op.NEG, builder.emit(Op.FLOOR, builder.emit(Op.NEG, a)))


def _truncate(builder: Builder, a: Ints) -> Ints:
    whole = builder.emit(Op.FLOOR, builder.emit(Op.ABS, a))
    return builder.emit(Op.MUL, builder.emit(Op.SIGN, a), whole)


def _round(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    if eqn.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return builder.emit(Op.RINT, a)
    # The number just below ½ keeps the sum from rounding up where a is just below a half.
    nudge = builder.emit(Op.MUL, builder.emit(Op.SIGN, a), builder.constants(np.nextafter(0.5, 0)))
    return _truncate(builder, builder.emit(Op.ADD, a, nudge))


def _whole_quotient(builder: Builder, a: Ints, b: Ints) -> Ints:
    """trunc(a/b) for a whole b.

    (⌊|a|⌋ + ¼)/|b| has the same floor as |a/b| but is never whole, so no rounding decides it.
    """
    emit = builder.emit
    inside = emit(Op.ADD, emit(Op.FLOOR, emit(Op.ABS, a)), builder.constants(0.25))
    sign = emit(Op.MUL, emit(Op.SIGN, a), emit(Op.SIGN, b))
    return emit(Op.MUL, sign, emit(Op.FLOOR, emit(Op.DIV, inside, emit(Op.ABS, b))))


def _divide(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    is_float = dtype_of(eqn.outvars[0]).kind == "f"
    if is_float:
        return builder.emit(Op.DIV, a, b)
    return _unless_zero(builder, b, _whole_quotient(builder, a, b), MINUS_ONE)


def _unless_zero(builder: Builder, divisor: Ints, result: Ints, otherwise: Any) -> Ints:
    """XLA gives a number for an integer that is divided by 0."""
    is_safe = builder.assume(divisor, is_not_zero)
    if is_safe.all():
        return result
    is_zero = np.where(is_safe, ZERO, builder.emit(Op.EQ, divisor, ZERO))
    return builder.emit(Op.SELECT, is_zero, otherwise, result)


def _remainder(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    # a − b·trunc(a/b) is exact for whole numbers, but 1 % 0.1 would come out as 0.
    emit, is_float = builder.emit, dtype_of(eqn.outvars[0]).kind == "f"
    if is_float and not np.all(builder.values(b) % 1 == 0):
        raise Unsupported
    rest = emit(Op.SUB, a, emit(Op.MUL, _whole_quotient(builder, a, b), b))
    if not is_float:
        return _unless_zero(builder, b, rest, a)
    return emit(Op.MUL, emit(Op.SIGN, a), emit(Op.ABS, rest)) if builder.is_signed else rest


def _convert(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    source, target = dtype_of(eqn.invars[0]).kind, dtype_of(eqn.outvars[0]).kind
    if target == "b" and source != "b":
        return _unequal(builder, None, a, ZERO)
    if source != "f" or target not in "iu":
        return a
    limits = np.iinfo(dtype_of(eqn.outvars[0]))
    fits = builder.assume(a, Within(float(limits.min), float(limits.max)))
    if not fits.all():  # a float does not wrap around: it saturates, and NaN becomes 0
        least, most = builder.constants([float(limits.min), float(limits.max)])
        number = builder.emit(Op.SELECT, builder.emit(Op.EQ, a, a), a, ZERO)
        a = np.where(fits, a, builder.emit(Op.MIN, builder.emit(Op.MAX, number, least), most))
    return _truncate(builder, a)


def _constant_power(builder: Builder, a: Ints, k: float) -> Ints:
    if k == 0:
        return np.full(a.shape, ONE)
    if k == 1:
        return a
    if k == 2:
        return builder.emit(Op.SQUARE, a)
    if k == 0.5:  # the root of −0 is −0, but its power is +0
        return builder.emit(Op.SQRT, builder.emit(Op.ADD, a, ZERO))
    short = builder.derivative and abs(k) <= _LONGEST_PRODUCT and 2 * k % 1 == 0
    if k == -1 or (short and k < 0):
        return builder.emit(Op.DIV, ONE, _constant_power(builder, a, -k))
    if short and k % 2 == 0:
        return builder.emit(Op.SQUARE, _constant_power(builder, a, k / 2))
    if short:
        last = k % 1 or 1
        return builder.emit(
            Op.MUL, _constant_power(builder, a, k - last), _constant_power(builder, a, last)
        )
    return builder.emit(Op.POW, a, builder.constants(k))


def _power(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    a, b = np.broadcast_arrays(a, b)
    exponent = np.where(builder.is_constant(b), builder.nodes.value[b], math.nan)
    special = (np.abs(exponent) <= _LONGEST_PRODUCT) & (np.rint(2 * exponent) == 2 * exponent)
    out = np.empty(a.shape, np.int64)
    out[~special] = builder.emit(Op.POW, a[~special], b[~special])
    for k in set(exponent[special].tolist()):
        out[exponent == k] = _constant_power(builder, a[exponent == k], k)
    return out


def _reciprocal_root(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    """At −0 it is −inf, and the power is +inf."""
    root = np.where(a == MINUS_ZERO, a, builder.emit(Op.SQRT, a))
    root = builder.emit(Op.DIV, ONE, root)
    return np.where(builder.assume(a, is_not_minus_zero), _constant_power(builder, a, -0.5), root)


def _cube_root(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    root = _constant_power(builder, builder.emit(Op.ABS, a), 1 / 3)
    return builder.emit(Op.MUL, builder.emit(Op.SIGN, a), root)


def _polynomial(builder: Builder, eqn: JaxprEqn, a: Ints, *coefficients: Ints) -> Ints:
    """Horner's rule. The constant term comes first."""
    if dtype_of(eqn.outvars[0]).kind != "f":
        raise Unsupported
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = builder.emit(Op.ADD, _idioms.multiply(builder, total, a), coefficient)
    return np.broadcast_to(total, np.broadcast_shapes(a.shape, total.shape))


def _multiply_add(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints, c: Ints) -> Ints:
    return builder.emit(Op.ADD, builder.emit(Op.MUL, a, b), c)


def _scaled(op: Op, inner: float = 1.0, outer: float = 1.0) -> Rule:
    """outer·op(inner·a)."""

    def rule(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
        value = builder.emit(op, builder.emit(Op.MUL, builder.constants(inner), a))
        return builder.emit(Op.MUL, builder.constants(outer), value)

    return rule


def _log2(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    return builder.emit(Op.DIV, builder.emit(Op.LOG, a), builder.constants(math.log(2)))


def choose(builder: Builder, which: Ints, cases: Any) -> Ints:
    """`cases[which]`, with an index outside them moved to the nearest."""
    if len(cases) == 1:
        return np.broadcast_to(cases[0], np.broadcast(which, cases[0]).shape)
    middles = builder.constants(np.arange(1, len(cases)))

    def between(low: int, high: int) -> Ints:
        if high - low == 1:
            return cases[low]
        middle = (low + high) // 2
        below = builder.emit(Op.LT, which, middles[middle - 1])
        return builder.emit(Op.SELECT, below, between(low, middle), between(middle, high))

    return between(0, len(cases))


def _select(builder: Builder, eqn: JaxprEqn, which: Ints, *cases: Ints) -> Ints:
    if dtype_of(eqn.invars[0]).kind == "b" and len(cases) == 2:
        return builder.emit(Op.SELECT, which, cases[1], cases[0])
    return choose(builder, which, cases)


def _clamp(builder: Builder, eqn: JaxprEqn, low: Ints, a: Ints, high: Ints) -> Ints:
    return builder.emit(Op.MIN, builder.emit(Op.MAX, a, low), high)


RULES: dict[str, Rule] = {
    "add": _idioms.add,
    "add_any": _direct(Op.ADD),
    "sub": _direct(Op.SUB),
    "mul": lambda builder, eqn, a, b: _idioms.multiply(builder, a, b),
    "neg": _direct(Op.NEG),
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": lambda builder, eqn, a: _constant_power(builder, a, eqn.params["y"]),
    "rsqrt": _reciprocal_root,
    "cbrt": _cube_root,
    "exp2": lambda builder, eqn, a: builder.emit(Op.POW, builder.constants(2.0), a),
    "one_minus_square": lambda builder, eqn, a: builder.emit(
        Op.MUL, builder.emit(Op.ADD, ONE, a), builder.emit(Op.SUB, ONE, a)
    ),
    "log2": _log2,
    "log2p1": _scaled(Op.LOG1P, outer=1 / math.log(2)),
    "exp2m1": _scaled(Op.EXPM1, inner=math.log(2)),
    **{f"{op.name.lower()}pi": _scaled(op, inner=math.pi) for op in (Op.SIN, Op.COS, Op.TAN)},
    "polynomial": _polynomial,
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
    "ceil": _ceil,
    "round": _round,
    "clamp": _clamp,
    "gt": _swapped(Op.LT),
    "ge": _swapped(Op.LE),
    "ne": _unequal,
    "lt_to": _sorts_before,
    "le_to": lambda builder, eqn, a, b: builder.emit(
        Op.SUB, ONE, _sorts_before(builder, eqn, b, a)
    ),
    "is_finite": lambda builder, eqn, a: builder.emit(Op.LT, builder.emit(Op.ABS, a), INFINITY),
    "and": _logical(_direct(Op.MIN)),
    "or": _logical(_direct(Op.MAX)),
    "xor": _logical(_unequal),
    "not": _logical(lambda builder, eqn, a: builder.emit(Op.SUB, ONE, a)),
    "select_n": _select,
    "convert_element_type": _convert,
    **{o.primitive: _direct(o.code) for o in OPERATORS if o.primitive},
}
