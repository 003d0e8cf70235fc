"""One kernel, and how processes that share a cache take turns to compile it."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from bbbx.compiled._deadline import compile_watch
from bbbx.compiled._signatures import declared_signature

#: Seconds to wait for another process, which may have been suspended. The lock only saves work.
_PATIENCE = 120.0

#: Only one thread takes file locks. Two could deadlock, since Numba has a lock of its own.
_turn = threading.RLock()


def name_of(function: Any) -> str:
    return f"{function.__module__}:{function.__qualname__}"


class Kernel:
    """Numba's dispatcher, with its cache: that of `_cache.py` or of `_public.py`, or None."""

    def __init__(self, dispatcher: Any, cache: Any) -> None:
        self.function, self.cache = dispatcher.py_func, cache
        self.module: str = self.function.__module__
        self.name = name_of(self.function)
        #: The signatures that Python has called it with.
        self.called_with: set[tuple[Any, ...]] = set()
        self._dispatcher, self._load_or_compile = dispatcher, dispatcher.compile

    @functools.cached_property
    def declared(self) -> tuple[Any, ...] | None:
        """The signature that its annotations give, if they give one."""
        try:
            return declared_signature(self.function)
        except TypeError:
            return None

    @property
    def is_kept(self) -> bool:
        return self.cache is not None and self.cache.is_writable

    def is_ready(self, signature: Any) -> bool:
        return signature in self._dispatcher.signatures or self.is_cached(signature)

    def is_cached(self, signature: Any) -> bool:
        return self.cache is not None and self.cache.holds(signature)

    def compile(self, signature: Any) -> Any:
        """Load it or compile it. If another process is compiling it, wait for that one's code."""
        if self.is_ready(signature):
            return self._load_or_compile(signature)
        with compile_watch.running(), self._claim(signature, _PATIENCE):
            return self._load_or_compile(signature)

    def compile_if_free(self) -> bool:
        """Compile the declared signature, unless another process has done so or has begun."""
        with compile_watch.running(), self._claim(self.declared, 0.0) as is_free:
            if is_free := is_free and not self.is_ready(self.declared):
                self._load_or_compile(self.declared)
        return is_free

    @contextlib.contextmanager
    def _claim(self, signature: Any, seconds: float) -> Iterator[bool]:
        """Hold the file lock, if there can be one. Give False if another process keeps it."""
        import filelock

        with contextlib.ExitStack() as held:
            is_free = True
            if self.cache is not None and _turn.acquire(blocking=False):
                held.callback(_turn.release)
                path = self.cache.lock_path(signature)
                try:
                    held.enter_context(filelock.FileLock(path, timeout=seconds))
                except filelock.Timeout:
                    is_free = False
                except (OSError, NotImplementedError):  # read-only, or without locks
                    pass
            yield is_free


#: The kernels of the modules that have been imported, by name.
KERNELS: dict[str, Kernel] = {}
