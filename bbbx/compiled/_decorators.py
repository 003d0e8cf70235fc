"""Numba as bbbx uses it: cached kernels, and records that both Python and kernels can read."""

import contextlib
import copy
import functools
import gc
import hashlib
import logging
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, dataclass_transform

import numba
from numba.core import caching, codegen, compiler
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from bbbx.compiled._struct import make_record

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_log = logging.getLogger("bbbx")
_stamps: dict[str, str] = {}


def _stamp(module: str) -> str:
    """Hash a module's source with its constants, and the compiled modules that it imports from.

    Numba looks only at a kernel's own file, so it would keep code with a stale callee inlined, or
    with the old value of a tolerance that was imported from another file.
    """
    if module not in _stamps:
        namespace = getattr(sys.modules.get(module), "__dict__", {})
        owners = {
            value.__name__ if isinstance(value, ModuleType) else value.__module__
            for value in namespace.values()
            if isinstance(value, ModuleType | Dispatcher | FunctionType | type)
        }
        path = Path(namespace.get("__file__") or "")
        digest = hashlib.sha1(path.read_bytes() if path.is_file() else b"", usedforsecurity=False)
        for name, value in namespace.items():
            if name.isupper() and isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
        for owner in sorted(owners & _stamps.keys()):
            digest.update(_stamps[owner].encode())
        _stamps[module] = digest.hexdigest()
    return _stamps[module]


class _CompileWatch:
    """Announces the one-time compile, and times it so that it is not charged to a time limit.

    It watches bbbx's kernels alone: a listener to Numba's events would see the program's too.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._announced = False
        #: For each thread that is compiling: since when, and whether garbage was being collected.
        self._running: dict[int, tuple[float, bool]] = {}

    def begin(self) -> None:
        """A kernel is not in the cache, so Numba is about to compile it."""
        if not self._announced:
            self._announced = True
            _log.warning(
                "bbbx: compiling the solver's kernels. "
                "This happens once, takes up to a minute, and is cached."
            )
        self._running.setdefault(threading.get_ident(), (time.monotonic(), gc.isenabled()))
        gc.disable()  # the compiler makes millions of objects, and collections would scan them all

    def around(self, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
        """End what `begin` starts. A kernel's callees are compiled inside its own compile."""
        thread = threading.get_ident()
        outermost = thread not in self._running
        try:
            return load_or_compile(signature)
        finally:
            if outermost and thread in self._running:
                started, collecting = self._running.pop(thread)
                self.seconds += time.monotonic() - started
                if collecting:
                    gc.enable()


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it needs to compile, which takes half a second."""
        rtsys.initialize(context)
        try:
            compiled = self._load_overload(signature, context)
        except Exception:  # damaged, or left by a version whose classes are gone
            with contextlib.suppress(OSError):
                self.flush()
            compiled = None
        if compiled is None:
            compile_watch.begin()
        return compiled


_stamp(make_record.__module__)
_stamp(__name__)
compile_watch = _CompileWatch()


class _Unoptimised(codegen.JITCodeLibrary):
    """A routine's LLVM code, which is optimised and compiled only inside the kernels that call it.

    By default Numba does both for every function along with all its callees, so a deep call
    tree is compiled many times over.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Link in each callee once, callers first: a definition is dropped unless it is wanted."""
        module = _own_module(self).clone()
        for library in reversed(_callees_first(self, {})[:-1]):
            module.link_in(_own_module(library), preserve=True)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        return 0


_own_module = codegen.JITCodeLibrary._get_module_for_linking


def _callees_first(library: Any, found: dict[Any, None]) -> list[Any]:
    for callee in library._linking_libraries if isinstance(library, _Unoptimised) else ():
        if callee not in found:
            _callees_first(callee, found)
    found[library] = None
    return list(found)


class _RoutineCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # there is no machine code to hold one
        self.state.library = _Unoptimised(generator, function.__qualname__)
        return super().compile_extra(function)


_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. Division by zero gives inf or NaN, as in NumPy."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set
        return dispatcher
    dispatcher.compile = functools.partial(compile_watch.around, dispatcher.compile)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):
        _log.debug("no cache for %s: it is compiled in each process", function.__qualname__)
    return dispatcher


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that neither creates nor returns an array.

    It is quicker to compile and to run than a kernel. Python must not call it.
    """
    return _routine(function, forceinline=False)


def inlined(function: F) -> F:
    """A `routine` whose code is copied into each caller, so that calling it costs nothing."""
    return _routine(function, forceinline=True)


def _routine(function: F, forceinline: bool) -> F:
    _stamp(function.__module__)
    options = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _RoutineCompiler}
    return numba.njit(**_OPTIONS, **options, forceinline=forceinline)(function)


def track(module: str) -> None:
    """Compile kernels anew when this module changes: it has no routine, but they hold its data.

    Call it after the module's imports. It reaches those who import the module, or a function or
    class of it.
    """
    _stamp(module)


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
