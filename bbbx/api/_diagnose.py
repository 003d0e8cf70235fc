"""`diagnose`: which constraints make a problem infeasible, and how nearly they can be met."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TextIO

import numpy as np

from bbbx.api._conflict import Conflict
from bbbx.api._monitor import Stages
from bbbx.api._phrases import STOPS, labelled, listed, shortened
from bbbx.api._set_up import checked_limits
from bbbx.api._solve import check_forwarded
from bbbx.api._trials import Point, Trials
from bbbx.base._arrays import Ints
from bbbx.base._errors import OutOfTime
from bbbx.base._fork import require_xla
from bbbx.base._text import counted
from bbbx.base._tolerances import FEASIBILITY
from bbbx.problem._instance import instantiate
from bbbx.problem._problem import Problem
from bbbx.result._values import Status, StoppedBy
from bbbx.search.state._limits import Stop

#: The nodes for the least violation: as a guide to the conflict, and at the end if no limit is set.
_GUIDE_NODES, _FINAL_NODES = 100, 10_000
_NAMED = 6
_OBSTACLES = "constraints that are not convex, or variables without bounds; describe names them"
_LINES = 20  # at most, in a section


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Why a problem has no feasible point. It prints as a short report."""

    #: `infeasible` if that is proved, `feasible` if `x` is a feasible point, or else `unknown`.
    status: Status
    #: What is proved and what is not, in words.
    message: str
    #: Constraints that are proved not to hold together within the variables' bounds and kinds.
    conflict: tuple[str, ...] = ()
    #: Those of them that are not proved necessary. No other can be left out.
    unproved: tuple[str, ...] = ()
    #: The point with the least sum of violations that was found, shaped like the variables.
    x: Any = None
    #: By how much `x` misses each constraint that it misses, the worst first.
    violations: Mapping[str, float] = field(default_factory=dict)
    #: Whether it is proved, within the gap, that no point has a smaller sum.
    least: bool = False

    def __repr__(self) -> str:
        doubtful, total = set(self.unproved), sum(self.violations.values())
        conflict = [name + " (not proved necessary)" * (name in doubtful) for name in self.conflict]
        missed = [f"{name} by {amount:.6g}" for name, amount in self.violations.items()]
        verdict = "the least possible" if self.least else "not proved the least"
        return labelled(
            [
                ("status", [self.status, self.message]),
                ("conflict", shortened(conflict, _LINES)),
                ("x misses", shortened(missed, _LINES)),
                ("in all", [f"{total:.6g}, which is {verdict}"] if missed else []),
            ]
        )


def diagnose(
    problem: Problem,
    *,
    args: Any = None,
    x0: Any = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    progress: bool | TextIO | None = False,
    **options: Any,
) -> Diagnosis:
    """Find constraints that cannot hold together, and a point of least violation.

    This solves the problem with some of its constraints left out, many times. `time_limit` and
    `node_limit` are for all those solves together. At a limit, or on Ctrl-C, it returns what is
    proved so far. The other options are those of `solve`.
    """
    check_forwarded("diagnose", options, without=["callback", "checkpoint", "keep", "record"])
    require_xla()
    limits = checked_limits(time_limit, node_limit)
    stages = Stages(limits, progress)
    stages.begin("tracing the functions")
    try:
        instance = instantiate(problem, args, limits.deadline)
    except OutOfTime:
        return Diagnosis(Status.UNKNOWN, f"{STOPS[StoppedBy.TIME_LIMIT]} during set-up.")
    model = instance.model
    if empty := [instance.names[j] for j in np.flatnonzero(model.lower > model.upper)]:
        message = f"No whole number lies within the bounds of {listed(empty, _NAMED)}."
        return Diagnosis(Status.INFEASIBLE, message)

    given = {name: value for name, value in (("args", args), ("x0", x0)) if value is not None}
    trials = Trials(replace(problem, **given), instance, limits, options)
    inquiry = _Inquiry(trials, stages.begin, bool(options.get("prove")))
    try:
        inquiry.run()
    except Stop as stop:
        trials.cut_short = stop.reason
    except KeyboardInterrupt:
        trials.cut_short = StoppedBy.INTERRUPT
    return inquiry.diagnosis()


class _Inquiry:
    """What is known so far. Each step only adds to it, so it can be reported at any moment."""

    def __init__(self, trials: Trials, tell: Callable[[str], None], prove: bool) -> None:
        self._trials, self._tell, self._prove = trials, tell, prove
        self._status = Status.UNKNOWN
        self._conflict: Conflict | None = None
        #: A point that meets all the constraints.
        self._feasible: Point | None = None
        self._least = False

    def run(self) -> None:
        self._tell("looking for a feasible point")
        self._decide()
        if self._feasible:
            return
        self._tell("looking for the least violation")
        self._least, prices = self._trials.relax(0.2, _GUIDE_NODES)
        if self._conflict:
            self._tell("leaving out constraints")
            for suspects in self._suspects(prices):
                self._conflict.try_only(suspects)
            self._conflict.shrink()
        if not self._least:
            self._tell("looking further for the least violation")
            has_own_end = self._prove or self._trials.is_limited
            self._least, _ = self._trials.relax(1.0, math.inf if has_own_end else _FINAL_NODES)
        if self._status is Status.UNKNOWN and (near := self._trials.nearest) and near.is_feasible:
            self._trials.problem.x0 = near.x
            self._settle(*self._trials.solve_whole(1.0))

    def _decide(self) -> None:
        """Whether there is a feasible point. A proof from the linear rows alone is the quickest."""
        trials, model = self._trials, self._trials.instance.model
        linear = model.origin[model.nonlinear_rows :]
        linear = linear[linear < trials.instance.constraint_count]
        # The filter leaves out the first members first, and is quicker once these are gone.
        others = np.setdiff1d(np.arange(trials.instance.constraint_count), linear)
        every = np.concatenate([others, np.sort(linear)])
        if len(linear) and len(others) and trials.meet(linear, 0.2)[0] is Status.INFEASIBLE:
            self._found(np.sort(linear))
            return
        status, self._feasible = trials.meet(every, 0.8)
        if status is Status.INFEASIBLE:
            self._found(every)
            return
        if self._feasible:
            trials.problem.x0 = self._feasible.x
        self._settle(*trials.solve_whole(1.0 if self._feasible else 0.5))

    def _found(self, members: Ints) -> None:
        self._conflict = Conflict(self._trials, members, self._tell)
        self._status = Status.INFEASIBLE

    def _settle(self, status: Status, point: Point | None) -> None:
        self._status, self._feasible = status, point or self._feasible

    def _suspects(self, prices: np.ndarray | None) -> list[Ints]:
        """Likely conflicts. In a convex problem, the rows with a multiplier are one (Farkas)."""
        nearest = self._trials.nearest
        if nearest is None:
            return []
        binding = (nearest.violations > 0) | (np.abs(nearest.values) <= FEASIBILITY)
        if prices is None:
            return [np.flatnonzero(binding)]
        priced = nearest.misses | (prices != 0)
        return [np.flatnonzero(priced), np.flatnonzero(binding)]

    def diagnosis(self) -> Diagnosis:
        name, conflict = self._trials.instance.function_name, self._conflict
        point = self._feasible or self._trials.nearest
        violations: dict[str, float] = {}
        if point and not self._feasible:
            for row in np.argsort(-point.violations, kind="stable").tolist():
                if point.misses[row]:
                    amount = float(point.violations[row])
                    violations[name(row)] = violations.get(name(row), 0.0) + amount
        return Diagnosis(
            self._status,
            self._message(),
            conflict=tuple(map(name, sorted(conflict.members.tolist()))) if conflict else (),
            unproved=tuple(map(name, sorted(conflict.in_doubt))) if conflict else (),
            x=point.x if point else None,
            violations=violations,
            least=self._least or self._feasible is not None,
        )

    def _message(self) -> str:
        if self._status is Status.FEASIBLE:
            return "The problem is feasible, and x is a feasible point."
        cut_short = self._trials.cut_short
        why = f"{STOPS[cut_short]}." if cut_short else f"The likely cause is {_OBSTACLES}."
        if self._status is Status.UNKNOWN:
            if self._feasible:
                return (
                    f"x meets the constraints, but no such point with an objective is known. {why}"
                )
            return f"No feasible point was found, nor a proof that there is none. {why}"
        word = " This rests on convex=True." if self._trials.problem.convex else ""
        return self._finding(why) + word

    def _finding(self, why: str) -> str:
        """What is known about a problem that is proved infeasible."""
        conflict, within = self._conflict, "within the variables' bounds and kinds"
        if conflict is None:
            if self._feasible:
                return "x meets the constraints, but the objective is undefined wherever they hold."
            return (
                "No point meets the constraints and has a finite objective. "
                f"It is not proved that the constraints alone are in conflict. {why}"
            )
        count, doubts = len(conflict.members), len(conflict.in_doubt)
        if not count:
            return f"No point lies {within}."
        if count == 1:
            return f"This constraint cannot hold {within}."
        claim = f"These {counted(count, 'constraint')} cannot hold together {within}"
        if not doubts:
            return f"{claim}, and none can be left out."
        return f"{claim}, but {doubts:,} of them may not be necessary. {why}"
