"""A way past the traces that JAX remembers.

JAX calls a function under `jit`, `scan`, `piecewise` and the like only the first time that it meets
it, and the trace need not show that. So a later solve would miss a change in what the function
reads. JAX forgets nothing selectively, but it keeps traces apart by a context.

bbbx traces in a context in which JAX remembers only its own functions, and watches which code runs.
If a second trace would skip any of the user's, the context is given up. Otherwise it is used again,
since a new one is slower, and JAX keeps for good what it learns there.
"""

import functools
import gc
import sys
import sysconfig
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, TypeVar

import jax

Traced = TypeVar("Traced")
#: The user's code that a trace has run, in order.
Course = tuple[CodeType, ...]

#: What JAX runs by itself, besides the standard library.
_LIBRARIES = frozenset({"jax", "jaxlib", "numpy", "ml_dtypes", "opt_einsum", "scipy", "bbbx"})
_KEPT_COURSES = 256

#: The keys under which JAX remembers none of the user's functions, and which no thread is using.
_clean_keys: list[object] = []
#: For the latest courses, whether a second trace takes the same one.
_repeats: dict[Course, bool] = {}


def afresh(trace: Callable[[], Traced]) -> tuple[Traced, object | None]:
    """A trace that has run all of the user's code, and the key if JAX remembers a part of it."""
    try:
        key = _clean_keys.pop()
    except IndexError:
        key = object()
    with remembering(key):
        traced, course = _watched(trace)
        is_clean = course is not None and (not course or _is_repeated(trace, course))
    if is_clean:
        _clean_keys.append(key)
    return traced, None if is_clean else key


def remembering(key: object | None) -> AbstractContextManager[Any]:
    """The context in which JAX keeps its traces under a key. With None, it is the usual one."""
    return nullcontext() if key is None else _context(key)


# This changes JAX's cache keys, so the sooner it is made, the less of the user's is compiled twice.
_context = jax.make_user_context()


def _is_repeated(trace: Callable[[], Any], course: Course) -> bool:
    if (known := _repeats.get(course)) is None:
        if len(_repeats) >= _KEPT_COURSES:
            _repeats.clear()
        known = _repeats[course] = _watched(trace)[1] == course
    return known


def _watched(trace: Callable[[], Traced]) -> tuple[Traced, Course | None]:
    """The course is empty if JAX has called none of the user's code, and None if it is unknown.

    It is unknown under a debugger or a coverage tool, whose hook must stay.
    """
    if sys.gettrace() is not None:
        return trace(), None
    course: list[CodeType] = []
    is_called_back = False
    of_user = _OfUser()
    of_collector = [getattr(callback, "__code__", None) for callback in gc.callbacks]

    def note(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal is_called_back
        if of_user[frame.f_globals.get("__name__")] and frame.f_code not in of_collector:
            course.append(frame.f_code)
            caller = frame.f_back.f_globals.get("__name__") if frame.f_back else None
            is_called_back |= not of_user[caller] and not str(caller).startswith("bbbx.problem")

    sys.settrace(note)
    try:
        traced = trace()
    finally:
        if was_watched := sys.gettrace() is note:
            sys.settrace(None)
    return traced, (tuple(course) if is_called_back else ()) if was_watched else None


class _OfUser(dict[str | None, bool]):
    """By a module's name, whether its code may read the user's data."""

    def __missing__(self, name: str | None) -> bool:
        return self.setdefault(name, not _is_library(str(name).partition(".")[0]))


@functools.cache
def _is_library(package: str) -> bool:
    if package in _LIBRARIES or package.startswith("namedtuple_"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    is_shadowed = file is not None and not Path(file).is_relative_to(sysconfig.get_path("stdlib"))
    return package in sys.stdlib_module_names and not is_shadowed
