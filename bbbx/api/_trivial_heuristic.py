"""The trivial primal heuristic: before the search, try simple points for a feasible one."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.api._monitor import Stages, attaching, call_back
from bbbx.api._phrases import STOPS, UNPROVED
from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY
from bbbx.problem._instance import Statement
from bbbx.problem._layout import Layout
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import Milestone, Solution, Stats, Status, StoppedBy
from bbbx.result._visits import Trace
from bbbx.search.state._incumbents import Incumbent
from bbbx.search.state._limits import Limits

_MOST_CORNERS = 16


class TrivialHeuristic:
    def __init__(self, problem: Problem, stages: Stages, record: bool) -> None:
        self._problem, self._stages, self._record = problem, stages, record
        self.point: Incumbent | None = None
        self.history: list[Milestone] = []
        self._found: dict[str, Any] = {}

    def try_simple_points(
        self, statement: Statement, start: Floats | None, callback: Callable[[Result], Any] | None
    ) -> None:
        """This needs only the user's own functions, and no derivative."""
        limits = self._stages.limits
        if not (point := _first_feasible(statement, start, limits)):
            return
        best = Solution(statement.unflatten(point.x), statement.sign * point.value + 0.0)
        self.history.append(Milestone(limits.elapsed, 0, best.fun, -statement.sign * math.inf))
        self.point, names = point, statement.own_names
        self._found = {"x": best.x, "fun": best.fun, "solutions": (best,), "names": names}
        if self._record:
            self._found["trace"] = Trace(names=names)
        self._stages.tell(f"incumbent {best.fun:.7g}, at the start or a corner of the box")
        if callback:
            with attaching(self.result):
                call_back(callback, self.result(StoppedBy.CALLBACK))

    def result(self, stopped_by: StoppedBy) -> Result:
        seconds = self._stages.limits.elapsed
        stats = Stats(setup_seconds=seconds, seconds=seconds)
        bound = math.inf if self._problem.maximize else -math.inf
        message = f"{STOPS[stopped_by]} during set-up, while {self._stages.current}."
        result = Result(None, None, bound, Status.UNKNOWN, stopped_by, message, stats)
        if not self.point:
            return result
        message += f" {UNPROVED[Status.FEASIBLE]}."
        history = tuple(self.history)
        return replace(
            result, status=Status.FEASIBLE, message=message, history=history, **self._found
        )


def _first_feasible(statement: Statement, start: Floats | None, limits: Limits) -> Incumbent | None:
    """The rounded start or a corner of the box, whichever is the first to be feasible."""
    layout, tried = statement.layout, set()
    for x in map(layout.nearest, _points(layout, start)):
        if x.tobytes() in tried or limits.elapsed >= limits.seconds:
            continue
        tried.add(x.tobytes())
        try:
            value, violation = statement.check(x)
        except Exception:  # the functions may refuse a corner that no search would visit
            continue
        if violation <= FEASIBILITY and math.isfinite(value):
            return Incumbent(x, value)
    return None


def _points(layout: Layout, start: Floats | None) -> Iterator[Floats]:
    """In a corner, each of the user's arrays is all at its lower or all at its upper bounds."""
    if (layout.lower > layout.upper).any():
        return
    centre = np.clip(np.zeros(layout.size) if start is None else start, layout.lower, layout.upper)
    lower, upper = (np.where(np.isinf(end), centre, end) for end in (layout.lower, layout.upper))
    yield from (centre, lower, upper)
    sizes = list(map(math.prod, layout.tree.shapes))
    for sides in itertools.islice(itertools.product((0, 1), repeat=len(sizes)), _MOST_CORNERS):
        is_upper = np.repeat(sides, sizes)
        yield np.where(np.append(is_upper, is_upper[layout.encoding.switched]), upper, lower)
