"""The time that compiling takes, which is not charged to a time limit."""

import contextlib
import gc
import threading
import time
from collections.abc import Iterator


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
        started, collecting = time.monotonic(), gc.isenabled()
        try:
            self._threads.add(threading.get_ident())
            gc.disable()  # the compiler makes millions of objects, and collections would scan them
            yield
        finally:
            self._threads.discard(threading.get_ident())
            self.seconds += time.monotonic() - started
            if collecting:
                gc.enable()


compile_watch = _CompileWatch()
