"""The deadline during set-up. Each look at it is also one for a signal."""

import math
import time

from bbbx.base._errors import OutOfTime
from bbbx.base._signals import check_signals
from bbbx.compiled._decorators import compile_watch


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
