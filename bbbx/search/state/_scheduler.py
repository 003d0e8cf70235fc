"""Share out the work among the primal heuristics, by their measured cost and success.

A budget says when the next turn is due. It goes to the heuristic with the cheapest successes.
"""

import contextlib
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Flag, auto
from typing import Generic, NamedTuple, TypeVar

from bbbx.result._values import Stats
from bbbx.search.state._incumbents import Incumbents, is_success

_SUCCESS = 1e-4  # the share by which the cutoff must fall
_PATIENCE = 15  # turns without a success, after which a budget's first share is a half
_DEAR_TURN = 20_000_000  # the work that counts as one more of those turns
_UNTRIED = 5_000_000  # the work that a heuristic is taken to have had before its first turn

Context = TypeVar("Context")
_log = logging.getLogger("bbbx")


class Timing(Flag):
    BEFORE_TREE = auto()  # once in a solve, before the first tree search that it applies to
    AT_ROOT = auto()  # once in each tree search, from its root's solution
    BETWEEN_NODES = auto()  # again and again, from a recent node's solution
    AFTER_TREE = auto()  # in what is left of a time limit, when no proof will come


class Heuristic(NamedTuple, Generic[Context]):
    name: str
    timing: Timing
    #: Take one turn: offer points to the incumbents, and add the effort to `Stats.work`.
    run: Callable[[Context], object]
    #: Its share of the work as against others that do as well. It is 0 where it does not apply.
    weight: Callable[[Context], float]
    #: The work of a search that ends too soon to need it.
    delay: int = 0


@dataclass
class Record:
    calls: int = 0
    successes: int = 0
    work: int = 0


@dataclass
class Budget:
    """The work that heuristics have in hand. They earn it as a share of a tree search's own."""

    #: The share just after a success, and the share that they always get.
    first_share: float
    least_share: float
    #: The power of the fruitless turns by which the first share falls.
    decay: int = 1
    credit: float = 0.0
    #: Turns without a success.
    fruitless: float = 0.0
    #: The tree search's own work, and the cutoff, at the last look.
    seen: int = 0
    cutoff: float = math.inf

    def earn(self, work: int, cutoff: float, weight: float = 1.0, at_least: float = 0.0) -> None:
        """A better point renews the share whoever found it, since it has new neighbours."""
        if is_success(self.cutoff, cutoff, _SUCCESS):
            self.fruitless, self.cutoff = self.fruitless / 2, cutoff
        share = self.least_share + self.first_share / (1 + self.fruitless / _PATIENCE) ** self.decay
        self.credit += max(weight * share, at_least) * max(work - self.seen, 0)
        self.seen = work


class Scheduler:
    """One for each solve, and one in each worker."""

    def __init__(self) -> None:
        self.records: dict[str, Record] = defaultdict(Record)
        #: The work of all heuristics.
        self.work = 0
        #: A bounder's turns have their own budget, or those between the nodes would leave it none.
        self.between_nodes, self.in_nodes = Budget(0.5, 0.03), Budget(1.0, 0.04)
        #: A convex tree search soon finds the best points itself, so there the share falls sooner.
        self.between_convex_nodes = Budget(0.5, 0.02, decay=2)

    def choose(
        self, heuristics: Iterable[Heuristic[Context]], context: Context, work: int
    ) -> Heuristic[Context] | None:
        """Of those that apply after this much work, the one with the least cost of a success."""
        chosen, least = None, math.inf
        for heuristic in heuristics:
            if work >= heuristic.delay and (weight := heuristic.weight(context)):
                record = self.records[heuristic.name]
                if (cost := (record.work + _UNTRIED) / (1 + record.successes) / weight) < least:
                    chosen, least = heuristic, cost
        return chosen

    @contextlib.contextmanager
    def turn(
        self, name: str, budget: Budget | None, stats: Stats, incumbents: Incumbents
    ) -> Iterator[None]:
        """Measure a heuristic's turn, and charge it to a budget if it has one."""
        record, before, cutoff = self.records[name], stats.work, incumbents.cutoff
        yield
        work = stats.work - before
        self.work += work
        record.work += work
        record.calls += 1
        if is_success(cutoff, incumbents.cutoff, _SUCCESS):
            record.successes += 1
            _log.debug("%s found a better point", name)
        if budget:
            budget.credit -= work
            budget.fruitless += 1 + work / _DEAR_TURN
