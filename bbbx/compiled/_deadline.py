"""The deadline, which compiling puts off. Each look at it is also one for a signal."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

from bbbx.base._collector import collector_paused
from bbbx.base._errors import OutOfTime
from bbbx.base._signals import check_signals


class _CompileWatch:
    """The time that compiling bbbx's own kernels takes, which is not charged to a time limit."""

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


def is_past(deadline: float) -> bool:
    """Whether `time.monotonic` has reached a deadline. After Ctrl-C it raises instead."""
    check_signals()
    return time.monotonic() >= deadline


class Clock:
    """A deadline on `time.monotonic`, put off by the time that Numba spends compiling.

    It is checked between steps. A step that has begun, such as a call of the user's function or an
    XLA compile, runs to its end.
    """

    def __init__(self, deadline: float = math.inf) -> None:
        self.limited = deadline < math.inf
        self._deadline = deadline - compile_watch.seconds

    @property
    def left(self) -> float:
        return self._deadline + compile_watch.seconds - time.monotonic()

    def check(self) -> None:
        check_signals()
        if self.left < 0:
            raise OutOfTime
