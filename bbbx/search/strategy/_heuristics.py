"""Look for better incumbents beside the search. Nothing here refuses a node or proves a bound.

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
from bbbx.presolve._prepare import Prepared
from bbbx.search.method._branching import Rules
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools
from bbbx.search.strategy._neighbourhoods import (
    AROUND_THE_INCUMBENT,
    AT_A_NEW_ROOT,
    AT_THE_ROOT,
    BEFORE_AN_INCUMBENT,
    Heuristic,
    Situation,
)
from bbbx.search.strategy._neighbours import Neighbours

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


class Heuristics:
    def __init__(self, progress: Progress, tools: Tools) -> None:
        self._progress, self._random = progress, np.random.default_rng(0)
        self._credit, self._seen = 0.0, progress.stats.optimizations
        self._size, self._turn, self._fruitless = _FIRST_SIZE, 0, 0
        self._patience = _FRUITLESS_SOLVES
        self._neighbours: Neighbours | None = None
        self.use(tools)

    def use(self, tools: Tools) -> None:
        """Cold starts go without any α-shift, since the local optima are then nearly integral."""
        self._tools = self._cold_tools = tools
        self._is_convex = tools.prepared.convex_without_shift
        #: The first accepted node with this model, and the heuristics that are still to use it.
        self._root: StoredNode | None = None
        has_dived = self._progress.stats.heuristic_solves and self._progress.incumbents.best
        self._at_root = list(AT_A_NEW_ROOT if has_dived and self._is_convex else AT_THE_ROOT)
        if (prepared := tools.prepared).needs_shift:
            model, affine = prepared.unshifted, prepared.unshifted.evaluator.degree == 1
            unshifted = Prepared(model, model, prepared.lower, prepared.upper, affine, affine)
            self._cold_tools = tools.for_model(unshifted, self._progress)

    def at_node(self, node: StoredNode) -> None:
        """Take a turn at an accepted node, if the heuristics have not used up their share."""
        stats = self._progress.stats
        share = _SHARE / (1 + self._fruitless / self._patience) ** 2 + _LEAST_SHARE
        self._credit += share * (stats.optimizations - self._seen)
        self._seen = stats.optimizations
        root = self._root = self._root or node
        is_urgent = self._is_convex and self._at_root and not self._progress.incumbents.best
        has_begun = stats.work >= _FIRST_WORK if self._is_convex else stats.nodes >= _FIRST_NODE
        if not has_begun or (self._credit <= 0 and not is_urgent):
            return
        if self._at_root:
            self._credit -= self._run(self._at_root.pop(0), root.x, root.x, root.warm)
        else:
            unshifted = self._cold_tools is not self._tools and self._turn % 4 < 2
            self._credit -= self.take_turn(node.x, None if unshifted else node.warm)

    def from_random_start(self, centre: Floats) -> None:
        """A short sweep of the whole box. Where that is very wide, it starts near `centre`."""
        box = self._tools.prepared.lower, self._tools.prepared.upper
        self._search(*box, self._tools.solver.random_start(*box, centre), None)

    def multistart(self) -> Iterator[None]:
        """Try other starts on a non-convex problem, until several in a row have brought nothing."""
        tools, incumbents, misses = self._tools, self._progress.incumbents, 0
        box = tools.prepared.lower, tools.prepared.upper
        turns = _TURNS_PER_START if len(tools.integers.free(*box)) else 0
        while misses < _STARTS:
            before = incumbents.cutoff
            yield
            self.from_random_start(tools.job.start)
            for _ in range(turns if incumbents.best else 0):
                self.take_turn(tools.solver.random_start(*box, tools.job.start), None)
            misses = 0 if is_success(before, incumbents.cutoff) else misses + 1

    def take_turn(self, x: Floats, warm: object) -> int:
        """Run the next heuristic, and return the solves that it took."""
        self._turn += 1
        best = self._progress.incumbents.best
        heuristics = AROUND_THE_INCUMBENT if best else BEFORE_AN_INCUMBENT
        start = (
            self._tools.prepared.extend(best.x) if best and warm is None and self._turn % 2 else x
        )
        solves = self._run(heuristics[self._turn % len(heuristics)], x, start, warm)
        if best:
            self._size = min(
                1.0, self._size * (_SIZE_GROWTH if solves < _NODES / 2 else _SIZE_SHRINKAGE)
            )
        return solves

    def _run(self, heuristic: Heuristic, x: Floats, start: Floats, warm: object) -> int:
        prepared, best = self._tools.prepared, self._progress.incumbents.best
        lower, upper = prepared.lower.copy(), prepared.upper.copy()
        integers = self._tools.integers.free(lower, upper)
        centre = prepared.extend(best.x) if best else x
        heuristic.narrow(
            Situation(lower, upper, integers, x, centre, self._size, self._random, self._graph)
        )
        solves = self._search(lower, upper, start, warm, heuristic.criterion, shuffle=best is None)
        if self._progress.incumbents.best is not best:
            _log.debug("%s found a better point", heuristic.name)
        return solves

    def _graph(self) -> Neighbours:
        self._neighbours = self._neighbours or Neighbours(self._tools.prepared.unshifted)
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
        """A short sweep. `shuffle` varies its pseudo-costs."""
        outer, tools = self._progress, self._cold_tools if warm is None else self._tools
        noise = self._random.lognormal(size=len(x)) if shuffle else 1.0
        inner = outer.aside().with_pseudo_costs(outer.pseudo_costs.as_if_observed(noise))
        sweep = Sweep(inner, tools, Mode.LOCAL, rules=quick_rules(criterion))
        before = outer.incumbents.cutoff
        most = outer.stats.work + max(_WORK, _WORK_SHARE * outer.stats.work)
        most = most if self._is_convex else math.inf
        try:
            sweep.start(lower, upper, x, warm)
            while not sweep.finished and inner.stats.nodes < _NODES + len(sweep.path):
                if outer.incumbents.best and outer.stats.work + inner.stats.work > most:
                    break
                sweep.advance(max(4, inner.stats.nodes // 2) if sweep.is_compiled else 4)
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
def quick_rules(criterion: str | None) -> Rules:
    """No criterion here probes: that would cost more than the short search itself."""
    name, options = (criterion, None) if criterion else ("reliability", {"observations": 0})
    return Rules(resolve("criterion", name, options), resolve("ranker", "none"))
