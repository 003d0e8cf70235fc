"""What a problem's functions read besides their arguments, so that a change to it is noticed.

A trace holds the values that it saw. To solve with it after the user has changed one would answer
another problem than the one that the functions now state.
"""

import functools
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

#: The most objects that are looked at, the nearest first.
_MOST = 20_000
#: Code that is not looked into.
_LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | {"bbbx", "jax", "jaxlib", "numpy", "scipy"}
_PLAIN = (bool, int, float, complex, str, bytes, np.generic)


class Surroundings:
    """The values that some functions close over or name as globals, and what those hold."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._functions = list(functions)
        self._seen = [(value, _contents(value)) for value in self._reachable()]

    def have_changed(self) -> bool:
        now = list(self._reachable())
        return len(now) != len(self._seen) or not all(map(_is_same, self._seen, now))

    def _reachable(self) -> Iterator[Any]:
        queue, opened = list(self._functions), set()
        for value in queue:
            yield value
            if id(value) not in opened and not isinstance(value, _PLAIN):
                opened.add(id(value))
                queue += islice(_parts(value), max(_MOST - len(queue), 0))


def _contents(value: Any) -> Any:
    """The numbers in an array that may be written to."""
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if type(value).__module__.startswith("pandas.") and hasattr(value, "to_numpy"):
        return _contents(value.to_numpy())
    return None


def _is_same(seen: tuple[Any, Any], value: Any) -> bool:
    old, contents = seen
    if old is value:
        return contents is None or contents == _contents(value)
    return isinstance(old, _PLAIN) and type(old) is type(value) and bool(old == value)


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, FunctionType):
        return _wrapped(value) if _is_library(value.__globals__.get("__name__")) else _read(value)
    if isinstance(value, dict):
        return (part for item in value.items() for part in item)
    if isinstance(value, list | tuple | set):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    kind = value if isinstance(value, type) else type(value)
    if _is_library(kind.__module__) and kind.__name__ != "SimpleNamespace":
        return ()
    if kind is value:
        members = vars(kind).items()
        return [member for name, member in members if name == "__call__" or name[:2] != "__"]
    return *getattr(value, "__dict__", {}).values(), kind


def _wrapped(function: FunctionType) -> list[Any]:
    """The function inside one that `jax.vmap` or a decorator made."""
    return [function.__wrapped__] if hasattr(function, "__wrapped__") else []


def _read(function: FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # it has no value yet
            yield None
    names = _names(function.__code__)
    for value in map(function.__globals__.get, names):
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            yield from map(vars(value).get, names)
        elif value is not None:
            yield value


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that some code names, that of its inner functions included."""
    inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))
    return tuple(dict.fromkeys((*code.co_names, *inner)))
