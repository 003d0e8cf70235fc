"""Constraints whose linear rows are already a sparse matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from bbbx.base._arrays import Floats, Pattern


@dataclass(frozen=True, eq=False)
class ReadyRows:
    """The rows of `function(x, *args)`, if there is one, and then those of `A @ x + offset`.

    x is one flat vector. A has the entries `values` at `pattern`, and `len(offset)` rows. This is
    a plain JAX function, but a problem that has it as its constraints takes A without tracing.
    """

    function: Callable[..., Any] | None
    pattern: Pattern
    values: Floats
    offset: Floats

    def __call__(self, x: Any, *args: Any) -> jax.Array:
        if self.function is None:
            return self.linear(x)
        return jnp.concatenate([jnp.ravel(self.function(x, *args)), self.linear(x)])

    def linear(self, x: Any) -> jax.Array:
        """A @ x + offset."""
        terms = self.values * jnp.ravel(x)[self.pattern.columns]
        return jnp.asarray(self.offset, terms.dtype).at[self.pattern.rows].add(terms)
