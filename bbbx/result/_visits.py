"""The recorded tree, and the table of §I.14."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, overload

from bbbx.base._arrays import Floats
from bbbx.base._text import table

_SHOWN_VARIABLES = 8


class Reason(StrEnum):
    """Why a node was refused. The last four prove nothing."""

    TERMINAL = "terminal"  # its solution is integral (Rule 6)
    BOUND = "bound"  # it was solved, and its bound reaches the cutoff
    INFEASIBLE = "infeasible"
    AUXILIARY = "auxiliary problem"  # §I.6
    WITHOUT_SOLVING = "bound without solving"  # §I.7.A
    INTERRUPTED = "interrupted at the cutoff"  # §I.7.B
    INTERVAL = "interval bounds"
    RELAXATION = "linear relaxation"
    LOCAL = "local optimum"  # §I.8
    LOCALLY_INFEASIBLE = "locally infeasible"
    UNSOLVED = "unsolved"
    ABANDONED = "wing abandoned"


#: For the code that runs at every node: Python 3.11 is slow to look a member up in its class.
BOUND, INTERRUPTED = Reason.BOUND, Reason.INTERRUPTED
AUXILIARY, INTERVAL = Reason.AUXILIARY, Reason.INTERVAL


@dataclass(frozen=True, eq=False)
class Visit:
    """One node of the tree."""

    number: int
    #: The accepted node that it descends from. None at the root.
    parent: int | None
    #: The (variable, value) of each level that leaves one value, from the root down.
    fixed: tuple[tuple[int, float], ...]
    #: The solution of P(S), and its value in the user's sense. None if it was not solved.
    x: Floats | None
    value: float | None
    #: The state of its level after the visit, in the notation of §I.3.
    state: str
    #: Why it was refused. None if it was accepted.
    reason: Reason | None
    #: −1 in a left wing, +1 in a right wing, 0 at the root.
    wing: int = 0
    #: Whether it gave a new incumbent.
    improved: bool = False
    #: The (variable, lower, upper) of each other level. An index past the names is auxiliary.
    ranges: tuple[tuple[int, float, float], ...] = ()
    #: Whether its own level is the last of `ranges`, and not the last of `fixed`.
    restricts: bool = False

    @property
    def level(self) -> int:
        """How many variables it fixes, and how many ranges it restricts."""
        return len(self.fixed) + len(self.ranges)

    @property
    def accepted(self) -> bool:
        """Whether the search went on below it."""
        return self.reason is None

    @property
    def counted(self) -> bool:
        """Whether `Stats.nodes` counts it. The rest of a wing, closed with no visit, is no node."""
        return self.reason not in (Reason.WITHOUT_SOLVING, Reason.ABANDONED)


@dataclass(eq=False)
class Trace(Sequence[Visit]):
    """The nodes in the order of their visit. `str` gives a table like that of §I.14."""

    visits: list[Visit] = field(default_factory=list)
    names: tuple[str, ...] = ()
    #: The trees of the tree searches that followed: the global search, or another proof.
    later: list["Trace"] = field(default_factory=list)

    @overload
    def __getitem__(self, index: int) -> Visit: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Visit]: ...
    def __getitem__(self, index: Any) -> Any:
        return self.visits[index]

    def __len__(self) -> int:
        return len(self.visits)

    def __repr__(self) -> str:
        nodes = sum(visit.counted for visit in self.visits)
        closed = f" and {len(self) - nodes} closed wings" if nodes < len(self) else ""
        return f"<Trace of {nodes} nodes{closed}>"

    def __str__(self) -> str:
        shown = self.names if len(self.names) <= _SHOWN_VARIABLES else ()
        header = ["T", "fixed", *shown, "value", "state", "level", "refused"]
        rows = [self._row(visit, len(shown)) for visit in self.visits]
        text = table(header, rows, left={1, len(header) - 3, len(header) - 1})
        return "\n\n".join([text, *(f"Next sweep:\n{later}" for later in self.later)])

    def name(self, variable: int) -> str:
        """What to call a variable, which may be an auxiliary one."""
        return self.names[variable] if variable < len(self.names) else f"#{variable}"

    def _row(self, visit: Visit, shown: int) -> list[str]:
        fixed = dict(visit.fixed)
        point = [
            f"{fixed[j]:g}*" if j in fixed else "" if visit.x is None else f"{visit.x[j] + 0.0:.5g}"
            for j in range(shown)
        ]
        names = [self.name(j) if shown else f"{self.name(j)}={at:g}" for j, at in visit.fixed]
        ranges = {j: f"{self.name(j)}∈[{low:g}, {high:g}]" for j, low, high in visit.ranges}
        names += list(ranges.values())[-_SHOWN_VARIABLES - 1 :]
        known = visit.value is not None and math.isfinite(visit.value)
        return [
            str(visit.number),
            ", ".join(names if len(names) <= _SHOWN_VARIABLES else ["…", *names[-3:]]),
            *point,
            f"{visit.value:.8g}" if known else "",
            visit.state,
            str(visit.level),
            f"{visit.reason or ''}{', new incumbent' if visit.improved else ''}".lstrip(", "),
        ]
