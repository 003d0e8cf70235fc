"""Sparse Jacobians and Hessians as JAX functions, from one product for each colour.

Some functions differentiate only forwards (`while_loop`) and some only in reverse (`custom_vjp`),
so each derivative is offered in several ways.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Ints, Pattern
from bbbx.tracing.evaluators._sparsity import colours

Function = Callable[[Any, Sequence[Any]], jax.Array]
Map = Callable[[jax.Array], jax.Array]

#: How many products are taken at once. Memory grows with it.
_BATCH = 32
#: The step of a central difference, relative to x: about the cube root of the rounding error.
_STEP = 6e-6


class Way(NamedTuple):
    """A JAX function of (inputs, args), and where the wanted numbers are in its flat result."""

    function: Function
    places: Ints | slice
    #: How many products with a derivative it takes.
    products: int = 0


def _products(product: Map, colour: Ints, batch: int | None = _BATCH) -> jax.Array:
    """A linear map of the sum of each colour's unit vectors."""
    if not colour.any():
        return product(jnp.ones(len(colour)))
    shades = jnp.arange(colour.max() + 1)
    return jax.lax.map(lambda k: product((k == colour).astype(float)), shades, batch_size=batch)


def _forward(function: Map, x: jax.Array, colour: Ints) -> tuple[jax.Array, jax.Array]:
    """The function's value, and its derivative's product with each colour."""
    push = jax.vmap(lambda k: jax.jvp(function, (x,), ((k == colour).astype(float),)), 0, (None, 0))
    # Batches of one size, the last filled up, have the function traced and compiled only once.
    count = int(colour.max()) + 1
    batches = -(-count // (2 * _BATCH))
    if batches == 1:
        return push(jnp.arange(count))
    shades = jnp.arange(-(-count // batches) * batches).reshape(batches, -1)
    values, products = jax.lax.map(push, shades)
    return values[0], products.reshape(shades.size, -1)[:count]


def _reverse(function: Map, x: jax.Array, colour: Ints) -> tuple[jax.Array, jax.Array]:
    value, pull_back = jax.vjp(function, x)
    return value, _products(lambda w: pull_back(w)[0], colour)


def _differences(function: Map, x: jax.Array, colour: Ints) -> tuple[None, jax.Array]:
    """The last resort, for the Hessian of a function that JAX can differentiate only once."""

    def product(v: jax.Array) -> jax.Array:
        step = _STEP * (1 + jnp.max(jnp.abs(x * v)))
        return (function(x + step * v) - function(x - step * v)) / (2 * step)

    # Differences move x itself, and a callback may refuse a batch of points.
    return None, _products(product, colour, batch=None)


def jacobians(values: Function, pattern: Pattern, shape: tuple[int, int]) -> tuple[Way, Way]:
    """The forward and the reverse way from x to the values, followed by the Jacobian's entries."""
    rows, columns = pattern
    by_row, by_column = colours(rows, columns, shape[0]), colours(columns, rows, shape[1])

    def jacobian(mode: Any, colour: Ints, x: jax.Array, args: Sequence[Any]) -> jax.Array:
        value, products = mode(lambda x: values(x, args), x, colour)
        return jnp.concatenate([value, products.ravel()])

    def way(mode: Any, colour: Ints, places: Ints) -> Way:
        places = np.concatenate([np.arange(shape[0]), shape[0] + places])
        return Way(partial(jacobian, mode, colour), places, int(colour.max()) + 1)

    reverse = way(_reverse, by_row, by_row[rows] * shape[1] + columns)
    forward = way(_forward, by_column, by_column[columns] * shape[0] + rows)
    return forward, reverse


def hessians(values: Function, pattern: Pattern, size: int) -> list[Way]:
    """Ways from (x, w) to the entries of Σ w_i·∇²f_i in the lower triangle."""
    rows, columns = pattern
    colour = colours(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)
    places = colour[rows] * size + columns

    def hessian(outer: Any, inner: Any, inputs: jax.Array, args: Sequence[Any]) -> jax.Array:
        gradient = inner(lambda x: inputs[size:] @ values(x, args))
        return outer(gradient, inputs[:size], colour)[1]

    return [
        Way(partial(hessian, outer, inner), places, int(colour.max()) + 1)
        for outer, inner in (
            (_forward, jax.grad),
            (_reverse, jax.grad),
            (_forward, jax.jacfwd),
            (_differences, jax.grad),
            (_differences, jax.jacfwd),
        )
    ]
