"""Lowering rules for sums, products, extremes and contractions."""

import math

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.operators._operator import Op
from bbbx.tracing.lowering._builder import Builder, Unsupported
from bbbx.tracing.lowering._elementwise import Rule, dtype_of
from bbbx.tracing.lowering._idioms import multiply
from bbbx.tracing.lowering._nodes import INFINITY, MINUS_INFINITY, ONE, ZERO


def _grouped(a: Ints, *groups: list[int]) -> Ints:
    """Reorder an array's axes, and merge each group of them into one."""
    shape = [math.prod(a.shape[axis] for axis in group) for group in groups]
    return a.transpose([axis for group in groups for axis in group]).reshape(shape)


def _others(a: Ints, axes: list[int]) -> list[int]:
    return [axis for axis in range(a.ndim) if axis not in axes]


def _reduction(op: Op, neutral: int, *, logical: bool = False) -> Rule:
    def rule(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
        if logical and dtype_of(eqn.invars[0]).kind != "b":
            raise Unsupported
        axes = list(eqn.params["axes"])
        return builder.reduce(op, _grouped(a, _others(a, axes), axes), neutral)

    return rule


def _cumulative(op: Op) -> Rule:
    def rule(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
        out = a.copy()
        steps = np.moveaxis(out, eqn.params["axis"], 0)  # a view, which writes to `out`
        if eqn.params["reverse"]:
            steps = np.flip(steps, axis=0)
        for k in range(1, len(steps)):
            steps[k] = builder.emit(op, steps[k - 1], steps[k])
        return out

    return rule


def _position_of(op: Op) -> Rule:
    """argmax or argmin: the least index that holds the extreme, or else a NaN."""

    def rule(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
        axes = list(eqn.params["axes"])
        terms = _grouped(a, _others(a, axes), axes)
        extreme = builder.reduce(op, terms, ZERO)[:, None]
        is_number = builder.emit(Op.EQ, terms, terms)
        holds = builder.emit(Op.SELECT, is_number, builder.emit(Op.EQ, terms, extreme), ONE)
        index = builder.constants(np.arange(terms.shape[1] + 1))
        return builder.reduce(Op.MIN, builder.emit(Op.SELECT, holds, index[:-1], index[-1]), ZERO)

    return rule


def _dot(builder: Builder, eqn: JaxprEqn, a: Ints, b: Ints) -> Ints:
    if dtype_of(eqn.outvars[0]).kind == "b":
        raise Unsupported
    (sum_a, sum_b), (batch_a, batch_b) = (map(list, s) for s in eqn.params["dimension_numbers"])
    a = _grouped(a, batch_a, _others(a, batch_a + sum_a), sum_a)
    b = _grouped(b, batch_b, _others(b, batch_b + sum_b), sum_b)
    return builder.reduce(Op.ADD, multiply(builder, a[:, :, None], b[:, None]), ZERO)


RULES: dict[str, Rule] = {
    "reduce_sum": _reduction(Op.ADD, ZERO),
    "reduce_prod": _reduction(Op.MUL, ONE),
    "reduce_max": _reduction(Op.MAX, MINUS_INFINITY),
    "reduce_min": _reduction(Op.MIN, INFINITY),
    "reduce_and": _reduction(Op.MIN, ONE, logical=True),
    "reduce_or": _reduction(Op.MAX, ZERO, logical=True),
    "cumsum": _cumulative(Op.ADD),
    "cumprod": _cumulative(Op.MUL),
    "cummax": _cumulative(Op.MAX),
    "cummin": _cumulative(Op.MIN),
    "cumlogsumexp": _cumulative(Op.LOGADDEXP),
    "argmax": _position_of(Op.MAX),
    "argmin": _position_of(Op.MIN),
    "dot_general": _dot,
}
