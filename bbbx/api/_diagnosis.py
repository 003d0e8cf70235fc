"""What `diagnose` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bbbx.api._phrases import labelled, shortened
from bbbx.result._values import Status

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
