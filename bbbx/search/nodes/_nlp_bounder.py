"""Bound a node by solving P(S).

One solve of a node passes through these, in order:

    NodeProblem    P(S) as the search knows it: its box, and what is convex in it
    Request        the part of that which a backend is told
    Answer         what the backend claims
    CheckedAnswer  the same, with the plane that its point and multipliers prove
    NodeResult     accepted or refused, by that plane and the incumbents
"""

import math

from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._kink_bound import bound_at_kink
from bbbx.search.bounds._node_solver import CheckedAnswer, NodeProblem
from bbbx.search.nodes._node_result import NodeEvaluator, NodeResult
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_LEVEL = 1e-12  # a bound that is within this share of the Lagrangian has nothing left to gain


class NLPBounder:
    """Solve P(S), and bound it by its Lagrangian. With `local`, also refuse it as §I.8 does."""

    def __init__(self, state: SearchState, solvers: ModelSolvers, local: bool = True) -> None:
        self._state, self._solvers = state, solvers
        self.evaluator = NodeEvaluator(state.incumbents, solvers, local)

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        self._state.stats.optimizations += 1
        problem = self.problem(node, separation)
        return self.weigh(problem, self._solvers.solver.solve(problem), bound)

    def problem(self, node: TreeNode, separation: int | None) -> NodeProblem:
        state, solvers, auxiliary = self._state, self._solvers, self._solvers.options.auxiliary
        warm, cutoff = node.warm if auxiliary else None, state.incumbents.cutoff
        problem = solvers.node_problem(node.lower, node.upper, node.x, warm, cutoff)
        if separation is not None:
            problem.rough = solvers.features.rough_solves
            if auxiliary and node.lower[separation] == node.upper[separation]:
                problem.separation = separation
        return problem

    def weigh(self, problem: NodeProblem, answer: CheckedAnswer, bound: float) -> NodeResult:
        result = self.evaluator.weigh(problem, answer, bound)
        if result.sound and (problem.convex or result.reason is not Reason.LOCALLY_INFEASIBLE):
            return result
        if (problem.lower == problem.upper).all():
            return self.evaluator.weigh_point(problem.lower, answer)
        if result.sound:
            return result
        return retry(self._state, self._solvers, self.evaluator, problem, result)


def retry(
    state: SearchState,
    solvers: ModelSolvers,
    evaluator: NodeEvaluator,
    problem: NodeProblem,
    result: NodeResult,
) -> NodeResult:
    """Try intervals, then more solves, then to make a proof of the answers at hand."""
    state.limits.check_time()
    cutoff, first = state.incumbents.cutoff, result.answer
    box = problem.lower.copy(), problem.upper.copy()
    interval = solvers.thorough_propagator.tighten(*box, cutoff, None)
    if interval >= cutoff:
        return NodeResult(first, max(result.bound, cutoff), Reason.INTERVAL)
    result.bound = max(result.bound, interval)

    if solvers.is_smoothing and first.outcome is Outcome.SOLVED:
        # It has ended at a kink, where the plain solves would only stall.
        if problem.convex and first.plane:
            result.bound = _bound_stalled(evaluator, problem, first, result.bound, cutoff)
            result.reason = Reason.BOUND if result.bound >= cutoff else result.reason
        if result.reason or (evaluator.local and not solvers.presolved.convex):
            return result

    answers = [first]
    for answer in solvers.solver.retries(
        problem, first, problem.convex and evaluator.is_leaf(problem)
    ):
        answers.append(answer)
        again = evaluator.weigh(problem, answer, result.bound)
        if again.sound:
            return again
        result.bound = again.bound
        if answer.outcome is Outcome.SOLVED:
            result = again
        state.limits.check_time()

    if problem.convex and (stalled := _lowest(answers)):
        cutoff = state.incumbents.cutoff
        result.bound = _bound_stalled(evaluator, problem, stalled, result.bound, cutoff)
        if result.bound >= cutoff:
            result.reason = Reason.BOUND
    return result


def _lowest(answers: list[CheckedAnswer]) -> CheckedAnswer | None:
    """The answer at which the Lagrangian is least."""
    values = [(a.plane.lagrangian, a) for a in answers if a.plane and not a.plane.is_farkas]
    finite = [pair for pair in values if math.isfinite(pair[0])]
    return min(finite, key=lambda pair: pair[0])[1] if finite else None


def _bound_stalled(
    evaluator: NodeEvaluator,
    problem: NodeProblem,
    answer: CheckedAnswer,
    bound: float,
    cutoff: float,
) -> float:
    """A solve that has stalled at a kink, or in rounding errors, may yet be at the optimum."""
    assert answer.x is not None and answer.multipliers is not None and answer.plane
    bound = max(bound, evaluator.bound_below(problem, answer, cutoff))
    at_most = min(cutoff, answer.plane.lagrangian - _LEVEL * abs(answer.plane.lagrangian))
    if bound < at_most and problem.certifier.model.evaluator.degree.max() > 2:
        bound = max(bound, bound_at_kink(problem, answer.x, answer.multipliers, cutoff))
    return bound
