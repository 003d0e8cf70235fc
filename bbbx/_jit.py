"""Numba as bbbx uses it: cached kernels, and records that both Python and kernels can read."""

import dataclasses
import functools
import hashlib
import logging
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import numba
from numba.core import caching, event, types
from numba.core.dispatcher import Dispatcher
from numba.experimental import structref
from numba.experimental.jitclass.base import imp_dtor
from numba.extending import intrinsic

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
            if isinstance(value, ModuleType | Dispatcher | type)
        }
        digest = hashlib.sha1(Path(namespace["__file__"]).read_bytes(), usedforsecurity=False)
        for owner in sorted((owners | {__name__}) & _stamps.keys()):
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
    """Compile a function that only kernels call, which is quicker. Python must not call it."""
    return _compiled(function, no_cpython_wrapper=True)


@structref.register
class _RecordType(types.StructRef):
    def __init__(self, name: str, fields: Any) -> None:
        super().__init__(fields)
        # The default name spells out every field, and would go into every symbol.
        layout = hashlib.sha1(self.name.encode(), usedforsecurity=False).hexdigest()[:8]
        self.name = f"{name}_{layout}"

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()


structref.define_boxing(_RecordType, structref.StructRefProxy)


@intrinsic
def _fill(typing_context: Any, record_class: Any, values: Any) -> Any:
    record_type = record_class.instance_type
    pointer_type = types.MemInfoPointer(types.voidptr)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        payload_type = record_type.get_data_type()
        model = context.data_model_manager[payload_type]
        size = context.get_abi_sizeof(model.get_value_type())
        destructor = imp_dtor(context, builder.module, record_type)
        memory = context.nrt.meminfo_alloc_dtor(
            builder, context.get_constant(types.uintp, size), destructor
        )
        payload = context.make_helper(builder, payload_type)
        for position, (name, field_type) in enumerate(record_type.field_dict.items()):
            value = builder.extract_value(arguments[1], position)
            context.nrt.incref(builder, field_type, value)
            setattr(payload, name, value)
        data = context.nrt.meminfo_data(builder, memory)
        builder.store(
            payload._getvalue(), builder.bitcast(data, model.get_value_type().as_pointer())
        )
        return memory

    return pointer_type(record_class, values), generate


@kernel
def _pack(record_type: Any, values: Any) -> Any:
    return _fill(record_type, values)


@functools.cache
def _record_type(name: str, fields: tuple[tuple[str, Any], ...]) -> Any:
    return _RecordType(name, fields)


def _field_values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _expose(instance: Any) -> Any:
    """Copy a record's fields to where Numba finds them, and return its Numba type."""
    values = _field_values(instance)
    fields = tuple((name, numba.typeof(value)) for name, value in values.items())
    record_type = _record_type(type(instance).__name__, fields)
    instance._meminfo = _pack(record_type, tuple(values.values()))
    return record_type


@dataclass_transform(eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a dataclass of arrays, numbers and records that a kernel takes as one pointer.

    Python and kernels share the arrays' contents. Everything else is copied when a kernel first
    sees the record: later assignments on one side do not reach the other. A field must have the
    same dtype in every instance, or its kernels are compiled again.
    """
    _stamp(cls.__module__)
    numba_type = functools.cached_property(_expose)
    numba_type.__set_name__(cls, "_numba_type_")
    cls._numba_type_ = numba_type  # type: ignore[attr-defined]
    cls.__getstate__ = _field_values  # type: ignore[method-assign, assignment]
    return dataclasses.dataclass(eq=False, repr=False)(cls)
