"""When a search must stop."""

import contextlib
import copy
import gc
import math
import time
from collections.abc import Iterator

from bbbx._jit import compile_watch
from bbbx._result import Stats, StoppedBy

_SHORT = 2.0  # seconds: a limit that one full garbage collection could overrun by a tenth
_NEVER = 2**30


class Stop(Exception):
    """Unwinds a search that has reached a limit. The path still covers all that is not done."""

    def __init__(self, reason: StoppedBy) -> None:
        self.reason = reason


class Limits:
    """The clock and the node limit. The one-time compile of the kernels is not counted."""

    def __init__(self, seconds: float = math.inf, nodes: float = math.inf) -> None:
        self.seconds, self.nodes = seconds, nodes
        self._started = time.monotonic() - compile_watch.seconds

    @property
    def elapsed(self) -> float:
        return time.monotonic() - compile_watch.seconds - self._started

    @property
    def deadline(self) -> float:
        return self._started + compile_watch.seconds + self.seconds

    @contextlib.contextmanager
    def punctual(self) -> Iterator[None]:
        """Put off full garbage collections under a short limit. Beside JAX, one takes 0.2 s."""
        thresholds = gc.get_threshold()
        if self.seconds > _SHORT or thresholds[2] == _NEVER:
            yield
            return
        gc.set_threshold(*thresholds[:2], _NEVER)
        try:
            yield
        finally:
            gc.set_threshold(*thresholds)

    def without_node_limit(self) -> "Limits":
        limits = copy.copy(self)
        limits.nodes = math.inf
        return limits

    def check_time(self) -> None:
        if time.monotonic() >= self.deadline:
            raise Stop(StoppedBy.TIME_LIMIT)

    def check(self, stats: Stats) -> None:
        if stats.nodes >= self.nodes:
            raise Stop(StoppedBy.NODE_LIMIT)
        self.check_time()
