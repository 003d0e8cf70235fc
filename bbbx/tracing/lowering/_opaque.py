"""Stand-ins for what the tape cannot hold, which keep a bound on its degree and its inputs.

With them, a function that needs XLA still shows which rows are linear or quadratic, and which rows
need no XLA at all.
"""

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.operators._operator import Op
from bbbx.tracing.lowering import _calls, _elementwise, _moves
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._nodes import ZERO

# These are linear in their floating-point operands together,
_LINEAR = {
    *_moves.RULES,
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "select_n"),
    *("gather", "scatter-add", "scatter-sub", "dynamic_slice", "dynamic_update_slice"),
    "convert_element_type",
}
# and these in each of their two operands.
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_ENTRYWISE = {
    *_elementwise.RULES,
    *("lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac", "erf_inv", "nextafter"),
    *("bessel_i0e", "bessel_i1e", "regularized_incomplete_beta"),
}
TOO_LONG = "too long"


def stand_ins(builder: Builder, eqn: JaxprEqn, operands: list[Any], small: bool) -> list[Ints]:
    """Opaque nodes for an equation's results. An operand is None if it is plain data."""
    unknown = builder.unknown(_cause(eqn, small))
    parts: list[Any]
    if small and eqn.primitive.name in _ENTRYWISE:
        parts = [ZERO if nodes is None else nodes for nodes in operands]
    else:
        parts = [ZERO if nodes is None else _summary(builder, nodes) for nodes in operands]
    parts = [builder.emit(Op.ADD, part, unknown) for part in parts]
    result = _bound(builder, eqn, parts or [unknown])
    return [np.broadcast_to(result, getattr(out.aval, "shape", ())) for out in eqn.outvars]


def through_references(builder: Builder, operands: list[Ints]) -> Ints:
    """One opaque node for the results of an equation on mutable arrays, and for what it writes."""
    parts = [builder.unknown("new_ref"), *(_summary(builder, nodes) for nodes in operands)]
    return builder.emit(Op.EXP, builder.reduce(Op.ADD, np.array(parts), ZERO))


def _cause(eqn: JaxprEqn, small: bool) -> str:
    name = eqn.primitive.name
    if name == "scan" and "while" in _calls.primitives(eqn.params["jaxpr"].jaxpr):
        return "while_loop"
    if name == "scan" or (name in _calls.RULES and not small):
        return TOO_LONG
    if _calls.is_checkpointed_loop(eqn):
        return "while_loop"
    if name in _calls.CUSTOM:
        function = _calls.origin(_calls.body(eqn).jaxpr).partition(" ")[0].strip("_")
        return f"{function or 'a function'}, with its {name.removesuffix('_call')}"
    return "while_loop" if name == "while" else name


def causes(builder: Builder, roots: Ints) -> list[str | None]:
    """For each root, the first thing beneath it that the tape could not hold."""
    opaque = np.flatnonzero(builder.needed(roots) & builder.is_opaque(slice(builder.count)))
    first: dict[int, int] = {}
    for node, *operands in np.column_stack([opaque, builder.nodes.code[opaque, 1:]]).tolist():
        first[node] = min(first.get(operand, node) for operand in operands)
    return [builder.causes[first[root]] if root in first else None for root in roots.tolist()]


def _summary(builder: Builder, nodes: Ints) -> Ints:
    """One node with the inputs of all these, and the highest of their degrees."""
    distinct = nodes[tuple(slice(None) if stride else slice(1) for stride in nodes.strides)]
    distinct = np.ravel(distinct)
    return builder.reduce(Op.ADD, np.unique(distinct[builder.degree(distinct) > 0]), ZERO)


def _bound(builder: Builder, eqn: JaxprEqn, parts: list[Ints]) -> Ints:
    name = eqn.primitive.name
    total = parts[0]
    for part in parts[1:]:
        total = builder.emit(Op.ADD, total, part)
    # A value that is not float64, such as an index, is already of general degree if it varies.
    if all(getattr(out.aval, "dtype", None) == np.float64 for out in eqn.outvars):
        exponent = eqn.params["y"] if name == "integer_pow" else None
        if name == "pow":
            exponent = getattr(eqn.invars[1], "val", None)
        overwrites = name == "scatter" and eqn.params["update_jaxpr"] is None
        if name in _LINEAR or overwrites or exponent == 1:
            return total
        if name in _BILINEAR:
            return builder.emit(Op.MUL, *parts)
        if name == "square" or exponent == 2:
            return builder.emit(Op.SQUARE, total)
        if name == "div":
            return builder.emit(Op.DIV, *parts)
    return builder.emit(Op.EXP, total)
