"""Functions of which JAX sees only the values."""

import jax
import jax.numpy as jnp


def in_numpy(function):
    """A scalar function of a vector's last axis, with a derivative that says nothing."""

    @jax.custom_jvp
    def wrapped(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(function, shape, x, vmap_method="expand_dims")

    wrapped.defjvp(lambda primals, tangents: (wrapped(*primals), 0 * jnp.sum(tangents[0])))
    return wrapped
