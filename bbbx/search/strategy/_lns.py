"""Large neighbourhood search (LNS), a primal heuristic. It refuses no node and proves no bound.

A depth-first search can spend long under one poor early choice. Short searches of a part of the
problem get it a good cutoff meanwhile. This module schedules them; `_neighbourhoods.py` lists them.
"""

import functools
import logging
import math
from collections.abc import Iterator

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.plugins._registry import resolve
from bbbx.presolve._prepare import PresolvedModel
from bbbx.search.method._branching import BranchingRules
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._path import StoredNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._neighbourhoods import (
    AROUND_THE_INCUMBENT,
    AT_A_NEW_ROOT,
    AT_THE_ROOT,
    BEFORE_AN_INCUMBENT,
    Neighbourhood,
    NeighbourhoodRule,
    Neighbours,
)

#: A search that ends sooner needs no help: a convex one by its `Stats.work`, another by its nodes.
_FIRST_WORK, _FIRST_NODE = 15_000_000, 100
_SHARE, _LEAST_SHARE = 0.5, 0.02  # of the search's own solves: just after a success, and always
#: After this many solves without a success, the first share is a quarter. A late success in a
#: convex search shows that there is more to find, and raises that to the solves so far.
_FRUITLESS_SOLVES = 800.0
_NODES = 100  # in one short search
#: A convex one with an incumbent also ends after this work, or this share of all so far.
_WORK, _WORK_SHARE = 10_000_000, 0.1
_OVERHEAD = 8  # of one short search, in solves
_FIRST_SIZE = 0.3  # the share of the integer variables that is set free
_SIZE_GROWTH, _SIZE_SHRINKAGE = 1.15, 0.9  # of that share, after an easy search and a hard one
_STARTS = 12  # fruitless fresh starts, after which a non-convex search ends
_TURNS_PER_START = 3

_log = logging.getLogger("bbbx")


class LNS:
    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._random = state, np.random.default_rng(0)
        self._credit, self._seen = 0.0, state.stats.optimizations
        self._size, self._turn, self._fruitless = _FIRST_SIZE, 0, 0
        self._patience = _FRUITLESS_SOLVES
        self._neighbours: Neighbours | None = None
        self.use(solvers)

    def use(self, solvers: ModelSolvers) -> None:
        """Cold starts go without any α-shift, since the local optima are then nearly integral."""
        self._solvers = self._cold_solvers = solvers
        self._is_convex = solvers.presolved.convex_without_shift
        #: The first accepted node with this model, and the heuristics that are still to use it.
        self._root: StoredNode | None = None
        has_dived = self._state.stats.heuristic_solves and self._state.incumbents.best
        self._at_root = list(AT_A_NEW_ROOT if has_dived and self._is_convex else AT_THE_ROOT)
        if (presolved := solvers.presolved).needs_shift:
            model, affine = presolved.unshifted, presolved.unshifted.evaluator.degree == 1
            unshifted = PresolvedModel(
                model, model, presolved.lower, presolved.upper, affine, affine
            )
            self._cold_solvers = solvers.for_model(unshifted, self._state)

    def at_node(self, node: StoredNode) -> None:
        """Take a turn at an accepted node, if the heuristics have not used up their share."""
        stats = self._state.stats
        share = _SHARE / (1 + self._fruitless / self._patience) ** 2 + _LEAST_SHARE
        self._credit += share * (stats.optimizations - self._seen)
        self._seen = stats.optimizations
        root = self._root = self._root or node
        is_urgent = self._is_convex and self._at_root and not self._state.incumbents.best
        has_begun = stats.work >= _FIRST_WORK if self._is_convex else stats.nodes >= _FIRST_NODE
        if not has_begun or (self._credit <= 0 and not is_urgent):
            return
        if self._at_root:
            self._credit -= self._run(self._at_root.pop(0), root.x, root.x, root.warm)
        else:
            unshifted = self._cold_solvers is not self._solvers and self._turn % 4 < 2
            self._credit -= self.take_turn(node.x, None if unshifted else node.warm)

    def from_random_start(self, centre: Floats) -> None:
        """A short search of the whole box. Where that is very wide, it starts near `centre`."""
        box = self._solvers.presolved.lower, self._solvers.presolved.upper
        self._search(*box, self._solvers.solver.random_start(*box, centre), None)

    def multistart(self) -> Iterator[None]:
        """Try other starts on a non-convex problem, until several in a row have brought nothing."""
        solvers, incumbents, misses = self._solvers, self._state.incumbents, 0
        box = solvers.presolved.lower, solvers.presolved.upper
        turns = _TURNS_PER_START if len(solvers.integers.free(*box)) else 0
        while misses < _STARTS:
            before = incumbents.cutoff
            yield
            self.from_random_start(solvers.spec.start)
            for _ in range(turns if incumbents.best else 0):
                self.take_turn(solvers.solver.random_start(*box, solvers.spec.start), None)
            misses = 0 if is_success(before, incumbents.cutoff) else misses + 1

    def take_turn(self, x: Floats, warm: object) -> int:
        """Run the next heuristic, and return the solves that it took."""
        self._turn += 1
        best = self._state.incumbents.best
        heuristics = AROUND_THE_INCUMBENT if best else BEFORE_AN_INCUMBENT
        start = (
            self._solvers.presolved.extend(best.x)
            if best and warm is None and self._turn % 2
            else x
        )
        solves = self._run(heuristics[self._turn % len(heuristics)], x, start, warm)
        if best:
            self._size = min(
                1.0, self._size * (_SIZE_GROWTH if solves < _NODES / 2 else _SIZE_SHRINKAGE)
            )
        return solves

    def _run(self, heuristic: NeighbourhoodRule, x: Floats, start: Floats, warm: object) -> int:
        presolved, best = self._solvers.presolved, self._state.incumbents.best
        lower, upper = presolved.lower.copy(), presolved.upper.copy()
        integers = self._solvers.integers.free(lower, upper)
        centre = presolved.extend(best.x) if best else x
        heuristic.narrow(
            Neighbourhood(lower, upper, integers, x, centre, self._size, self._random, self._graph)
        )
        solves = self._search(lower, upper, start, warm, heuristic.criterion, shuffle=best is None)
        if self._state.incumbents.best is not best:
            _log.debug("%s found a better point", heuristic.name)
        return solves

    def _graph(self) -> Neighbours:
        self._neighbours = self._neighbours or Neighbours(self._solvers.presolved.unshifted)
        return self._neighbours

    def _search(
        self,
        lower: Floats,
        upper: Floats,
        x: Floats,
        warm: object,
        criterion: str | None = None,
        shuffle: bool = False,
    ) -> int:
        """A short search. `shuffle` varies its pseudo-costs."""
        outer, solvers = self._state, self._cold_solvers if warm is None else self._solvers
        noise = self._random.lognormal(size=len(x)) if shuffle else 1.0
        inner = outer.aside().with_pseudo_costs(outer.pseudo_costs.as_if_observed(noise))
        tree = TreeSearch(inner, solvers, Mode.INTEGER, rules=quick_rules(criterion))
        before = outer.incumbents.cutoff
        most = outer.stats.work + max(_WORK, _WORK_SHARE * outer.stats.work)
        most = most if self._is_convex else math.inf
        try:
            tree.start(lower, upper, x, warm)
            while not tree.finished and inner.stats.nodes < _NODES + tree.depth:
                if outer.incumbents.best and outer.stats.work + inner.stats.work > most:
                    break
                tree.advance(max(4, inner.stats.nodes // 2) if tree.is_compiled else 4)
        finally:
            outer.stats.heuristic_solves += inner.stats.optimizations
            outer.stats.work += inner.stats.work
            outer.stats.linear_programs += inner.stats.linear_programs
            outer.stats.pivots += inner.stats.pivots
        solves = inner.stats.optimizations + _OVERHEAD
        success = is_success(before, outer.incumbents.cutoff)
        self._fruitless = 0 if success else self._fruitless + solves
        if success and self._is_convex:
            self._patience = max(_FRUITLESS_SOLVES, outer.stats.optimizations)
        return solves


@functools.cache
def quick_rules(criterion: str | None) -> BranchingRules:
    """No criterion here probes: that would cost more than the short search itself."""
    name, options = (criterion, None) if criterion else ("reliability", {"observations": 0})
    return BranchingRules(resolve("criterion", name, options), resolve("ranker", "none"))
