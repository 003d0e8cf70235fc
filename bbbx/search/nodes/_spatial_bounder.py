"""Bound a node that is not convex by its linear relaxation."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FINITE_INFINITY
from bbbx.plugins._protocols import Outcome
from bbbx.relaxation._obbt import tighten_by_solving
from bbbx.relaxation._relaxation import NODE, ROOT
from bbbx.result._visits import Reason
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._enumeration import Enumeration
from bbbx.search.nodes._local_solves import LocalSolves
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NO_VARIABLES, NodeResult, unsolved
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_PASSES, _ROOT_PASSES = 2, 12  # of bounding and narrowing in turn
_NODES_BENEATH = 10  # an open node is taken to cost this many like it, if it is not enumerated
_BEFORE_ENUMERATING = 0.1  # of the work of enumerating the root, after which any box may be
_OBBT_WORK = 60_000_000  # in one pass at the root
_OBBT_GAIN = 0.03  # the share of the gap that a pass must close for another to follow


def _within_floats(x: Floats) -> Floats:
    """On an infinite range a linear program's point may overflow, and solves start from it."""
    return np.fmin(np.fmax(x, -FINITE_INFINITY), FINITE_INFINITY)


class SpatialBounder:
    """Its nodes have a range for each column of the lifted problem, the model's variables first."""

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._solvers, self._relaxation = state, solvers, solvers.relaxation
        self._solving = NLPBounder(state, solvers, local=False)
        self._local_solves = LocalSolves(state, solvers)
        self._enumeration = Enumeration(state, solvers)
        whole = self._enumeration.work(solvers.presolved.lower, solvers.presolved.upper)
        self._overdue = state.stats.work + _BEFORE_ENUMERATING * whole
        self._size = solvers.model.size

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        lower, upper = node.lower[: self._size], node.upper[: self._size]
        if (lower == upper).all():
            return self._solving.evaluator.weigh_point(lower)
        stats = self._state.stats
        stats.optimizations += 1
        before, result = stats.work, self._relax(node, bound, is_root=separation is None)
        if result.reason is None:
            is_overdue = stats.work > self._overdue
            most_work = math.inf if is_overdue else _NODES_BENEATH * (stats.work - before)
            if refusal := self._enumeration(lower, upper, most_work):
                return refusal
        if result.reason is None and not result.is_fractional:
            self._close_leaf(node, result)
        # The box has lost the points above the cutoff, so no more than that is proved.
        result.bound = min(result.bound, self._state.incumbents.cutoff)
        return result

    def _relax(self, node: TreeNode, bound: float, is_root: bool) -> NodeResult:
        """Bound the node, look for a point, and narrow the box, for as long as that pays."""
        relaxation, incumbents = self._relaxation, self._state.incumbents
        lower, upper, before = node.lower, node.upper, -math.inf
        answer = CheckedAnswer(Outcome.SOLVED, node.x, node.warm)
        passes, effort = (_ROOT_PASSES, ROOT) if is_root else (_PASSES, NODE)
        for turn in range(1, passes + 1):
            relaxation.start(lower, upper, node.x, answer.warm)
            bound = max(bound, relaxation.bound(lower, upper, incumbents.cutoff, effort))
            if bound >= incumbents.cutoff:
                break
            x = answer.x = _within_floats(relaxation.program.x)
            answer.warm = relaxation.warm()
            answer.value = relaxation.value if relaxation.value > bound else bound
            if turn == 1 or is_root:
                self._local_solves.look_near(x, lower, upper, is_root)
            if is_root and self._is_refuted(bound):
                return NodeResult(answer, -math.inf, Reason.UNSOLVED)
            cutoff = incumbents.cutoff
            changed = relaxation.fix_by_reduced_costs(lower, upper, cutoff)
            if len(changed):
                bound = max(bound, relaxation.tighten(lower, upper, cutoff, changed))
            if bound >= cutoff or turn == passes:
                break
            has_stalled = turn > 2 and bound - before <= _OBBT_GAIN * min(
                cutoff - bound, abs(bound)
            )
            if is_root and not has_stalled:
                bound, before = max(bound, self._by_obbt(node, answer)), bound
                if bound >= cutoff:
                    break
            elif not len(changed) or ((lower <= x) & (x <= upper)).all():
                break
        if bound >= incumbents.cutoff:
            return unsolved(bound, Reason.RELAXATION)
        assert answer.x is not None
        return NodeResult(
            answer, bound, None, self._solvers.integers.any_fractional(answer.x, lower, upper)
        )

    def _is_refuted(self, bound: float) -> bool:
        """The root's bound was below the cutoff, so it holds for any point found since."""
        incumbents, best = self._state.incumbents, self._state.incumbents.best
        return best is not None and is_refuted(incumbents, self._solvers, bound, best.x, best.value)

    def _by_obbt(self, node: TreeNode, answer: CheckedAnswer) -> float:
        relaxation, state = self._relaxation, self._state
        lower, upper, cutoff = node.lower, node.upper, state.incumbents.cutoff
        columns = relaxation.operands(lower, upper)
        if relaxation.tighten(lower, upper, cutoff, NO_VARIABLES) >= cutoff:
            return math.inf
        relaxation.start(lower, upper, node.x, answer.warm)
        if not tighten_by_solving(relaxation, columns, lower, upper, state.stats, _OBBT_WORK):
            return math.inf
        return relaxation.tighten(lower, upper, cutoff, None)

    def _close_leaf(self, node: TreeNode, result: NodeResult) -> None:
        """Where the integers leave a convex problem, its Lagrangian is the better bound."""
        solvers, incumbents, size = self._solvers, self._state.incumbents, self._size
        lower, upper = node.lower[:size], node.upper[:size]
        is_leaf = not len(solvers.integers.free(lower, upper))
        assert result.answer.x is not None
        if self._solving.evaluator.breaks_fixed_row(result.answer.x, lower, upper):
            result.bound = math.inf
        elif solvers.is_convex(lower, upper) and (is_leaf or not solvers.presolved.convex):
            own = TreeNode(lower, upper, result.answer.x[:size])
            result.bound = max(result.bound, self._solving(own, result.bound, None).bound)
        cutoff = incumbents.cutoff_among(np.array(lower)) if is_leaf else incumbents.cutoff
        if result.bound >= cutoff:
            result.reason = Reason.TERMINAL
