"""Bound a convex node by its outer approximation, and solve P(S) only where that is whole.

This is the LP/NLP branch and bound of Quesada and Grossmann.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.outer._outer import NODE, ROOT, Bound, Effort, Warm
from bbbx.plugins._protocols import FAILED, INFEASIBLE, SOLVED
from bbbx.result._visits import Reason
from bbbx.search.bounds._certificate import Plane, bound_after
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._brief import Brief, in_brief
from bbbx.search.nodes._by_solving import BySolving
from bbbx.search.nodes._verdict import Verdict
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools

_LEAVES = 4  # that one node may solve, before it is solved itself
_REASONS = Reason.RELAXATION, Reason.INFEASIBLE  # for a refusal by a bound, and by a ray


class ByTangents:
    def __init__(self, progress: Progress, tools: Tools) -> None:
        assert tools.job.outer is not None
        self._progress, self._tools, self._outer = progress, tools, tools.job.outer
        self._solving, self._slope = BySolving(progress, tools), self._outer.slope

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        self._progress.stats.optimizations += 1
        found = self._bound(node, node.warm, ROOT if separation is None else NODE)
        return self._judge(node, found, bound)

    def briefly(self, node: StoredNode, bound: float, separation: int) -> Brief | Verdict:
        progress = self._progress
        progress.stats.optimizations += 1
        outcome, least, value, warm, is_whole = found = self._bound(node, node.warm, NODE)
        is_ray, cutoff = outcome is INFEASIBLE, progress.incumbents.cutoff
        if (bound := max(bound, bound_after(least, is_ray, 0.0))) >= cutoff:
            return _REASONS[is_ray], bound, bound, least, is_ray, self._slope, None, None
        if warm and value < cutoff and not is_whole:
            return None, bound, value, least, False, self._slope, warm.x[: self._outer.size], warm
        return in_brief(self._judge(node, found, bound), progress.incumbents.cutoff)

    def _judge(self, node: StoredNode, found: Bound, bound: float) -> Verdict:
        """At a whole solution, solve its leaf and bound the node again."""
        verdict = self._weigh(node, found, bound)
        tried: list[Floats] = []
        while found.is_whole and found.warm and len(tried) < _LEAVES:
            x = found.warm.x[: self._outer.size]
            x = np.where(self._tools.model.integer, np.rint(x).clip(node.lower, node.upper), x)
            if any(self._is_same_leaf(x, other) for other in tried):
                break
            tried.append(x)
            self._solve_leaf(x)
            found = self._bound(node, found.warm, NODE)
            verdict = self._weigh(node, found, verdict.bound)
        if verdict.reason is Reason.RELAXATION and tried:
            verdict.reason = Reason.TERMINAL
        is_decided = verdict.reason or (len(verdict.candidates) and verdict.sound)
        return verdict if is_decided else self._by_solving(node, verdict, found.warm or node.warm)

    def _bound(self, node: StoredNode, warm: Warm | None, effort: Effort) -> Bound:
        progress, box = self._progress, (node.lower, node.upper)
        cutoff, check_time = progress.incumbents.cutoff, progress.limits.check_time
        return self._outer.bound(box, warm, cutoff, effort, progress.stats, check_time)

    def _weigh(self, node: StoredNode, found: Bound, bound: float) -> Verdict:
        """An answer that cannot be proved is not sound."""
        outcome, cutoff = found.outcome, self._progress.incumbents.cutoff
        is_ray = outcome is INFEASIBLE
        plane = Plane(found.least, self._slope.copy(), is_ray, found.value, found.value)
        answer = CheckedAnswer(FAILED, None, None, plane, plane.bound)
        if (bound := max(bound, answer.bound)) >= cutoff:
            return Verdict(answer, bound, _REASONS[is_ray])
        if found.warm is None or found.value >= cutoff:
            return Verdict(answer, bound, sound=False)
        answer.outcome, answer.value, answer.warm = SOLVED, found.value, found.warm
        x = answer.x = found.warm.x[: self._outer.size]
        return Verdict(
            answer, bound, None, self._tools.integers.fractional(x, node.lower, node.upper)
        )

    def _is_same_leaf(self, x: Floats, other: Floats) -> bool:
        integers = self._tools.integers.indices
        return np.array_equal(x[integers], other[integers])

    def _solve_leaf(self, x: Floats) -> None:
        """Solve for the other variables at these integers."""
        tools, integer = self._tools, self._tools.model.integer
        lower, upper = (
            np.where(integer, x, end) for end in (tools.prepared.lower, tools.prepared.upper)
        )
        self._solve(lower, upper, x, -math.inf)

    def _by_solving(self, node: StoredNode, verdict: Verdict, basis: Warm | None) -> Verdict:
        """The linear program has neither refused the node nor left it a fractional variable."""
        x = node.x if basis is None else basis.x[: len(node.x)]
        verdict = self._solve(node.lower, node.upper, x, verdict.bound)
        verdict.answer.warm = basis
        return verdict

    def _solve(self, lower: Floats, upper: Floats, x: Floats, bound: float) -> Verdict:
        """Solve P(S) from where the backend last ended, or else from x. Add the tangents there."""
        start, warm = self._tools.last_solution or (x, None)
        verdict = self._solving(StoredNode(lower, upper, start, warm=warm), bound, None)
        answer = verdict.answer
        if answer.x is not None:
            self._outer.touch(answer.x)
            if answer.warm is not None:
                self._tools.last_solution = answer.x, answer.warm
        return verdict
