"""`solve` and `slogdet` of a small matrix, differentiated through its inverse.

JAX's own rules solve a system for each direction. That makes a call into a threaded BLAS, which
can take a hundred times as long as the products here do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from bbbx.tracing.lowering import _calls

_LARGEST_ORDER = 64


@jax.custom_jvp
def _inverse(matrix: Any) -> Any:
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _inverse_rule(primals: Any, tangents: Any) -> Any:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def _solve(matrix: Any, right: Any) -> list[Any]:
    return [jnp.linalg.solve(matrix, right)]


@_solve.defjvp
def _solve_rule(primals: Any, tangents: Any) -> Any:
    (solution,) = _solve(*primals)
    return [solution], [_inverse(primals[0]) @ (tangents[1] - tangents[0] @ solution)]


@jax.custom_jvp
def _slogdet(matrix: Any) -> list[Any]:
    return list(jnp.linalg.slogdet(matrix))


@_slogdet.defjvp
def _slogdet_rule(primals: Any, tangents: Any) -> Any:
    sign, logarithm = _slogdet(*primals)
    return [sign, logarithm], [jnp.zeros_like(sign), jnp.sum(_inverse(*primals).T * tangents[0])]


_QUICKER: dict[str | None, tuple[Any, Any]] = {
    "solve": (jnp.linalg.solve, _solve),
    "slogdet": (jnp.linalg.slogdet, _slogdet),
}


def quicker_form(eqn: JaxprEqn) -> Callable[..., list[Any]] | None:
    """The same function with the rules above, if there is one."""
    plain, quicker = _QUICKER.get(_calls.linalg_name(eqn), (None, None))
    if plain is None or "lu" not in _calls.primitives(_calls.body(eqn).jaxpr):
        return None
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    is_small = avals[0].ndim == 2 and avals[0].shape[0] <= _LARGEST_ORDER
    is_plain = all(aval.ndim <= 2 and aval.dtype == jnp.float64 for aval in avals)
    return quicker if is_small and is_plain and _calls.is_call_of(eqn, plain) else None
