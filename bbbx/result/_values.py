"""The parts of a result: its statuses, points and counters."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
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
    optimizations: int = 0  # NTO: nodes given to the backend or to a linear program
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
    splits: int = 0  # ranges that a splitter has cut in two
    linear_programs: int = 0  # solves of linear relaxations
    pivots: int = 0  # the steps of those solves
    work: int = 0  # a measure of effort that is the same on every machine: about 10⁹ a second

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


#: The stats that count something. They are saved, and workers report them.
COUNTERS = tuple(name for name, zero in Stats().items() if isinstance(zero, int))


def counters(stats: Stats) -> dict[str, int]:
    return {name: int(stats[name]) for name in COUNTERS}


def add_counters(stats: Stats, more: Mapping[str, int]) -> None:
    for name, count in more.items():
        merged = max(stats[name], count) if name == "max_stored" else stats[name] + count
        setattr(stats, name, merged)
