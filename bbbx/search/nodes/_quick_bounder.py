"""Bound the ordinary nodes of a convex problem with few objects, which cost as much as a solve."""

import math

import numpy as np

from bbbx.compiled._decorators import unchecked
from bbbx.plugins._protocols import CUT_OFF, SOLVED
from bbbx.result._visits import BOUND, INTERRUPTED
from bbbx.search.bounds._certificate import Plane
from bbbx.search.bounds._node_solver import CheckedAnswer, is_level_enough, take_bounds
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.state._integers import fractional_among
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers


class QuickBounder(NLPBounder):
    """For a solver that `is_plain`. One request and one result serve for every ordinary node.

    Such a node is refused by its plane, or is fractional.
    """

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        super().__init__(state, solvers)
        self._solver, self._options, presolved = solvers.solver, solvers.options, solvers.presolved
        root = TreeNode(presolved.lower, presolved.upper, solvers.spec.start)
        self._convex = self.problem(root, None)
        self._convex.rough = solvers.features.rough_solves
        self._request = self._solver.request(self._convex)
        self._plane = Plane(-math.inf, np.empty(len(root.x)), False, math.nan, math.nan)
        self._result = NodeResult(CheckedAnswer(SOLVED, plane=self._plane), -math.inf, None, True)
        self._fill_in = self._convex.certifier.quick_planes(self._plane.reduced_cost)
        self._integers, self._found = solvers.integers.indices, solvers.integers.indices.copy()
        self._take_bounds, self._fractional = unchecked(take_bounds), unchecked(fractional_among)

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        if separation is None:
            return super().__call__(node, bound, None)
        state, request, lower, upper = self._state, self._request, node.lower, node.upper
        cutoff = self._convex.cutoff = state.incumbents.cutoff
        self._take_bounds(self._integers, lower, upper, request.lower, request.upper)
        request.start, request.deadline = node.x, state.limits.deadline
        if self._options.interruption:
            request.cutoff = cutoff
        if self._options.auxiliary:
            is_fixed = lower.item(separation) == upper.item(separation)
            request.warm, request.separation = node.warm, separation if is_fixed else None
        state.stats.optimizations += 1
        self._solver.count(answer := self._solver.backend_solver(request))
        outcome, x, multipliers = answer.outcome, answer.x, answer.multipliers
        if (outcome is SOLVED or outcome is CUT_OFF) and x is not None and multipliers is not None:
            least, value, lagrangian = self._fill_in(x, multipliers, lower, upper)
            is_finite = math.isfinite(least + value)
            if is_finite and is_level_enough(least, least, lagrangian, self._convex):
                result, checked = self._result, self._result.answer
                checked.outcome, checked.x, checked.warm = outcome, x, answer.warm
                checked.value = value = value if outcome is SOLVED else math.nan
                self._plane.dual_bound, result.bound = least, least if least > bound else bound
                if result.bound >= cutoff:
                    result.reason = BOUND if outcome is SOLVED else INTERRUPTED
                    return result
                if value < cutoff and self._fractional(
                    self._integers, x, lower, upper, self._found
                ):
                    result.reason = None
                    return result
        problem = self.problem(node, separation)
        return self.weigh(problem, self._solver.check(answer, problem), bound)
