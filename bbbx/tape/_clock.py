"""The deadline during set-up."""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from bbbx._errors import OutOfTime
from bbbx._jit import compile_watch

T = TypeVar("T")

#: How many seconds abandoned work gets to unwind, before it is told again.
_PATIENCE = 0.5


class Clock:
    """A deadline on `time.monotonic`, put off by the time that Numba spends compiling."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.limited = deadline < math.inf
        self._deadline = deadline - compile_watch.seconds

    @property
    def left(self) -> float:
        return self._deadline + compile_watch.seconds - time.monotonic()

    def check(self) -> None:
        if self.left < 0:
            raise OutOfTime

    def run(self, work: Callable[[], T]) -> T:
        """Do work that never looks at the clock, such as tracing, and abandon it if it is late.

        It gets a thread of its own. JAX keeps its tracing state by thread, so stopping the work
        at an arbitrary point leaves the caller's state intact.
        """
        if not self.limited:
            return work()
        self.check()
        outcome: Future[T] = Future()
        thread = threading.Thread(target=_fulfil, args=(outcome, work), name="bbbx-set-up")
        thread.start()
        try:
            thread.join(min(max(self.left, 0.0), threading.TIMEOUT_MAX))
        finally:
            late = not outcome.done()
            if late:
                threading.Thread(target=_stop, args=(thread,), name="bbbx-stop").start()
        if late:
            raise OutOfTime
        return outcome.result()


def _fulfil(outcome: Future[T], work: Callable[[], T]) -> None:
    try:
        outcome.set_result(work())
    except BaseException as error:
        outcome.set_exception(error)


def _stop(thread: threading.Thread) -> None:
    """Raise SystemExit in a thread until it ends.

    Python prints and then drops an exception that lands in a finaliser, so once may not be enough.
    """
    report = sys.unraisablehook

    def report_others(unraisable: Any) -> None:
        if threading.get_ident() != thread.ident:
            report(unraisable)

    sys.unraisablehook = report_others
    while thread.is_alive():
        target = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(SystemExit))
        thread.join(_PATIENCE)
    if sys.unraisablehook is report_others:
        sys.unraisablehook = report
