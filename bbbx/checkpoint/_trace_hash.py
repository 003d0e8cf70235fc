"""A hash of a trace that another process or machine reproduces.

Each value is hashed by how it is computed. So neither the order of the equations matters, nor that
of a sum's terms, both of which change from run to run in a program that loops over a set.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from bbbx.compiled._deadline import Clock
from bbbx.tracing.lowering import _calls

_MODULUS = 2**256
_JAX_PRIMITIVES = {
    primitive.name
    for module in (core.primitives, jax.lax, jax.lax.linalg)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
}
#: Those whose results follow from their operands and parameters.
_TRANSPARENT = _JAX_PRIMITIVES.union(
    _calls.RULES,
    ("stop_gradient", "platform_index", "random_wrap", "random_unwrap", "random_clone"),
    ("new_ref", "empty_ref", "get", "swap", "addupdate", "freeze"),
)
#: A parameter with one of these in its name says where or how to compute, and not what.
_PLACEMENT = ("name", "sharding", "layout", "mesh", "device", "donated", "compiler_options")


def _hashed(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest())


class TraceHash:
    """Of a jaxpr, and of the arrays that go with it."""

    def __init__(self, jaxpr: core.ClosedJaxpr, arrays: Sequence[np.ndarray], clock: Clock) -> None:
        #: Each floating-point constant, at any depth.
        self.floats: list[np.ndarray] = []
        #: Whether it calls code that is not in the trace, as a callback does.
        self.is_opaque = False
        self._operations, self._clock = 0, clock
        #: Equal only for the same function.
        self.exact = f"{_hashed(self._described(jaxpr), list(map(self._constant, arrays))):064x}"
        #: Of the operations and the other constants, whatever their order.
        self.operations = f"{self._operations % _MODULUS:064x}"

    def _jaxpr(self, jaxpr: core.Jaxpr, constants: Sequence[Any]) -> int:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(inputs, map(self._constant, constants), strict=False))
        for place, variable in enumerate(inputs[len(constants) :]):
            values[variable] = _hashed("input", place, _type(variable))

        def read(atoms: Sequence[Any]) -> list[int]:
            return [
                self._constant(a.val) if isinstance(a, core.Literal) else values[a] for a in atoms
            ]

        effects = 0  # writes to a reference act in their order, and through no result
        for eqn in jaxpr.eqns:
            self._clock.check()
            if eqn.primitive.name.startswith("debug_"):
                continue
            operands, types = read(eqn.invars), list(map(_type, eqn.outvars))
            self._operations += _hashed(eqn.primitive.name, types)
            operation = _hashed(eqn.primitive.name, self._parameters(eqn), operands, types)
            if eqn.effects:
                operation = effects = _hashed(operation, effects)
            for place, variable in enumerate(eqn.outvars):
                is_sum = eqn.primitive.name == "add"
                values[variable] = sum(operands) % _MODULUS if is_sum else _hashed(operation, place)
        return _hashed(read(jaxpr.outvars), effects)

    def _parameters(self, eqn: core.JaxprEqn) -> Any:
        name = eqn.primitive.name
        if name in _calls.CUSTOM | _calls.CALLS:  # a rule for derivatives changes no value
            return self._described(_calls.body(eqn))
        if _calls.is_shorthand(eqn):
            return repr(eqn.params["_prim"])
        if name not in _TRANSPARENT:
            self.is_opaque = True
            return [self._described(inner) for inner in core.jaxprs_in_params(eqn.params)]
        params = {k: v for k, v in eqn.params.items() if not any(w in k for w in _PLACEMENT)}
        if name.startswith("random_") and "impl" in params:  # the generator's functions
            params["impl"] = str(params["impl"])
        return self._described(params)

    def _described(self, value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return self._jaxpr(value.jaxpr, value.consts)
        if isinstance(value, core.Jaxpr):
            return self._jaxpr(value, ())
        if isinstance(value, Mapping):
            return [(key, self._described(value[key])) for key in sorted(value)]
        if isinstance(value, tuple | list):
            return list(map(self._described, value))
        if isinstance(value, float | np.floating | np.ndarray | jax.Array):
            return self._constant(value)
        if " at 0x" in (text := str(value)):  # an object that shows only its address
            self.is_opaque, text = True, type(value).__name__
        self._operations += _hashed(text)
        return text

    def _constant(self, value: Any) -> int:
        if isinstance(value, jax.Ref):
            value = value[...]
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        is_float = jax.dtypes.issubdtype(array.dtype, np.floating)
        if is_float:
            array = array.astype(np.float64)
            array[np.isnan(array)] = np.nan  # processors differ in the sign of a NaN
            self.floats.append(array)
        content = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
        result = _hashed(array.dtype.name, array.shape, hashlib.sha256(content).digest())
        self._operations += _hashed(array.shape) if is_float else result
        return result


def _type(variable: Any) -> tuple[Any, ...]:
    return getattr(variable.aval, "shape", ()), str(getattr(variable.aval, "dtype", ""))
