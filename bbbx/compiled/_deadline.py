"""The deadline during set-up."""

import math
import time

from bbbx.base._errors import OutOfTime
from bbbx.compiled._decorators import compile_watch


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
        if self.left < 0:
            raise OutOfTime
