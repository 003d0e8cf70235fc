"""Idioms whose curvature or range shows only when they are seen whole."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.operators._operator import Op
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._nodes import INFINITY, ZERO


def add(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    """a + b, where log(Σ exp(t_i − m)) + m becomes a tree of LOGADDEXP over the t_i.

    That is how `logsumexp` is written, with m = max t_i to avoid overflow. It is convex, but its
    two terms are not.
    """
    out = builder.emit(Op.ADD, a, b)
    if builder.derivative:
        return out
    for logarithm, shift in ((a, b), (b, a)):
        found = builder.nodes.code[logarithm, 0] == Op.LOG
        if found.any():
            kind = builder.nodes.code[shift, 0]
            found = found & ((kind == Op.MAX) | (kind == Op.SELECT)) & ~builder.is_opaque(shift)
            logarithms, shifts = (np.broadcast_to(k, out.shape) for k in (logarithm, shift))
            for place in map(tuple, np.argwhere(found)):
                terms = _exponents(builder, int(logarithms[place]), int(shifts[place]))
                if terms:
                    out[place] = builder.reduce(Op.LOGADDEXP, np.array(terms), ZERO)
    return out


def _exponents(builder: Builder, logarithm: int, shift: int) -> list[int]:
    """The t_i if a node is log|Σ exp(t_i − shift)|, and otherwise nothing."""
    code = builder.nodes.code
    total = code[logarithm, 1]
    pending = [code[total, 1] if code[total, 0] == Op.ABS else total]
    terms: list[int] = []
    while pending and len(terms) < builder.count:
        op, a, b, _ = code[pending.pop()].tolist()
        if op == Op.ADD:
            pending += [b, a]
        elif op == Op.EXP and code[a, 0] == Op.SUB and code[a, 2] == shift:
            terms.append(int(code[a, 1]))
        elif op == Op.EXP and code[a, 0] == Op.NEG and code[a, 1] == shift:
            terms.append(ZERO)
        else:
            return []
    return [] if pending else terms


def multiply(builder: Builder, a: Ints, b: Ints) -> Ints:
    """a·b, where (c·u)·u becomes c·u² for a fixed c: intervals know the sign of a square."""
    if builder.derivative:
        return builder.emit(Op.MUL, a, b)
    for _ in range(2):
        code = builder.nodes.code[a]
        is_product = code[..., 0] == Op.MUL
        if is_product.any():
            scale = np.where(code[..., 1] == b, code[..., 2], code[..., 1])
            found = is_product & ((code[..., 1] == b) | (code[..., 2] == b))
            found &= builder.degree(np.where(found, scale, ZERO)) == 0
            found &= (builder.degree(b) > 0) & ~builder.is_opaque(a)
            if found.any():
                square = builder.emit(Op.SQUARE, np.where(found, b, ZERO))
                a, b = np.where(found, scale, a), np.where(found, square, b)
        a, b = b, a
    return builder.emit(Op.MUL, a, b)


def _bell(scale: float) -> Callable[[Builder, Ints], Ints]:
    return lambda builder, a: builder.emit(
        Op.EXP, builder.emit(Op.MUL, builder.constants(scale), builder.emit(Op.SQUARE, a))
    )


def _normal_distribution(builder: Builder, a: Ints) -> Ints:
    tail = builder.emit(Op.ERFC, builder.emit(Op.MUL, builder.constants(-(0.5**0.5)), a))
    return builder.emit(Op.MUL, builder.constants(0.5), tail)


def _relative_entropy(builder: Builder, p: Ints, q: Ints) -> Ints:
    """p·log(p/q) for p, q > 0; 0 for p = 0 ≤ q; and otherwise infinite."""
    emit = builder.emit
    inside = emit(Op.MIN, emit(Op.LT, ZERO, p), emit(Op.LT, ZERO, q))
    on_edge = emit(Op.MIN, emit(Op.EQ, p, ZERO), emit(Op.LE, ZERO, q))
    value = emit(Op.MUL, p, emit(Op.LOG, emit(Op.DIV, p, q)))
    return emit(Op.SELECT, inside, value, emit(Op.SELECT, on_edge, ZERO, INFINITY))


def _divergence(builder: Builder, p: Ints, q: Ints) -> Ints:
    return builder.emit(Op.ADD, _relative_entropy(builder, p, q), builder.emit(Op.SUB, q, p))


#: JAX's own functions whose bodies, written for the last digit, hide a plain formula.
FORMULAS: dict[str | None, Callable[..., Ints]] = {
    "logaddexp": lambda builder, a, b: builder.emit(Op.LOGADDEXP, a, b),
    "exp_neg_sq": _bell(-1.0),
    "exp_neg_half_sq": _bell(-0.5),
    "_ndtr": _normal_distribution,
    "rel_entr": _relative_entropy,
    "kl_div": _divergence,
}
