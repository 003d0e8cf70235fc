"""Large neighbourhood search (LNS): short tree searches of a part of the root box.

A depth-first search can spend long under one poor early choice. These get it a good cutoff
meanwhile. They refuse none of its nodes, and prove no bound.
"""

import functools

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.plugins._registry import resolve
from bbbx.search.method._branching import BranchingRules
from bbbx.search.method._pace import drive
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._neighbourhoods import Narrowing, Neighbourhood, Neighbours

_NODES = 100  # in one short search
#: With an incumbent it also ends after this work, or this share of all so far.
_WORK, _WORK_SHARE = 10_000_000, 0.1
_FIRST_SIZE = 0.3  # the share of the integer variables that is set free
_SIZE_GROWTH, _SIZE_SHRINKAGE = 1.15, 0.9  # of that share, after an easy search and a hard one


class LNS:
    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._random = state, np.random.default_rng(0)
        self._size, self._turn = _FIRST_SIZE, 0
        self._neighbours = functools.cache(lambda: Neighbours(solvers.presolved.unshifted))
        self._unshifted = functools.lru_cache(1)(functools.partial(_without_shift, state))

    def search(
        self,
        solvers: ModelSolvers,
        x: Floats,
        warm: object,
        narrow: Narrowing | None,
        criterion: str | None = None,
    ) -> None:
        """Search a neighbourhood of x or of the incumbent. Without one, this is a dive from x."""
        presolved, best = solvers.presolved, self._state.incumbents.best
        lower, upper = presolved.lower.copy(), presolved.upper.copy()
        self._turn += 1
        if presolved.needs_shift and (warm is None or self._turn % 2):
            solvers, warm = self._unshifted(solvers), None
        if narrow:
            centre = presolved.postsolve.forward(best.x) if best else x
            integers = solvers.integers.free(lower, upper)
            parts = integers, x, centre, self._size, self._random, self._neighbours
            narrow(Neighbourhood(lower, upper, *parts))
        is_easy = self._explore(solvers, lower, upper, x, warm, criterion)
        if narrow and best:
            self._size = min(1.0, self._size * (_SIZE_GROWTH if is_easy else _SIZE_SHRINKAGE))

    def _explore(
        self,
        solvers: ModelSolvers,
        lower: Floats,
        upper: Floats,
        x: Floats,
        warm: object,
        criterion: str | None,
    ) -> bool:
        """Return whether it was easy."""
        state, stats, incumbents = self._state, self._state.stats, self._state.incumbents
        own = state.aside().with_pseudo_costs(state.pseudo_costs.as_if_observed())
        tree = TreeSearch(own, solvers, Mode.INTEGER, rules=_quick_rules(criterion))
        most = stats.work + max(_WORK, _WORK_SHARE * stats.work)

        def is_spent() -> bool:
            is_dear = incumbents.best is not None and stats.work + own.stats.work > most
            return is_dear or own.stats.nodes >= _NODES + tree.depth

        try:
            tree.start(lower, upper, x, warm)
            drive(tree, is_spent)
        finally:
            stats.heuristic_solves += own.stats.optimizations
            stats.work += own.stats.work
            stats.linear_programs += own.stats.linear_programs
            stats.pivots += own.stats.pivots
        return tree.finished and own.stats.optimizations < _NODES / 2


def _without_shift(state: SearchState, solvers: ModelSolvers) -> ModelSolvers:
    """Without an α-shift, the local optima are nearly integral."""
    return solvers.for_model(solvers.presolved.rewritten(solvers.presolved.unshifted), state)


@functools.cache
def _quick_rules(criterion: str | None) -> BranchingRules:
    """No criterion here probes: that would cost more than the short search itself."""
    name, options = (criterion, None) if criterion else ("reliability", {"observations": 0})
    return BranchingRules(resolve("criterion", name, options), resolve("ranker", "none"))
