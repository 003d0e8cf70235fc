"""What all the tree searches of one solve share, and add to."""

from dataclasses import dataclass, replace
from typing import Self

from bbbx.result._values import Stats
from bbbx.result._visits import AUXILIARY, INTERRUPTED, INTERVAL, Reason
from bbbx.search.state._incumbents import Incumbents
from bbbx.search.state._limits import Limits
from bbbx.search.state._pseudo_costs import PseudoCosts
from bbbx.search.state._scheduler import Scheduler
from bbbx.search.state._spec import SearchSpec

_WORK_OF_NODE = 40_000  # in Python, in the units of `Stats.work`
WITHOUT_SOLVING, ABANDONED = Reason.WITHOUT_SOLVING, Reason.ABANDONED


@dataclass(frozen=True, slots=True)
class SearchState:
    limits: Limits
    stats: Stats
    incumbents: Incumbents
    pseudo_costs: PseudoCosts
    scheduler: Scheduler

    @classmethod
    def at_start(cls, spec: SearchSpec, limits: Limits, stats: Stats) -> Self:
        incumbents = Incumbents(
            spec.original,
            spec.presolved.postsolve,
            spec.check,
            spec.options,
            spec.objective_step(),
            spec.doubtful_jumps,
        )
        return cls(limits, stats, incumbents, PseudoCosts(spec.presolved.model.size), Scheduler())

    def with_pseudo_costs(self, pseudo_costs: PseudoCosts) -> Self:
        return replace(self, pseudo_costs=pseudo_costs)

    def aside(self) -> Self:
        """For a search beside the main one: the same incumbents, but its nodes do not count."""
        return replace(self, limits=self.limits.without_node_limit(), stats=Stats())

    def check_limits(self) -> None:
        self.limits.check(self.stats)

    def count_accepted(self, stored: int) -> None:
        stats = self.stats
        stats.nodes += 1
        stats.work += _WORK_OF_NODE
        stats.accepted += 1
        if stored > stats.max_stored:
            stats.max_stored = stored

    def count_refused(self, reason: Reason, bound: float) -> None:
        """The rest of a wing that is closed with no visit is no node."""
        stats = self.stats
        if bound < self.incumbents.cutoff:
            stats.unproved += 1
        if reason is WITHOUT_SOLVING or reason is ABANDONED:
            return
        stats.nodes += 1
        stats.work += _WORK_OF_NODE
        if reason is INTERRUPTED:
            stats.interruptions += 1
            stats.bound_refusals += 1
        elif reason is INTERVAL:
            stats.interval_refusals += 1
        elif reason is AUXILIARY:
            stats.auxiliary_refusals += 1
