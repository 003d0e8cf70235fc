"""Look for better incumbents beside the search. Nothing here refuses a node or proves a bound.

A depth-first search can spend long under one poor early choice. Short searches of a part of the
problem, with the other integer variables held, get it a good cutoff meanwhile.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.plugins._registry import resolve
from bbbx.presolve._prepare import Prepared
from bbbx.search.method._sweep import Mode, Sweep
from bbbx.search.state._context import Context
from bbbx.search.state._path import StoredNode
from bbbx.search.strategy._neighbours import Neighbours

_FIRST_NODE = 100  # a search that ends sooner needs no help
_SHARE = 0.5  # of the search's own solves, just after a success; it then decays
_PATIENCE = 800  # solves without a success, over which the share halves
_NODES = 100  # in one short search
_STARTS = 12  # fruitless fresh starts, after which a non-convex search ends


class Heuristics:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._random = np.random.default_rng(0)
        self._fruitless = 0
        self._credit, self._seen = 0.0, context.stats.optimizations
        self._size = 0.3  # the share of the integer variables to set free
        self._turn = 0

    @cached_property
    def _inners(self) -> list[Context]:
        """The same solve with counters of its own, and a criterion that does not probe.

        After an α-shift the problem as it was comes second: its local optima are nearly integral.
        """
        context, prepared = self._context, self._context.job.prepared
        criterion = resolve("criterion", "reliability", {"observations": 0})
        job = replace(context.job, criterion=criterion, ranker=resolve("ranker", "none"))
        if not prepared.needs_shift:
            return [context.beside(job)]
        unproved = prepared.unshifted.evaluator.degree == 1
        unshifted = Prepared(
            prepared.unshifted,
            prepared.unshifted,
            prepared.lower,
            prepared.upper,
            unproved,
            unproved,
        )
        return [context.beside(job), context.beside(replace(job, prepared=unshifted))]

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self._context.job.prepared.unshifted)

    def forget_model(self) -> None:
        vars(self).pop("_inners", None)

    def at_node(self, node: StoredNode) -> None:
        """Take a turn at an accepted node, if the heuristics have not used up their share."""
        stats = self._context.stats
        share = _SHARE / (1 + self._fruitless / _PATIENCE) ** 2 + 0.02
        self._credit += share * (stats.optimizations - self._seen)
        self._seen = stats.optimizations
        if stats.nodes >= _FIRST_NODE and self._credit > 0:
            local = len(self._inners) > 1 and self._turn % 4 < 2
            self._credit -= self._improve(node.x, None if local else node.warm)

    def search_elsewhere(self) -> Iterator[None]:
        """Try other starts on a non-convex problem, until several in a row have brought nothing."""
        context, misses = self._context, 0
        prepared, incumbents = context.job.prepared, context.incumbents
        everything = context.question(prepared.lower, prepared.upper, context.job.start, None)
        has_integers = len(context.integers.free(prepared.lower, prepared.upper)) > 0
        while misses < _STARTS:
            before = incumbents.cutoff
            yield
            self._search(
                prepared.lower, prepared.upper, context.relaxation.random_start(everything), None
            )
            for _ in range(3 if incumbents.best and has_integers else 0):
                self._improve(context.relaxation.random_start(everything), None)
            misses = 0 if _is_progress(before, incumbents.cutoff) else misses + 1

    def _improve(self, x: Floats, warm: object) -> int:
        """Search around the incumbent or, without one, around a rounding. Return the solves."""
        context = self._context
        prepared, best = context.job.prepared, context.incumbents.best
        lower, upper = prepared.lower.copy(), prepared.upper.copy()
        integers = context.integers.free(lower, upper)
        self._turn += 1
        if best is None:
            if self._turn % 2:
                lower[integers] = np.maximum(lower[integers], np.floor(x[integers]) - 1)
                upper[integers] = np.minimum(upper[integers], np.ceil(x[integers]) + 1)
            return self._search(lower, upper, x, warm, shuffle=True)
        centre = prepared.extend(best.x)
        held = np.setdiff1d(integers, self._to_free(integers, centre, x), assume_unique=True)
        lower[held] = upper[held] = np.clip(centre[held], lower[held], upper[held])
        if warm is None and self._turn % 2:
            x = centre
        solves = self._search(lower, upper, x, warm)
        self._size = min(1.0, self._size * (1.15 if solves < _NODES / 2 else 0.9))
        return solves

    def _to_free(self, integers: Ints, centre: Floats, x: Floats) -> Ints:
        """In turn: where a relaxation differs from the incumbent, and variables that share rows."""
        count = max(2, math.ceil(self._size * len(integers)))
        if self._turn % 3 == 0 or not len(integers):
            distance = np.minimum(np.abs(x - centre)[integers], 1.0) + 0.01
            return integers[np.argsort(-distance * self._random.random(len(integers)))[:count]]
        return self._neighbours.around(integers, count, centre, self._random)

    def _search(
        self, lower: Floats, upper: Floats, x: Floats, warm: object, shuffle: bool = False
    ) -> int:
        outer, inner = self._context, self._inners[-1 if warm is None else 0]
        before, solves = outer.incumbents.cutoff, inner.stats.optimizations
        noise = self._random.lognormal(size=outer.model.size) if shuffle else 1.0
        inner.pseudo_costs.count[:] = np.maximum(outer.pseudo_costs.count, 1)
        means = np.array([outer.pseudo_costs.means(up) for up in (False, True)])
        inner.pseudo_costs.total[:] = means * noise * inner.pseudo_costs.count
        sweep, last = Sweep(inner, Mode.LOCAL), inner.stats.nodes + _NODES
        try:
            sweep.start(lower, upper, x, warm)
            while not sweep.finished and inner.stats.nodes < last + len(sweep.path):
                sweep.advance(4)
        finally:
            solves = inner.stats.optimizations - solves + 2
            outer.stats.heuristic_solves += solves - 2
        progress = _is_progress(before, outer.incumbents.cutoff)
        self._fruitless = 0 if progress else self._fruitless + solves
        return solves


def _is_progress(before: float, after: float) -> bool:
    return after + 1e-5 * abs(after) < before
