"""Numba as bbbx uses it: cached kernels, and records that both Python and kernels can read."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import numba

from bbbx.compiled._deadline import compile_watch as compile_watch
from bbbx.compiled._first_use import load_or_compile
from bbbx.compiled._internals import USES_INTERNALS
from bbbx.compiled._kernel import KERNELS, Kernel, name_of
from bbbx.compiled._stamps import stamp
from bbbx.compiled._struct import make_record

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_compiler = importlib.import_module(f"{__package__}._{'pipeline' if USES_INTERNALS else 'public'}")
#: The files that shape the machine code. A change to one of them recompiles every kernel.
_COMPILER = "".join(
    map(stamp, (f"{__package__}._struct", f"{__package__}._indexing", _compiler.__name__))
)


def kernel(function: F) -> F:
    """Compile a function that Python calls. Division by zero gives inf or NaN, as in NumPy.

    `bbbx compile` compiles it for the types in its annotations.
    """
    if numba.config.DISABLE_JIT:
        return function
    dispatcher, cache = _compiler.as_kernel(function, stamp(function.__module__) + _COMPILER)
    KERNELS[name_of(function)] = entry = Kernel(dispatcher, cache)
    if USES_INTERNALS:
        dispatcher.compile = functools.partial(load_or_compile, entry)
    return dispatcher


@functools.cache
def unchecked(compiled: F) -> F:
    """A kernel's code for the types in its annotations. A call of it saves a microsecond.

    Nothing looks at the arguments' types, so they must all be arrays and records of our own.
    """
    if numba.config.DISABLE_JIT or not USES_INTERNALS:
        return compiled
    entry = KERNELS[name_of(compiled)]
    return load_or_compile(entry, entry.declared)


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that neither creates nor returns an array.

    It is quicker to compile and to run than a kernel. Python must not call it.
    """
    return _routine(function, forceinline=False)


def inlined(function: F) -> F:
    """A `routine` whose code is copied into each caller, so that calling it costs nothing."""
    return _routine(function, forceinline=True)


def _routine(function: F, forceinline: bool) -> F:
    stamp(function.__module__)
    return function if numba.config.DISABLE_JIT else _compiler.as_routine(function, forceinline)


def track(module: str) -> None:
    """Compile kernels anew when this module changes: it has no routine, but they hold its data.

    Call it after the module's imports. It reaches those who import the module, or a function or
    class of it.
    """
    stamp(module)


@dataclass_transform(eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a dataclass of arrays, numbers and records that a kernel takes as one pointer.

    Python and kernels share the arrays' contents. Everything else is copied when a kernel first
    sees the record: later assignments on one side do not reach the other. Kernels may assign to
    the numbers only. A field must have the type of its annotation in every instance, or its
    kernels are compiled again.
    """
    stamp(cls.__module__)
    made = make_record(cls)
    for field in () if USES_INTERNALS else dataclasses.fields(made):
        _compiler.add_field(field.name)
    return made
