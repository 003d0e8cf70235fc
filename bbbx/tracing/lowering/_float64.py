"""The context in which bbbx uses JAX: 64 bits and JAX's default settings, on this thread only.

JAX remembers the converted form of a NumPy array by the array's identity alone. So an array that a
float32 program has used would come into a float64 trace rounded, and one that bbbx has traced would
break the program's own later calls. Where JAX has this fault, bbbx replaces that memory with one
that also goes by the precision. Nothing else changes for the program.
"""

import functools
import gc
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any
from weakref import ref

import jax
import numpy as np

#: (an array's identity, a dtype) → its converted form and the array, for as long as both live.
_converted: dict[tuple[int, Any], tuple[ref[np.ndarray], ref[np.ndarray]]] = {}

#: What a program may have set to debug its own code, and the value that bbbx's code is written for.
_SETTINGS = {
    **dict.fromkeys(("disable_jit", "debug_nans", "debug_infs", "check_tracer_leaks"), False),
    "no_tracing": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard_host_to_device": None,
    "transfer_guard_device_to_host": None,
}


def float64() -> ExitStack:
    """Use this in a `with` statement, in place of `jax.enable_x64`."""
    stack = ExitStack()
    stack.enter_context(jax.enable_x64(True))
    for name, default in _SETTINGS.items():
        if getattr(jax.config, f"jax_{name}", default) != default:
            stack.enter_context(getattr(jax, name)(default))
    with stack:
        _keeps_precisions_apart()
        return stack.pop_all()


def eagerly() -> ExitStack:
    """`float64`, in which JAX computes at once, even if the caller is being traced."""
    stack = float64()
    stack.enter_context(jax.core.eval_context())
    return stack


def forget_float32() -> None:
    """Where the fault could not be mended, drop the caches that keep rounded arrays alive."""
    with float64():
        if not _keeps_precisions_apart():
            jax.clear_caches()
            gc.collect()


@functools.cache
def _keeps_precisions_apart() -> bool:
    """Mend the fault if it shows, and if JAX's private parts are as expected. Say if it is gone."""
    if not _has_fault():
        return True
    with suppress(Exception):
        from jax._src import dtypes, literals

        convert = functools.partial(_convert, literals.TypedNdArray)
        if np.array_equal(jax.make_jaxpr(lambda: convert(np.ones(2) / 3))().consts, [[1 / 3] * 2]):
            dtypes.canonicalize_value_handlers[np.ndarray] = convert
    if is_left := _has_fault():
        logging.getLogger("bbbx").warning(
            "bbbx: this JAX mixes up the float32 and float64 forms of a NumPy array, so each solve "
            "clears its caches. Copy any array that a kept jaxpr or lowered function also uses."
        )
    return not is_left


def _has_fault() -> bool:
    array, traces = np.zeros(2), []
    for is_wide in (False, True):
        with jax.enable_x64(is_wide):
            traces.append(jax.make_jaxpr(lambda: jax.lax.neg(array))())
    return traces[0].out_avals == traces[1].out_avals


def _convert(typed: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """Each use of an array gives the same object, so that a jaxpr holds it only once."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    key = id(array), dtype
    known = _converted.get(key)
    result = known[0]() if known else None
    if result is None:
        result = typed(np.asarray(array, dtype))
        # A finaliser that ran Python code could swallow a Ctrl-C.
        forget = functools.partial(_converted.pop, key)
        _converted[key] = ref(result, forget), ref(array, forget)
    return result
