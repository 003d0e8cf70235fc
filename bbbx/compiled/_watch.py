"""The time that compiling takes, which is not charged to a time limit."""

import contextlib
import threading
import time
from collections.abc import Iterator

from bbbx.base._collector import collector_paused


class _CompileWatch:
    """It watches bbbx's kernels alone: a listener to Numba's events would see the program's too."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._threads: set[int] = set()

    @property
    def is_running(self) -> bool:
        """Whether this thread is compiling."""
        return threading.get_ident() in self._threads

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self.is_running:
            yield
            return
        started = time.monotonic()
        try:
            self._threads.add(threading.get_ident())
            with collector_paused():
                yield
        finally:
            self._threads.discard(threading.get_ident())
            self.seconds += time.monotonic() - started


compile_watch = _CompileWatch()
