"""Numba as bbbx uses it: cached kernels, and records that both Python and kernels can read."""

import hashlib
import logging
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, dataclass_transform

import numba
from numba.core import caching, event
from numba.core.dispatcher import Dispatcher

from bbbx._record import make_record

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_log = logging.getLogger("bbbx")
_stamps: dict[str, str] = {}


def _stamp(module: str) -> str:
    """Hash a module's source with that of the compiled modules that it imports from.

    Numba looks only at a kernel's own file, so it would keep code with a stale callee inlined.
    """
    if module not in _stamps:
        namespace = vars(sys.modules[module])
        owners = {
            value.__name__ if isinstance(value, ModuleType) else value.__module__
            for value in namespace.values()
            if isinstance(value, ModuleType | Dispatcher | FunctionType | type)
        }
        digest = hashlib.sha1(Path(namespace["__file__"]).read_bytes(), usedforsecurity=False)
        for owner in sorted(owners & _stamps.keys()):
            digest.update(_stamps[owner].encode())
        _stamps[module] = digest.hexdigest()
    return _stamps[module]


class _CompileWatch(event.Listener):
    """Announces the one-time compile, and times it so that it is not charged to a time limit."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._started: list[float] = []
        self._announced = False

    def on_start(self, happening: Any) -> None:
        if isinstance(happening.data["dispatcher"]._cache, _Cache):
            if not self._announced:
                self._announced = True
                _log.warning(
                    "bbbx: compiling the solver's kernels. "
                    "This happens once, takes up to a minute, and is cached."
                )
            self._started.append(time.monotonic())

    def on_end(self, happening: Any) -> None:
        if isinstance(happening.data["dispatcher"]._cache, _Cache):
            started = self._started.pop()
            if not self._started:
                self.seconds += time.monotonic() - started


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function.__module__)


_stamp(make_record.__module__)
_stamp(__name__)
compile_watch = _CompileWatch()
event.register("numba:compile", compile_watch)


def _compiled(function: F, **options: Any) -> F:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError, KeyError):
        _log.debug("no cache for %s: it is compiled in each process", function.__qualname__)
    return dispatcher


def kernel(function: F) -> F:
    """Compile a function that Python calls. Division by zero gives inf or NaN, as in NumPy."""
    return _compiled(function)


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that neither creates nor returns an array.

    It is quicker to compile and to run than a kernel. Python must not call it.
    """
    return _compiled(function, no_cpython_wrapper=True, _nrt=False)


@dataclass_transform(eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a dataclass of arrays, numbers and records that a kernel takes as one pointer.

    Python and kernels share the arrays' contents. Everything else is copied when a kernel first
    sees the record: later assignments on one side do not reach the other. Kernels may assign to
    the numbers only. A field must have the same dtype in every instance, or its kernels are
    compiled again.
    """
    _stamp(cls.__module__)
    return make_record(cls)
