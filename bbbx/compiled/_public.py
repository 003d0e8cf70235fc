"""Kernels, routines and the fields of records, by Numba's documented interface alone."""

import contextlib
import functools
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import carray, types
from numba.core import event
from numba.extending import intrinsic, overload_attribute
from numpy.lib.stride_tricks import as_strided

from bbbx.compiled._deadline import compile_watch
from bbbx.compiled._struct import DATA, SHAPE, RecordType, pointer_to

_kernels: set[Any] = set()


class _NumbasCache:
    """It tells what it holds only by loading that."""

    is_writable = True

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def holds(self, signature: Any) -> bool:
        return signature in self._dispatcher.signatures

    def lock_path(self, signature: Any) -> Path:
        return Path(self._dispatcher.stats.cache_path, f"{self._dispatcher.__name__}.lock")


def as_kernel(function: Callable[..., Any], stamp: str) -> tuple[Any, _NumbasCache | None]:
    """Numba would miss a change in a callee, so each stamp has a folder of its own, or no cache."""
    jit, before = numba.njit(error_model="numpy", cache=True), numba.config.CACHE_DIR
    folder = hashlib.sha1(stamp.encode(), usedforsecurity=False).hexdigest()[:16]
    try:
        numba.config.CACHE_DIR = os.path.join(jit(function).stats.cache_path, folder)
        is_cached = folder in (dispatcher := jit(function)).stats.cache_path
    except (AttributeError, OSError, RuntimeError):
        is_cached = False
    finally:
        numba.config.CACHE_DIR = before
    _kernels.add(dispatcher := dispatcher if is_cached else as_routine(function, False))
    return dispatcher, _NumbasCache(dispatcher) if is_cached else None


def as_routine(function: Callable[..., Any], forceinline: bool) -> Any:
    return numba.njit(error_model="numpy")(function)


class _Watcher(event.Listener):
    """Tells of the kernels' compiles, and keeps them off the clock. Numba runs one at a time."""

    def __init__(self) -> None:
        self._open: list[contextlib.ExitStack] = []

    def on_start(self, happening: Any) -> None:
        self._open.append(stack := contextlib.ExitStack())
        if happening.data["dispatcher"] in _kernels:
            if not (compile_watch.seconds or compile_watch.is_running):
                news = "bbbx: compiling without Numba's internals. This can take some minutes."
                logging.getLogger("bbbx").warning(news)
            stack.enter_context(compile_watch.running())

    def on_end(self, happening: Any) -> None:
        self._open.pop().close()


event.register("numba:compile", _Watcher())


def _reader(value_type: Any, word: int) -> Any:
    @intrinsic
    def read(typing_context: Any, record: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = pointer_to(context, builder, arguments[0], word, value_type)
            return context.unpack_value(builder, value_type, pointer)

        return value_type(record), generate

    return read


@functools.cache
def add_field(name: str) -> None:
    """Let compiled code read the field of this name, in any record that has one."""

    @overload_attribute(RecordType, name)
    def getter(record):  # type: ignore[no-untyped-def]
        if (field := record.fields.get(name)) is None:
            return None
        word = record.word(name)
        if not isinstance(field, types.Array):
            value = _reader(field, word)
            return lambda record: value(record)
        data = _reader(types.CPointer(field.dtype), word + DATA)
        lengths = types.UniTuple(types.int64, field.ndim)
        shape, strides = (_reader(lengths, word + SHAPE + k) for k in (0, field.ndim))
        if field.layout == "C":
            return lambda record: carray(data(record), shape(record))
        return lambda record: as_strided(carray(data(record), 1), shape(record), strides(record))
