"""Choose the range that a node of the global search is split on."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.relaxation._relaxation import PROBE
from bbbx.relaxation._scores import Scores
from bbbx.search.method._branching import Brancher
from bbbx.search.method._range_view import RangeView, ask_splitter, probed_split
from bbbx.search.nodes._node_result import NO_VARIABLES, NodeResult, Separation
from bbbx.search.state._path import halves

_FAINT = 1e-4  # a score, as a share of the gap


def _gap(cutoff: float, bound: float, value: float) -> float:
    """A positive measure of what a node's bound lacks."""
    sizes = cutoff - max(bound, value), cutoff - bound, abs(value)
    return next((size for size in sizes if 0.0 < size < math.inf), 1.0)


class SpatialBrancher(Brancher):
    """A fractional integer variable goes first, by the criterion. Then the splitter chooses."""

    def branch(self, result: NodeResult, candidates: int, depth: int) -> Separation | None:
        if result.separation:
            return result.separation
        node, relaxation = self._node, self._solvers.relaxation
        cutoff = self._state.incumbents.cutoff
        if candidates:
            self._walk.slope[:] = relaxation.slope[: len(self._walk.slope)]
            self._view.show(candidates, depth)
            return self._view.ask_criterion(self._criterion, result.bound, NO_VARIABLES)
        gap, integer = _gap(cutoff, result.bound, node.value), relaxation.structure.graph.integer
        scores = relaxation.score(node.lower, node.upper, gap)
        if not len(columns := self._candidates(result, scores, gap, depth)):
            return None
        view = RangeView(node, columns, scores, integer, depth, cutoff, self._probe)
        j, point, up = ask_splitter(self._solvers.spec, view)
        self._state.stats.splits += 1
        left, right = (max(result.bound, probed_split(view, j, point, up)) for up in (False, True))
        below, above = halves(point, node.lower[j], node.upper[j], integer[j])
        return Separation(math.nan, j, up, left, right, below, above)

    def _candidates(self, result: NodeResult, scores: Scores, gap: float, depth: int) -> Ints:
        """The columns with a score, the highest first. Failing those, any that may help."""
        solvers, model, node = self._solvers, self._solvers.model, self._node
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
        has_opaque = len(solvers.relaxation.lifted.opaque) > 0
        if len(candidates) and not (has_opaque and depth % 2):
            return candidates
        if not self._is_worth_splitting(result):
            return free[:0]
        return self._by_width(np.flatnonzero(model.evaluator.nonlinear | model.integer), scores)

    def _by_width(self, columns: Ints, scores: Scores) -> Ints:
        scores.score[:], scores.score[columns] = 0.0, scores.width[columns]
        columns = columns[scores.width[columns] > 0.0]
        return columns[np.argsort(-scores.width[columns], kind="stable")]

    def _is_worth_splitting(self, result: NodeResult) -> bool:
        """The terms hold, yet the node is open. The tape, or the box's middle, may close it."""
        incumbents, node, size = self._state.incumbents, self._node, self._solvers.model.size
        lower, upper = node.lower[:size].copy(), node.upper[:size].copy()
        for x in (
            node.x[:size],
            np.where(upper - lower < math.inf, (lower + upper) / 2, node.x[:size]),
        ):
            incumbents.offer(x)
        interval = self._solvers.thorough_propagator.tighten(lower, upper, incumbents.cutoff)
        result.bound = max(result.bound, min(interval, incumbents.cutoff))
        return result.bound < min(incumbents.cutoff, self._walk.closed[0])

    def _probe_box(self, lower: Floats, upper: Floats, variable: int) -> tuple[float, float]:
        node, relaxation = self._node, self._solvers.relaxation
        cutoff = self._state.incumbents.cutoff
        bound = relaxation.tighten(lower, upper, cutoff, np.array([variable]))
        if bound < cutoff:
            relaxation.start(lower, upper, node.x, node.warm)
            bound = max(bound, relaxation.bound(lower, upper, cutoff, PROBE))
        return max(bound, node.value), bound
