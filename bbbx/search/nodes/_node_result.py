"""Weigh a checked answer against the incumbents: is the node accepted, or refused, and why?"""

import math
from dataclasses import dataclass, field

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.interval._sizes import missed_rows
from bbbx.plugins._protocols import FAILED, INFEASIBLE, SOLVED, UNBOUNDED
from bbbx.result._visits import AUXILIARY, BOUND, INTERRUPTED, Reason
from bbbx.search.bounds._dual_correction import correct_duals
from bbbx.search.bounds._node_solver import CheckedAnswer, NodeProblem
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._repair import offer_from_inside
from bbbx.search.state._incumbents import Incumbents, rounded
from bbbx.search.state._solvers import ModelSolvers

NO_VARIABLES = np.empty(0, dtype=np.int64)
_NO_ANSWER = CheckedAnswer(FAILED)


@dataclass(slots=True)
class Separation:
    """How an accepted node is separated."""

    #: The node's value, from which the pseudo-costs measure the wings' rises. With NaN they do not.
    value: float
    variable: int
    #: Whether the right wing comes first.
    up: bool
    left_bound: float
    right_bound: float
    #: Where the left and the right wing begin. With NaN, on either side of a fractional solution.
    below: float
    above: float
    #: The FIVs to fix first, each at a level of its own.
    fivs: Ints = field(default_factory=lambda: NO_VARIABLES)


@dataclass(slots=True)
class NodeResult:
    """What is decided about a node. Without a reason to refuse it, it is accepted.

    It lasts only until its bounder is called again, and its plane only until the next solve.
    """

    answer: CheckedAnswer
    #: What is proved about the node, which need not be enough for the reason given.
    bound: float
    reason: Reason | None = None
    #: Whether the answer leaves an integer variable fractional.
    is_fractional: bool = False
    #: Whether the answer stood up. If not, another attempt may do better.
    sound: bool = True
    #: How to separate it, if its bounder has decided that.
    separation: Separation | None = None


def unsolved(bound: float, reason: Reason | None = None) -> NodeResult:
    """The result of a node that has no solution to show."""
    return NodeResult(_NO_ANSWER, bound, reason)


class NodeEvaluator:
    """`local` allows the refusals of §I.8, which rest on a local optimum and prove nothing."""

    def __init__(self, incumbents: Incumbents, solvers: ModelSolvers, local: bool) -> None:
        self._incumbents, self._solvers, self.local = incumbents, solvers, local

    def weigh(self, problem: NodeProblem, answer: CheckedAnswer, bound: float) -> NodeResult:
        """`bound` is already proved for the node. A point that turns up becomes an incumbent."""
        result, cutoff = NodeResult(answer, max(bound, answer.bound)), self._incumbents.cutoff
        if result.bound >= cutoff:
            self._refuse_by_bound(problem, result)
        elif answer.outcome is not SOLVED or answer.x is None:
            self._weigh_unsolved(problem, result)
        else:
            box = problem.lower, problem.upper
            result.is_fractional = self._solvers.integers.any_fractional(answer.x, *box)
            if not result.is_fractional:
                self._weigh_terminal(problem, result, answer.x)
            elif answer.value >= cutoff:
                if problem.convex:
                    result.sound = False
                elif self.local:
                    result.reason = Reason.LOCAL
        return result

    def weigh_point(self, x: Floats, answer: CheckedAnswer = _NO_ANSWER) -> NodeResult:
        """A node in which every variable is fixed is its own bound, whatever a backend said."""
        value = self._incumbents.offer(x)
        return NodeResult(answer, value, Reason.TERMINAL if value < math.inf else Reason.INFEASIBLE)

    def is_leaf(self, problem: NodeProblem) -> bool:
        return not len(self._solvers.integers.free(problem.lower, problem.upper))

    def bound_below(self, problem: NodeProblem, answer: CheckedAnswer, cutoff: float) -> float:
        """Bound a convex node on the part of its box that lies below a cutoff.

        The cutoff may confine variables that had no bounds.
        """
        lower, upper = problem.lower.copy(), problem.upper.copy()
        bound = self._solvers.thorough_propagator.tighten(lower, upper, cutoff, None)
        if bound < cutoff and answer.x is not None and answer.multipliers is not None:
            certifier, given = problem.certifier, (answer.x, answer.multipliers, lower, upper)
            of_objective = certifier.plane(*given, is_farkas=False)
            bound = max(bound, correct_duals(certifier, of_objective, *given).bound)
        return min(bound, cutoff)

    def _refuse_by_bound(self, problem: NodeProblem, result: NodeResult) -> None:
        answer = result.answer
        if result.bound == math.inf:
            result.reason = AUXILIARY if answer.auxiliary else Reason.INFEASIBLE
            self._offer_near_miss(problem, answer)
        else:
            result.reason = BOUND if answer.outcome is SOLVED else INTERRUPTED

    def _weigh_unsolved(self, problem: NodeProblem, result: NodeResult) -> None:
        outcome, x = result.answer.outcome, result.answer.x
        if outcome is INFEASIBLE and not problem.convex:
            result.reason = Reason.LOCALLY_INFEASIBLE if self.local else None
        else:
            unbounded = outcome is UNBOUNDED and result.bound == -math.inf
            result.sound = unbounded and not self.is_leaf(problem)
        if outcome is FAILED and x is not None:
            # A solve that stalls at a kink is often there.
            self._incumbents.offer(self._in_box(problem, x))

    def _weigh_terminal(self, problem: NodeProblem, result: NodeResult, x: Floats) -> None:
        """Rule 6: P(S) has an integer solution. It is refused once its bound confirms that."""
        incumbents, x = self._incumbents, self._in_box(problem, x)
        if (value := incumbents.offer(x)) == math.inf:
            if self.breaks_fixed_row(x, problem.lower, problem.upper):
                result.bound, result.reason = math.inf, Reason.INFEASIBLE
                return
            value = offer_from_inside(incumbents, self._solvers, x)
        elif (
            result.bound > value
            and self._is_in_node(problem, x)
            and is_refuted(incumbents, self._solvers, result.bound, self._original(x), value)
        ):
            result.bound, result.reason = -math.inf, Reason.TERMINAL
            return
        confirming = incumbents.cutoff_for(value) if value < math.inf else math.inf
        if result.bound < (wanted := min(confirming, incumbents.cutoff)) and problem.convex:
            result.bound = max(result.bound, self.bound_below(problem, result.answer, wanted))
        if result.bound >= incumbents.cutoff:
            result.reason = Reason.TERMINAL
        elif problem.convex:
            result.sound = result.bound >= confirming
        elif value == math.inf:
            result.sound = False
        elif self.local and self._solvers.options.keep == 1:
            result.reason = Reason.TERMINAL

    def _offer_near_miss(self, problem: NodeProblem, answer: CheckedAnswer) -> None:
        """A leaf that is infeasible by less than the tolerance has a point that passes."""
        plane = answer.plane
        if plane is None or answer.x is None:
            return
        if plane.dual_bound <= 0.0 and self.is_leaf(problem):
            x = self._solvers.postsolve.backward(self._in_box(problem, answer.x))
            nearly = self._solvers.original_solver.solve_within_tolerance(x)
            for point in (nearly.x, x):
                if point is not None and self._incumbents.offer_original(point) < math.inf:
                    return

    def breaks_fixed_row(self, x: Floats, lower: Floats, upper: Floats) -> bool:
        """Whether x misses a row of integer variables that the box has fixed.

        The relaxations give such a row the widest tolerance that it can have, so they may pass it.
        """
        model = self._solvers.original
        if self._solvers.spec.jumps or not model.integer_rows.any():
            return False
        lower, upper = self._solvers.postsolve.backward_box(lower, upper)
        x, is_free = self._original(x), np.where(model.integer, lower < upper, True)
        is_fixed = model.rows_without(is_free & (model.lower < model.upper))
        return len(missed_rows(model, x, np.where(is_fixed, model.violations(x), 0.0))) > 0

    def _is_in_node(self, problem: NodeProblem, x: Floats) -> bool:
        """If not, the node holds another case of a `minimum` than the one that counts at x."""
        solvers = self._solvers
        x = solvers.postsolve.forward(self._original(x))
        return bool(((problem.lower <= x) & (x <= problem.upper))[solvers.model.integer].all())

    def _original(self, x: Floats) -> Floats:
        return rounded(self._solvers.original, self._solvers.postsolve.backward(x))

    def _in_box(self, problem: NodeProblem, x: Floats) -> Floats:
        return np.where(self._solvers.model.integer, x.clip(problem.lower, problem.upper), x)
