"""Bound a convex node by its outer approximation, and solve P(S) only where that is whole.

This is the LP/NLP branch and bound of Quesada and Grossmann.
"""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.outer._outer import NODE, ROOT, Bound, OALimits, Warm
from bbbx.plugins._protocols import FAILED, INFEASIBLE, SOLVED
from bbbx.result._visits import Reason
from bbbx.search.bounds._certificate import Plane, bound_after
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_LEAVES = 4  # that one node may solve, before it is solved itself
_REASONS = Reason.RELAXATION, Reason.INFEASIBLE  # for a refusal by a bound, and by a ray


class OABounder:
    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        assert solvers.spec.outer is not None
        self._state, self._solvers, self._outer = state, solvers, solvers.spec.outer
        self._solving, self._slope = NLPBounder(state, solvers), self._outer.slope

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        self._state.stats.optimizations += 1
        found = self._bound(node, node.warm, ROOT if separation is None else NODE)
        result = self._weigh(node, found, bound)
        if result.reason or result.is_fractional:
            return result
        return self._solve_leaves(node, found, result)

    def _solve_leaves(self, node: TreeNode, found: Bound, result: NodeResult) -> NodeResult:
        """At a whole solution, solve its leaf and bound the node again."""
        tried: list[Floats] = []
        while found.is_integral and found.warm and len(tried) < _LEAVES:
            x = found.warm.x[: self._outer.size]
            x = np.where(self._solvers.model.integer, np.rint(x).clip(node.lower, node.upper), x)
            if any(self._is_same_leaf(x, other) for other in tried):
                break
            tried.append(x)
            self._solve_leaf(x)
            found = self._bound(node, found.warm, NODE)
            result = self._weigh(node, found, result.bound)
        if result.reason is Reason.RELAXATION and tried:
            result.reason = Reason.TERMINAL
        is_decided = result.reason or result.is_fractional
        return result if is_decided else self._by_solving(node, result, found.warm or node.warm)

    def _bound(self, node: TreeNode, warm: Warm | None, effort: OALimits) -> Bound:
        state, box = self._state, (node.lower, node.upper)
        cutoff, check_time = state.incumbents.cutoff, state.limits.check_time
        return self._outer.bound(box, warm, cutoff, effort, state.stats, check_time)

    def _weigh(self, node: TreeNode, found: Bound, bound: float) -> NodeResult:
        """A program that has passed the cutoff without a proof gives no solution."""
        outcome, least, value, warm, is_integral = found
        is_ray, cutoff = outcome is INFEASIBLE, self._state.incumbents.cutoff
        plane = Plane(least, self._slope, is_ray, value, value)
        if (bound := max(bound, bound_after(least, is_ray, 0.0))) >= cutoff:
            return NodeResult(CheckedAnswer(FAILED, None, None, plane), bound, _REASONS[is_ray])
        if warm is None or value >= cutoff:
            return NodeResult(CheckedAnswer(FAILED, None, None, plane), bound)
        answer = CheckedAnswer(SOLVED, warm.x[: self._outer.size], warm, plane, least, value)
        return NodeResult(answer, bound, None, not is_integral)

    def _is_same_leaf(self, x: Floats, other: Floats) -> bool:
        integers = self._solvers.integers.indices
        return np.array_equal(x[integers], other[integers])

    def _solve_leaf(self, x: Floats) -> None:
        """Solve for the other variables at these integers."""
        solvers, integer = self._solvers, self._solvers.model.integer
        lower, upper = (
            np.where(integer, x, end) for end in (solvers.presolved.lower, solvers.presolved.upper)
        )
        self._solve(lower, upper, x, -math.inf)

    def _by_solving(self, node: TreeNode, result: NodeResult, basis: Warm | None) -> NodeResult:
        """The linear program has neither refused the node nor left it a fractional variable."""
        x = node.x if basis is None else basis.x[: len(node.x)]
        result = self._solve(node.lower, node.upper, x, result.bound)
        return replace(result, answer=replace(result.answer, warm=basis))

    def _solve(self, lower: Floats, upper: Floats, x: Floats, bound: float) -> NodeResult:
        """Solve P(S) from where the backend last ended, or else from x. Add the tangents there."""
        start, warm = self._solvers.last_solution or (x, None)
        result = self._solving(TreeNode(lower, upper, start, warm=warm), bound, None)
        answer = result.answer
        if answer.x is not None:
            self._outer.touch(answer.x)
            if answer.warm is not None:
                self._solvers.last_solution = answer.x, answer.warm
        return result
