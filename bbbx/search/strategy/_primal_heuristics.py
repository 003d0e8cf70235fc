"""The primal heuristics that take turns beside the global search, and their share of the work."""

import itertools

from bbbx.base._arrays import Floats
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._annealing import annealer_for
from bbbx.search.strategy._lns import LNS

#: Their work as a share of the tree search's: after a success, always, and in a long search.
_SHARE, _LEAST_SHARE, _LATE_SHARE = 0.5, 0.05, 0.2
_FRUITLESS = 100_000_000  # their work without a success, after which the first share is a half
_LONG = 2_000_000_000  # the work of a long search
_SUCCESS = 1e-4  # the share by which the cutoff must fall
_TURN = 200_000  # the work of a turn, beside that of its solves
_LONGEST_RUN = 15_000_000  # of turns, so that no worker is kept waiting
_STEPS = 100  # of the local tree search in one turn


class PrimalHeuristics:
    """Each heuristic starts from a point, and returns False if it does not apply."""

    def __init__(
        self, state: SearchState, solvers: ModelSolvers, lns: LNS, local: TreeSearch | None
    ) -> None:
        """`local` is the tree search that the global search has taken over from."""
        assert solvers.spec.lifted is not None
        self._state, self._solvers, self._lns = state, solvers, lns
        self._annealer = annealer_for(solvers.spec.lifted)
        self._local = local and _aside(state, local)
        self._credit = self._fruitless = self._earned = 0.0
        self._cutoff = state.incumbents.cutoff
        self._turns = itertools.cycle(TURNS)

    def catch_up(self, work: int, x: Floats) -> None:
        """Take the turns that this work of the search has earned. x solves a recent relaxation."""
        stats, incumbents = self._state.stats, self._state.incumbents
        if is_success(self._cutoff, incumbents.cutoff, _SUCCESS):
            self._fruitless, self._cutoff = self._fruitless / 4, incumbents.cutoff
        self._earned += work
        least = _LATE_SHARE if self._earned > _LONG else _LEAST_SHARE
        self._credit += (least + _SHARE / (1 + self._fruitless / _FRUITLESS)) * work
        before = stats.work
        while stats.work - before < min(self._credit, _LONGEST_RUN):
            self._state.limits.check_time()
            if next(self._turns)(self, x[: self._solvers.model.size]):
                stats.work += _TURN
        self._credit -= stats.work - before
        self._fruitless += stats.work - before

    def anneal(self, x: Floats) -> bool:
        """Simulated annealing."""
        if self._annealer is None:
            return False
        point, work = self._annealer.run(x)
        self._state.stats.work += work
        if point is not None:
            self._state.incumbents.offer(point)
        return True

    def walk_locally(self, x: Floats) -> bool:
        """The search of §I.8, from where it was left."""
        if self._local is None or self._local.finished:
            return False
        self._local.advance(_STEPS)
        return True

    def start_afresh(self, x: Floats) -> bool:
        """Multistart."""
        best = self._state.incumbents.best
        self._lns.from_random_start(self._solvers.presolved.extend(best.x) if best else x)
        return True

    def search_neighbourhood(self, x: Floats) -> bool:
        """Diving, RINS or GINS."""
        presolved = self._solvers.presolved
        if not len(self._solvers.integers.free(presolved.lower, presolved.upper)):
            return False
        self._lns.take_turn(x, None)
        return True


#: One that stands twice runs twice as often.
TURNS = [
    PrimalHeuristics.anneal,
    PrimalHeuristics.start_afresh,
    PrimalHeuristics.anneal,
    PrimalHeuristics.search_neighbourhood,
    PrimalHeuristics.anneal,
    PrimalHeuristics.walk_locally,
    PrimalHeuristics.search_neighbourhood,
]


def _aside(state: SearchState, tree: TreeSearch) -> TreeSearch:
    """The rest of a tree search, with pseudo-costs of its own, and nodes that do not count."""
    return tree.continued(state.aside().with_pseudo_costs(state.pseudo_costs.copy()))
