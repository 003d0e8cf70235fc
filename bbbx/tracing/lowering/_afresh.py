"""A way past the traces that JAX remembers.

JAX traces a jitted function, or the body of a `scan` or a `cond`, only the first time that it meets
it. So a later solve would not see a change in what such a function reads. JAX forgets nothing
selectively, but it keeps traces apart by a context, and in a new context it has none. That is slow,
and what JAX then learns it keeps, so it is done only for functions that bbbx has met before.
"""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.extend.core import Jaxpr, subjaxprs

from bbbx.tracing.lowering._calls import is_in_jax

#: Where each inner function that has been traced is defined.
_met: set[str] = set()


def may_be_stale(jaxpr: Jaxpr) -> bool:
    """Note a new jaxpr, and say whether JAX may have taken a part of it from an earlier one."""
    inner = set(_inner_functions(jaxpr))
    known = not _met.isdisjoint(inner)
    _met.update(inner)
    return known


def _inner_functions(jaxpr: Jaxpr) -> Iterator[str]:
    for inner in subjaxprs(jaxpr):
        if not is_in_jax(place := inner.debug_info.func_src_info or ""):
            yield place
        yield from _inner_functions(inner)


def remembering(key: object | None) -> AbstractContextManager[Any]:
    """The context in which JAX keeps its traces under a key. With None, it is the usual one."""
    return nullcontext() if key is None else _context()(key)


@functools.cache
def _context() -> Any:
    return jax.make_user_context()
