"""The context in which bbbx uses JAX: 64 bits and JAX's default settings, on this thread only.

JAX remembers the converted form of a NumPy array by the array's identity alone. So an array that a
float32 program has used would come into a float64 trace rounded, and one that bbbx has traced would
break the program's own later calls. Where JAX has this fault, bbbx replaces that memory with one
that also goes by the precision. Nothing else changes for the program.
"""

import functools
from contextlib import AbstractContextManager, ExitStack
from typing import Any
from weakref import ref

import jax
import numpy as np
from jax._src import dtypes, literals

#: (an array's identity, a dtype) → its converted form and the array, for as long as both live.
_converted: dict[tuple[int, Any], tuple[ref[np.ndarray], ref[np.ndarray]]] = {}


#: What a program may have set to debug its own code, and the value that bbbx's code is written for.
_SETTINGS: list[tuple[str, Any, Any]] = [
    ("jax_disable_jit", jax.disable_jit, False),
    ("jax_debug_nans", jax.debug_nans, False),
    ("jax_debug_infs", jax.debug_infs, False),
    ("jax_check_tracer_leaks", jax.check_tracer_leaks, False),
    ("jax_no_tracing", jax.no_tracing, False),
    ("jax_numpy_rank_promotion", jax.numpy_rank_promotion, "allow"),
    ("jax_numpy_dtype_promotion", jax.numpy_dtype_promotion, "standard"),
    ("jax_transfer_guard_host_to_device", jax.transfer_guard_host_to_device, None),
    ("jax_transfer_guard_device_to_host", jax.transfer_guard_device_to_host, None),
]


def float64() -> AbstractContextManager[Any]:
    """Use this in a `with` statement, in place of `jax.enable_x64`."""
    _keep_precisions_apart()
    stack = ExitStack()
    stack.enter_context(jax.enable_x64(True))
    for name, setting, default in _SETTINGS:
        if getattr(jax.config, name) != default:
            stack.enter_context(setting(default))
    return stack


@functools.cache
def _keep_precisions_apart() -> None:
    array = np.zeros(1)
    with jax.enable_x64(False):
        narrow = dtypes.canonicalize_value(array)
    with jax.enable_x64(True):
        wide = dtypes.canonicalize_value(array)
    if wide.dtype == narrow.dtype:
        dtypes.canonicalize_value_handlers[np.ndarray] = _convert


def _convert(array: np.ndarray) -> np.ndarray:
    """Each use of an array gives the same object, so that a jaxpr holds it only once."""
    dtype = dtypes.canonicalize_dtype(array.dtype)
    key = id(array), dtype
    known = _converted.get(key)
    result = known[0]() if known else None
    if result is None:
        result = literals.TypedNdArray(np.asarray(array, dtype))
        # A finaliser that ran Python code could swallow a Ctrl-C.
        forget = functools.partial(_converted.pop, key)
        _converted[key] = ref(result, forget), ref(array, forget)
    return result
