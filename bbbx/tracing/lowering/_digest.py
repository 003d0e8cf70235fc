"""Whether two jaxprs are the same function, so that what was built for one serves the other."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, primitives

from bbbx.tracing.lowering import _calls

#: Primitives whose results follow from their operands and parameters. A callback is not one.
_PURE = (
    {p.name for p in vars(primitives).values() if isinstance(p, Primitive)}
    | _calls.RULES.keys()
    | _calls.CALLS
    | {"stop_gradient", "platform_index"}
)


class _Unknown(Exception):
    """The jaxpr holds Python code, which may do something else the next time that it runs."""


def digest(jaxpr: ClosedJaxpr) -> Any:
    """A value that is equal only for jaxprs that compute the same, or None if none can be given."""
    try:
        return _parameter(jaxpr)
    except _Unknown:
        return None


def _jaxpr(jaxpr: Jaxpr) -> tuple[Any, ...]:
    if jaxpr.effects:
        raise _Unknown
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    made = [variable for eqn in jaxpr.eqns for variable in eqn.outvars]
    numbers = {variable: k for k, variable in enumerate(inputs + made)}

    def named(atoms: Any) -> list[Any]:
        return [(a.aval, _array(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms]

    equations = [(eqn.primitive, named(eqn.invars), _meaning(eqn)) for eqn in jaxpr.eqns]
    return [variable.aval for variable in numbers], equations, named(jaxpr.outvars)


def _meaning(eqn: JaxprEqn) -> Any:
    """All that bbbx or JAX reads from an equation, besides its primitive and its operands."""
    name = eqn.primitive.name
    if name in _calls.CUSTOM:
        if (function := _calls.library_name(eqn)) is None:
            raise _Unknown
        return function, _parameter(_calls.body(eqn))
    if name not in _PURE and not _calls.is_shorthand(eqn):
        raise _Unknown
    if name == "stop_gradient":
        return _calls.is_harmless(eqn)
    return eqn.ctx, {k: _parameter(v) for k, v in eqn.params.items()}


def _parameter(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _jaxpr(value.jaxpr), list(map(_array, value.consts))
    if isinstance(value, Jaxpr):
        return _jaxpr(value)
    if isinstance(value, tuple | list):
        return list(map(_parameter, value))
    if isinstance(value, float | np.ndarray | jax.Array):
        return _array(value)
    if callable(value) and not isinstance(value, jax.sharding.Mesh):
        raise _Unknown
    return value


def _array(value: Any) -> tuple[Any, ...]:
    """By its bits, so that NaN equals NaN and 0.0 differs from −0.0."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _array(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise _Unknown
    return array.dtype, array.shape, hashlib.sha256(array.ravel().view(np.uint8).data).digest()
