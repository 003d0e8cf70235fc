"""What a solve returns."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from os import PathLike
from typing import Any, NamedTuple


class Status(StrEnum):
    """What is known about the problem."""

    OPTIMAL = "optimal"  # proved within the gap
    FEASIBLE = "feasible"  # a checked point, no proof
    INFEASIBLE = "infeasible"  # proved
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"  # no point, no proof


class StoppedBy(StrEnum):
    """Why the search ended."""

    FINISHED = "finished"
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"


@dataclass(slots=True, eq=False)
class Stats(Mapping[str, float]):
    """The search's counters, as attributes or by key."""

    nodes: int = 0  # nodes visited, solved or not: what `node_limit` counts
    optimizations: int = 0  # NTO: nodes given to the backend
    accepted: int = 0  # NSPA: nodes branched on, the root included
    evaluations: int = 0  # NTE: evaluations of the bound of §I.7.A
    bound_refusals: int = 0  # NRFT: refusals by a bound, without a finished solve
    interruptions: int = 0  # those of them that stopped a solve at the cutoff (§I.7.B)
    auxiliary_refusals: int = 0  # refusals by the auxiliary problem (§I.6)
    interval_refusals: int = 0  # refusals by bound propagation
    probes: int = 0  # short solves for a criterion
    heuristic_solves: int = 0
    retries: int = 0  # solves repeated because an answer did not stand up
    iterations: int = 0  # the backend's own steps
    unproved: int = 0  # nodes and wings that were left without a proof
    max_stored: int = 0  # the most nodes stored at once
    setup_seconds: float = 0.0  # up to the first node
    seconds: float = 0.0

    def __getitem__(self, key: str) -> float:
        if key not in self.__dataclass_fields__:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return (counter.name for counter in dataclasses.fields(self))

    def __len__(self) -> int:
        return len(self.__dataclass_fields__)


class Solution(NamedTuple):
    """A checked point, as the variables' pytree, and its objective."""

    x: Any
    fun: float


class Multipliers(NamedTuple):
    """λ in ∇f + Σ λ_i·∇g_i + Σ λ_j·∇h_j = 0, for the variables strictly inside their bounds.

    f is the user's own objective and the integer variables are held. So an inequality's λ is ≥ 0
    when minimising and ≤ 0 when maximising. Each field has the shape of that function's value.
    """

    inequalities: Any
    equalities: Any


class Milestone(NamedTuple):
    """The incumbent's value and the bound at one moment of the search."""

    seconds: float
    nodes: int
    fun: float | None
    bound: float


def relative_gap(fun: float | None, bound: float) -> float:
    if fun is None or not math.isfinite(bound):
        return math.inf
    return abs(fun - bound) / (abs(fun) or 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. Values are in the user's own sense, minimised or maximised."""

    #: The best point: the variables' pytree in NumPy float64. None without one.
    x: Any
    fun: float | None
    #: No feasible point is better than this. It is infinite where nothing is proved.
    bound: float
    status: Status
    stopped_by: StoppedBy
    message: str
    stats: Stats
    #: Whether the search could rely on convexity: proved, reached by the α-shift, or declared.
    convex: bool = False
    multipliers: Multipliers | None = None
    #: The best points found, the best first: as many as `keep` asks for.
    solutions: tuple[Solution, ...] = ()
    #: For each function that the α-shift changed, by name, its α for each flat variable.
    shifts: Mapping[str, Any] = field(default_factory=dict)
    history: tuple[Milestone, ...] = ()
    #: The tree, with `record=True`.
    trace: Any = None
    #: The name of each flat variable.
    names: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        """|fun − bound| ÷ |fun|, or |bound| where fun is 0. Infinite without either."""
        return relative_gap(self.fun, self.bound)

    @property
    def success(self) -> bool:
        """Whether the search ended by itself with a checked point. `status` says what is proved."""
        ended = self.status is Status.FEASIBLE and self.stopped_by is StoppedBy.FINISHED
        return ended or self.status is Status.OPTIMAL

    def to_json(self) -> str:
        """The whole result as versioned JSON, which every later release can read."""
        from bbbx.storage._results import to_json

        return to_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> "Result":
        """The result that `to_json` wrote. Damaged or newer text raises `InputError`."""
        from bbbx.storage._results import from_json

        return from_json(text)

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json` to a file, atomically."""
        from bbbx.storage._results import save

        save(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Result":
        """The result that `save` wrote."""
        from bbbx.storage._results import load

        return load(path)

    def __repr__(self) -> str:
        from bbbx._summary import summary

        return summary(self)
