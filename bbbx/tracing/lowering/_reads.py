"""Find where a jaxpr reads a table or a curve at a place that depends on x, and replace that."""

import itertools
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._calls import is_float
from bbbx.tracing.lowering._jaxpr import Marked, TracedFunction, interpret

_INDEXING = frozenset({"gather", "dynamic_slice"})
_ARITHMETIC = frozenset(
    {
        *("add", "sub", "mul", "neg", "max", "min", "integer_pow", "dot_general", "cumsum"),
        *("reduce_sum", "reduce_max", "convert_element_type", "reshape", "squeeze", "slice"),
        *("broadcast_in_dim", "transpose", "concatenate"),
    }
)
_TYPES = ("new_dtype", "preferred_element_type")  # the parameters that name a result's type


class ReadKind(Enum):
    #: Entries of a fixed array.
    TABLE = "table"
    #: `jnp.interp`, with fixed knots and values.
    CURVE = "curve"


class Read(NamedTuple):
    number: int  # in the order of the equations
    kind: ReadKind
    eqn: JaxprEqn
    operands: list[Any]
    result: Any


def may_read(closed: ClosedJaxpr) -> bool:
    return any(
        may_read(_calls.body(eqn)) if _is_opened(eqn) else _is_indexing(eqn)
        for eqn in closed.jaxpr.eqns
    )


def _is_opened(eqn: JaxprEqn) -> bool:
    """A matrix function stays whole, so that it is still recognised."""
    return eqn.primitive.name in _calls.CALLS and not _calls.is_solver(eqn)


def _is_indexing(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _INDEXING and not _calls.is_in_solver(eqn)


def has_curve(closed: ClosedJaxpr) -> bool:
    calls = (eqn for eqn in closed.jaxpr.eqns if eqn.primitive.name in _calls.CALLS)
    return any(_is_interp(eqn) or has_curve(_calls.body(eqn)) for eqn in calls)


def evaluate(
    trace: TracedFunction,
    inputs: Sequence[Any],
    at_read: Callable[[Read], Any],
    outline: bool = False,
) -> list[Any]:
    """Run a trace on x and args, with what `at_read` returns in place of each read.

    An `outline` has other values, but each entry of a table's result depends on the same variables.
    """
    numbers = itertools.count()

    def run(closed: ClosedJaxpr, marked: list[Marked]) -> list[Marked]:
        return interpret(closed, marked, as_written, lambda value: (value, False))

    def as_written(eqn: JaxprEqn, marked: list[Marked]) -> list[Marked]:
        """Some of JAX's own idioms are known by where they were written."""
        with _calls.written_at(eqn):
            return equation(eqn, marked)

    def equation(eqn: JaxprEqn, marked: list[Marked]) -> list[Marked]:
        varying = [mark for _, mark in marked]
        if any(varying) and _is_opened(eqn) and not _is_interp(eqn):
            return run(_calls.body(eqn), marked)
        kind = _kind(eqn, varying)
        operands, params = _typed(eqn, [value for value, _ in marked])
        if kind is ReadKind.TABLE and outline:
            results = [_outline(eqn, operands[1:])]
        else:
            results = _calls.bind(eqn, params, *operands)
            if params is not eqn.params and getattr(eqn.outvars[0].aval, "dtype", None) == np.int32:
                results = [as_int32(results[0])]
        if kind:
            result = results[0] if is_float(eqn.outvars[0]) else results[0].astype(float)
            results = [at_read(Read(next(numbers), kind, eqn, operands, result))]
        return [(result, any(varying)) for result in results]

    given = [(value, k < len(trace.input_shapes)) for k, value in enumerate(inputs)]
    return [value for value, _ in run(trace.jaxpr, given)]


def all_reads(trace: TracedFunction, inputs: Sequence[Any], outline: bool = False) -> list[Read]:
    reads: list[Read] = []

    def note(read: Read) -> Any:
        reads.append(read)
        return read.result

    evaluate(trace, inputs, note, outline)
    return reads


def _kind(eqn: JaxprEqn, varying: list[bool]) -> ReadKind | None:
    if _is_interp(eqn):
        return ReadKind.CURVE if varying == [True, False, False] else None
    is_table = any(varying) and _is_indexing(eqn) and not varying[0] and _is_number(eqn.outvars[0])
    return ReadKind.TABLE if is_table else None


@jax.jit
def as_int32(whole: Any) -> Any:
    """Floats, wrapped around as an int32 would be. The tape drops this where they fit."""
    return whole - 2.0**32 * jnp.floor(whole / 2.0**32 + 0.5)


def is_as_int32(eqn: JaxprEqn) -> bool:
    return _calls.is_jit_of(eqn, "as_int32", __file__)


def _typed(eqn: JaxprEqn, operands: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """Integers from a table are floats, and stay so through arithmetic, to keep their slope."""
    pairs, params = list(zip(eqn.invars, operands, strict=True)), eqn.params
    floated = [_is_integral(atom) and jnp.result_type(value).kind == "f" for atom, value in pairs]
    if not any(floated):
        return operands, params
    if eqn.primitive.name in _ARITHMETIC and all(map(_is_number, eqn.outvars)):
        types = {key: np.dtype(float) for key in _TYPES if key in params}
        params = params if is_float(eqn.outvars[0]) else params | types
        return [jnp.asarray(value, float) for value in operands], params
    return [
        jnp.rint(value).astype(atom.aval.dtype) if is_floated else value  # type: ignore[attr-defined]
        for (atom, value), is_floated in zip(pairs, floated, strict=True)
    ], params


def _outline(eqn: JaxprEqn, indices: list[Any]) -> Any:
    """For each entry of a look-up's result, the sum of its indices."""
    out: Any = eqn.outvars[0].aval
    if eqn.primitive.name == "gather":
        total = jnp.expand_dims(indices[0].sum(-1), eqn.params["dimension_numbers"].offset_dims)
    else:
        total = jnp.stack(indices).sum()
    return jnp.broadcast_to(total, out.shape).astype(out.dtype)


def _is_integral(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) in (np.int32, np.int64)


def _is_number(atom: Any) -> bool:
    return is_float(atom) or _is_integral(atom)


def _is_interp(eqn: JaxprEqn) -> bool:
    return _calls.is_jit_of(eqn, "_interp")
