"""Sparse Jacobians and Hessians as JAX functions, from one product for each colour.

Some functions differentiate only forwards (`while_loop`) and some only in reverse (`custom_vjp`),
so each derivative is offered in several ways, the cheapest first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx._arrays import Ints
from bbbx._model import Pattern
from bbbx.tape._sparsity import colours

Function = Callable[[Any, Sequence[Any]], jax.Array]
Map = Callable[[jax.Array], jax.Array]

#: How many products are taken at once. Memory grows with it.
_BATCH = 32
#: The step of a central difference, relative to x: about the cube root of the rounding error.
_STEP = 6e-6


def _entries(product: Map, colour: Ints, lines: Ints, crossings: Ints) -> jax.Array:
    """The entries at (lines, crossings) of a linear map whose lines have these colours."""
    if not len(lines):
        return jnp.zeros(0)
    shades = jnp.arange(colour.max() + 1)
    products = jax.lax.map(
        lambda k: product((k == colour).astype(float)), shades, batch_size=_BATCH
    )
    return products[colour[lines], crossings]


def _forward(function: Map, x: jax.Array) -> Map:
    return lambda v: jax.jvp(function, (x,), (v,))[1]


def _reverse(function: Map, x: jax.Array) -> Map:
    pull_back = jax.vjp(function, x)[1]
    return lambda w: pull_back(w)[0]


def _differences(function: Map, x: jax.Array) -> Map:
    """The last resort, for the Hessian of a function that JAX can differentiate only once."""

    def product(v: jax.Array) -> jax.Array:
        step = _STEP * (1 + jnp.max(jnp.abs(x * v)))
        return (function(x + step * v) - function(x - step * v)) / (2 * step)

    return product


def jacobians(values: Function, pattern: Pattern, shape: tuple[int, int]) -> list[Function]:
    """Functions (x, args) ↦ the Jacobian's entries."""
    rows, columns = pattern
    by_row, by_column = colours(rows, columns, shape[0]), colours(columns, rows, shape[1])

    def reverse(x: jax.Array, args: Sequence[Any]) -> jax.Array:
        return _entries(_reverse(lambda x: values(x, args), x), by_row, rows, columns)

    def forward(x: jax.Array, args: Sequence[Any]) -> jax.Array:
        return _entries(_forward(lambda x: values(x, args), x), by_column, columns, rows)

    return [reverse, forward] if by_row.max() <= by_column.max() else [forward, reverse]


def hessians(values: Function, pattern: Pattern, size: int) -> list[Function]:
    """Functions ((x, w), args) ↦ the entries of Σ w_i·∇²f_i in the lower triangle."""
    rows, columns = pattern
    colour = colours(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)

    def hessian(outer: Any, inner: Any, inputs: jax.Array, args: Sequence[Any]) -> jax.Array:
        gradient = inner(lambda x: inputs[size:] @ values(x, args))
        return _entries(outer(gradient, inputs[:size]), colour, columns, rows)

    return [
        partial(hessian, outer, inner)
        for outer, inner in (
            (_forward, jax.grad),
            (_reverse, jax.grad),
            (_forward, jax.jacfwd),
            (_differences, jax.grad),
            (_differences, jax.jacfwd),
        )
    ]
