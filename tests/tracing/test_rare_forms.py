"""Broadcasts that also transpose, and integers of 8 bits that overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bbbx
from bbbx.tracing.evaluators._compiler import evaluator_for


def small(x):
    return (60 * x).astype(jnp.int8)


FORMS = {
    "transposed": lambda x: lax.broadcast_in_dim(x.reshape(2, 3), (3, 2), (1, 0)),
    "rotated": lambda x: lax.broadcast_in_dim(x.reshape(2, 1, 3), (3, 2, 2, 4), (2, 3, 0)),
    "narrowed": lambda x: (300 * x).astype(jnp.int32).astype(jnp.uint8),
    "saturated": lambda x: (300 * x).astype(jnp.int8),
    "saturated at 0": lambda x: (300 * x).astype(jnp.uint32),
    "cube": lambda x: small(x) ** 3,
    "square": lambda x: jnp.square(small(x)),
    "product": lambda x: small(x) @ small(x),
    "running sum": lambda x: jnp.cumsum(small(x), dtype=jnp.int8),
    "scattered sum": lambda x: jnp.zeros(2, jnp.int8).at[np.arange(6) % 2].add(small(x)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_tape_has_the_values_of_jax(form):
    def function(x):
        return FORMS[form](x).ravel().astype(float)

    evaluator, compiled = evaluator_for(function, 6), jax.jit(function)
    for x in np.random.default_rng(0).uniform(-2, 2, (20, 6)):
        with jax.enable_x64(True):
            np.testing.assert_array_equal(evaluator.values(x), compiled(x))


def test_the_optimum_through_a_broadcast_that_transposes():
    weights = np.array([[1.0, -2.0], [3.0, 4.0], [-5.0, 6.0]])
    result = bbbx.solve(
        bbbx.Problem(
            lambda x: jnp.sum(weights * lax.broadcast_in_dim(x, (3, 2), (1, 0))),
            bbbx.Boolean((2, 3)),
        )
    )
    assert (result.status, result.fun) == ("optimal", -7.0)
    np.testing.assert_array_equal(result.x, weights.T < 0)
