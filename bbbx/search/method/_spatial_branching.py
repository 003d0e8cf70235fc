"""Turn a node of the global search into a level that restricts a range."""

import math
from functools import partial

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.base._tolerances import INTEGRALITY
from bbbx.relaxation._relaxation import PROBE
from bbbx.relaxation._scores import Scores
from bbbx.search.method._branching import Brancher, BranchingRules
from bbbx.search.method._domain_reduction import DomainReduction
from bbbx.search.method._node_view import NodeView, ask_criterion, probed_bounds
from bbbx.search.method._range_view import RangeView, ask_splitter, probed_split
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.state._path import Level, Path, StoredNode, Wing, halves, restrict
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_FAINT = 1e-4  # a score, as a share of the gap


def _gap(cutoff: float, bound: float, value: float) -> float:
    """A positive measure of what a node's bound lacks."""
    sizes = cutoff - max(bound, value), cutoff - bound, abs(value)
    return next((size for size in sizes if 0.0 < size < math.inf), 1.0)


class SpatialBrancher(Brancher):
    """A fractional integer variable goes first, by the criterion. Then the splitter chooses."""

    def __init__(
        self,
        state: SearchState,
        solvers: ModelSolvers,
        reduction: DomainReduction,
        rules: BranchingRules,
    ) -> None:
        super().__init__(state, solvers, reduction, rules)
        self._relaxation, self._size = solvers.relaxation, solvers.model.size
        self._integer = self._relaxation.structure.graph.integer

    def branch(self, node: StoredNode, result: NodeResult, depth: int) -> Path:
        """A node that has no range left to split has no level, and keeps its bound."""
        if result.level:
            return [result.level]
        if len(result.candidates):
            return [self._by_integer(node, result, depth)]
        cutoff = self._state.incumbents.cutoff
        gap = _gap(cutoff, result.bound, node.value)
        scores = self._relaxation.score(node.lower, node.upper, gap)
        candidates = self._candidates(node, result, scores, gap, depth)
        if not len(candidates):
            return []
        probe = partial(self._probe, node)
        view = RangeView(node, candidates, scores, self._integer, depth, cutoff, probe)
        variable, point, up = ask_splitter(self._solvers.spec.splitter, view)
        self._state.stats.splits += 1
        level = restrict(node, variable, point, up, result.bound, self._integer[variable])
        for wing in level.wings:
            wing.bound = max(wing.bound, probed_split(view, variable, point, wing.step > 0))
        return [level]

    def observe(self, level: Level, wing: Wing, value: float) -> None:
        if level.variable < self._size and self._integer[level.variable]:
            at = level.node.x[level.variable]
            if abs(at - round(at)) > INTEGRALITY:
                super().observe(level, wing, value)

    def _by_integer(self, node: StoredNode, result: NodeResult, depth: int) -> Level:
        size = self._size
        own = StoredNode(node.lower[:size], node.upper[:size], node.x[:size], node.value)
        slope, probe = self._relaxation.slope[:size].copy(), partial(self._probe_integer, node)
        view = NodeView(self._state, own, result.candidates, slope, depth, probe)
        variable, up = ask_criterion(self.criterion, view)
        level = restrict(node, variable, node.x[variable], up, result.bound, integer=True)
        for wing in level.wings:
            wing.bound = probed_bounds(view, variable, result.bound)[wing.step > 0]
        return level

    def _candidates(
        self, node: StoredNode, result: NodeResult, scores: Scores, gap: float, depth: int
    ) -> Ints:
        """The columns with a score, the highest first. Failing those, any that may help."""
        solvers, model = self._solvers, self._solvers.model
        candidates = scores.score.nonzero()[0]
        candidates = candidates[np.argsort(-scores.score[candidates], kind="stable")]
        if len(free := solvers.integers.free(node.lower, node.upper)):
            box = node.lower[: model.size], node.upper[: model.size]
            is_convex = not solvers.presolved.convex and solvers.is_convex(*box)
            # If the terms do not explain the gap, a big M may have used an integer's last digits.
            is_faint = not len(candidates) or scores.score[candidates[0]] < _FAINT * gap
            if is_convex or is_faint or solvers.options.keep > 1:
                inexact = free[node.x[free] != np.rint(node.x[free])]
                if len(integers := self._by_width(inexact if len(inexact) else free, scores)):
                    return integers
        has_opaque = len(self._relaxation.lifted.opaque) > 0
        if len(candidates) and not (has_opaque and depth % 2):
            return candidates
        if not self._is_worth_splitting(node, result):
            return free[:0]
        return self._by_width(np.flatnonzero(model.evaluator.nonlinear | model.integer), scores)

    def _by_width(self, columns: Ints, scores: Scores) -> Ints:
        scores.score[:], scores.score[columns] = 0.0, scores.width[columns]
        columns = columns[scores.width[columns] > 0.0]
        return columns[np.argsort(-scores.width[columns], kind="stable")]

    def _is_worth_splitting(self, node: StoredNode, result: NodeResult) -> bool:
        """The terms hold, yet the node is open. The tape, or the box's middle, may close it."""
        incumbents, size = self._state.incumbents, self._size
        lower, upper = node.lower[:size].copy(), node.upper[:size].copy()
        for x in (
            node.x[:size],
            np.where(upper - lower < math.inf, (lower + upper) / 2, node.x[:size]),
        ):
            incumbents.offer(x)
        interval = self._solvers.thorough_propagator.tighten(lower, upper, incumbents.cutoff)
        result.bound = max(result.bound, min(interval, incumbents.cutoff))
        return result.bound < min(incumbents.cutoff, self._reduction.left_open)

    def _probe_integer(self, node: StoredNode, variable: int, up: bool) -> tuple[float, float]:
        return self._probe(node, variable, float(node.x[variable]), up)

    def _probe(
        self, node: StoredNode, variable: int, point: float, up: bool
    ) -> tuple[float, float]:
        """Estimate one side of a split by a few pivots, and bound it."""
        state, relaxation = self._state, self._relaxation
        state.limits.check_time()
        state.stats.probes += 1
        lower, upper, cutoff = node.lower.copy(), node.upper.copy(), state.incumbents.cutoff
        ends = halves(point, lower[variable], self._integer[variable])
        (lower if up else upper)[variable] = ends[up]
        bound = relaxation.tighten(lower, upper, cutoff, np.array([variable]))
        if bound < cutoff:
            relaxation.start(lower, upper, node.x, node.warm)
            bound = max(bound, relaxation.bound(lower, upper, cutoff, PROBE))
        return (math.inf, cutoff) if bound >= cutoff else (max(bound, node.value), bound)
