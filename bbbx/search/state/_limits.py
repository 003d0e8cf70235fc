"""When a search must stop."""

import copy
import math
import time

from bbbx.base._signals import check_signals
from bbbx.compiled._decorators import compile_watch
from bbbx.result._values import Stats, StoppedBy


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

    def without_node_limit(self) -> "Limits":
        limits = copy.copy(self)
        limits.nodes = math.inf
        return limits

    def end_within(self, seconds: float) -> None:
        self.seconds = min(self.seconds, self.elapsed + seconds)

    def check_time(self) -> None:
        check_signals()
        if time.monotonic() >= self._started + compile_watch.seconds + self.seconds:
            raise Stop(StoppedBy.TIME_LIMIT)

    def check(self, stats: Stats) -> None:
        if stats.nodes >= self.nodes:
            raise Stop(StoppedBy.NODE_LIMIT)
        self.check_time()
