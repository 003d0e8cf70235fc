"""A scalar expression graph as a JAX function of a few array operations."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Ints
from bbbx.operators._catalogue import COMPARISONS, OPERATORS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute
from bbbx.tracing.to_jax._groups import Fetch, Group, Schedule, WeightedSums, plan
from bbbx.tracing.to_jax._guards import GUARD_ELSE, GUARD_IF
from bbbx.tracing.to_jax._terms import FIXED_BASE, FIXED_EXPONENT, INTEGER_POWER, rewrite


class GraphFunction:
    """x → the outputs of a graph. JAX can trace it, and it pickles."""

    def __init__(self, program: Program, shape: tuple[int, ...]) -> None:
        self._program = program
        self._shape = shape

    def __call__(self, x: Any) -> Any:
        groups = [x if isinstance(x, jnp.ndarray) else jnp.asarray(x, dtype=float)]
        for group in self._plan.groups:
            groups.append(
                _add(group, groups) if isinstance(group, WeightedSums) else _map(group, groups)
            )
        return lax.reshape(_fetch(self._plan.outputs, groups), self._shape)

    def numpy(self, x: ArrayLike) -> Floats:
        """The same function on NumPy arrays, without JAX. It runs the graph as it was given."""
        point = np.array(x, dtype=np.float64)
        if point.shape != (self._program.inputs,):
            raise ValueError(f"expected {self._program.inputs} inputs, got shape {point.shape}")
        out = np.empty(len(self._program.outputs))
        execute(self._program, point, out)
        return out.reshape(self._shape)

    @cached_property
    def _plan(self) -> Schedule:
        program = self._program
        self.numpy(np.zeros(program.inputs))  # computes the registers that no input reaches
        terms, outputs = rewrite(program.inputs, program.registers, program.code, program.outputs)
        return plan(program.inputs, terms, outputs)


def graph_function(
    inputs: int, constants: ArrayLike, code: ArrayLike, outputs: ArrayLike
) -> GraphFunction:
    """The function of a graph in the format of `Program`.

    `outputs` holds a register for each entry of the value: one bare register gives a scalar.
    """
    rows = np.array(code, dtype=np.int64, order="C").reshape(-1, 4)
    wanted = np.array(outputs, dtype=np.int64)
    registers = np.concatenate([np.zeros(inputs), np.ravel(constants), np.zeros(len(rows))])
    program = Program(int(inputs), rows, len(registers) - len(rows), registers, wanted.ravel(), 0)
    return GraphFunction(program, wanted.shape)


_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _column(index: Ints) -> Any:
    return index.astype(np.int32)[:, None]


def _take(vector: Any, index: Ints | None) -> Any:
    if index is None:
        return vector
    return lax.gather(vector, _column(index), _GATHER, (1,), mode=_IN_BOUNDS)


def _fetch(fetch: Fetch, groups: list[Any]) -> Any:
    parts = [_take(groups[source], index) for source, index in fetch.parts]
    if len(fetch.constants) or not parts:
        parts.append(fetch.constants.astype(groups[0].dtype))
    return _take(parts[0] if len(parts) == 1 else lax.concatenate(parts, 0), fetch.order)


def _add(sums: WeightedSums, groups: list[Any]) -> Any:
    terms = _fetch(sums.terms, groups)
    offsets: Any = sums.offsets.astype(terms.dtype)
    if (sums.weights != 1.0).any():
        terms = lax.mul(sums.weights.astype(terms.dtype), terms)
    if sums.targets is not None:
        return lax.scatter_add(offsets, _column(sums.targets), terms, _SCATTER, mode=_IN_BOUNDS)
    return lax.add(terms, offsets) if offsets.any() else terms


def _map(group: Group, groups: list[Any]) -> Any:
    operands = [_fetch(operand, groups) for operand in group.operands]
    if group.kind == INTEGER_POWER:
        return lax.integer_pow(operands[0], group.exponent)
    return _ELEMENTWISE[group.kind](*operands)


def _select(condition: Any, yes: Any, no: Any) -> Any:
    return lax.select(lax.ne(condition, np.zeros((), condition.dtype)), yes, no)


def _of_primitive(op: int, primitive: str) -> Callable[..., Any]:
    function: Callable[..., Any] = getattr(lax, primitive)
    if op in COMPARISONS:
        return lambda a, b: lax.convert_element_type(function(a, b), a.dtype)
    return function


# The three kinds of power are kept apart so that JAX differentiates only the side that varies:
# the slope in the exponent has log(base) in it, which is NaN for a negative base.
_ELEMENTWISE: dict[int, Callable[..., Any]] = {
    **{o.code: _of_primitive(o.code, o.primitive) for o in OPERATORS if o.primitive},
    Op.MUL: lax.mul,
    Op.DIV: lax.div,
    Op.POW: lax.pow,
    FIXED_EXPONENT: lax.pow,
    FIXED_BASE: lax.pow,
    Op.LOGADDEXP: jnp.logaddexp,
    Op.RINT: lambda a: lax.round(a, lax.RoundingMethod.TO_NEAREST_EVEN),
    Op.SELECT: _select,
    GUARD_IF: lambda condition, a: _select(condition, a, lax.stop_gradient(a)),
    GUARD_ELSE: lambda condition, a: _select(condition, lax.stop_gradient(a), a),
}
