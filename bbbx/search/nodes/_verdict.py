"""Weigh a checked answer against the incumbents: is the node accepted, or refused, and why?"""

import math
from dataclasses import dataclass, field

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.interval._sizes import missed_rows
from bbbx.plugins._protocols import FAILED, INFEASIBLE, SOLVED, UNBOUNDED
from bbbx.result._visits import AUXILIARY, BOUND, INTERRUPTED, Reason
from bbbx.search.bounds._levelling import levelled
from bbbx.search.bounds._node_solver import CheckedAnswer, NodeProblem
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._repair import offer_from_inside
from bbbx.search.state._incumbents import Incumbents, rounded
from bbbx.search.state._path import NO_VARIABLES, Level
from bbbx.search.state._tools import Tools


@dataclass(slots=True)
class Verdict:
    """What is decided about a node. Without a reason to refuse it, it is accepted."""

    answer: CheckedAnswer
    #: What is proved about the node, which need not be enough for the reason given.
    bound: float
    reason: Reason | None = None
    #: The integer variables that the answer leaves fractional.
    candidates: Ints = field(default_factory=lambda: NO_VARIABLES)
    #: Whether the answer stood up. If not, another attempt may do better.
    sound: bool = True
    #: How to separate it, if its bounder has decided that.
    level: Level | None = None


class Judge:
    """`local` allows the refusals of §I.8, which rest on a local optimum and prove nothing."""

    def __init__(self, incumbents: Incumbents, tools: Tools, local: bool) -> None:
        self._incumbents, self._tools, self.local = incumbents, tools, local

    def weigh(self, problem: NodeProblem, answer: CheckedAnswer, bound: float) -> Verdict:
        """`bound` is already proved for the node. A point that turns up becomes an incumbent."""
        verdict, cutoff = Verdict(answer, max(bound, answer.bound)), self._incumbents.cutoff
        if verdict.bound >= cutoff:
            self._refuse_by_bound(problem, verdict)
        elif answer.outcome is not SOLVED or answer.x is None:
            self._weigh_unsolved(problem, verdict)
        else:
            fractional = self._tools.integers.fractional(answer.x, problem.lower, problem.upper)
            verdict.candidates = fractional
            if not len(fractional):
                self._weigh_terminal(problem, verdict, answer.x)
            elif answer.value >= cutoff:
                if problem.convex:
                    verdict.sound = False
                elif self.local:
                    verdict.reason = Reason.LOCAL
        return verdict

    def weigh_point(self, x: Floats, answer: CheckedAnswer) -> Verdict:
        """A node in which every variable is fixed is its own bound, whatever a backend said."""
        value = self._incumbents.offer(x)
        return Verdict(answer, value, Reason.TERMINAL if value < math.inf else Reason.INFEASIBLE)

    def is_leaf(self, problem: NodeProblem) -> bool:
        return not len(self._tools.integers.free(problem.lower, problem.upper))

    def bound_below(self, problem: NodeProblem, answer: CheckedAnswer, cutoff: float) -> float:
        """Bound a convex node on the part of its box that lies below a cutoff.

        The cutoff may confine variables that had no bounds.
        """
        lower, upper = problem.lower.copy(), problem.upper.copy()
        bound = self._tools.thorough_propagator.tighten(lower, upper, cutoff, None)
        if bound < cutoff and answer.x is not None and answer.multipliers is not None:
            certifier, given = problem.certifier, (answer.x, answer.multipliers, lower, upper)
            of_objective = certifier.plane(*given, of_violation=False)
            bound = max(bound, levelled(certifier, of_objective, *given).bound)
        return min(bound, cutoff)

    def _refuse_by_bound(self, problem: NodeProblem, verdict: Verdict) -> None:
        answer = verdict.answer
        if verdict.bound == math.inf:
            verdict.reason = AUXILIARY if answer.auxiliary else Reason.INFEASIBLE
            self._offer_near_miss(problem, answer)
        else:
            verdict.reason = BOUND if answer.outcome is SOLVED else INTERRUPTED

    def _weigh_unsolved(self, problem: NodeProblem, verdict: Verdict) -> None:
        outcome, x = verdict.answer.outcome, verdict.answer.x
        if outcome is INFEASIBLE and not problem.convex:
            verdict.reason = Reason.LOCALLY_INFEASIBLE if self.local else None
        else:
            unbounded = outcome is UNBOUNDED and verdict.bound == -math.inf
            verdict.sound = unbounded and not self.is_leaf(problem)
        if outcome is FAILED and x is not None:
            # A solve that stalls at a kink is often there.
            self._incumbents.offer(self._in_box(problem, x))

    def _weigh_terminal(self, problem: NodeProblem, verdict: Verdict, x: Floats) -> None:
        """Rule 6: P(S) has an integer solution. It is refused once its bound confirms that."""
        incumbents, x = self._incumbents, self._in_box(problem, x)
        if (value := incumbents.offer(x)) == math.inf:
            if self.breaks_fixed_row(x, problem.lower, problem.upper):
                verdict.bound, verdict.reason = math.inf, Reason.INFEASIBLE
                return
            value = offer_from_inside(incumbents, self._tools, x)
        elif (
            verdict.bound > value
            and self._is_in_node(problem, x)
            and is_refuted(incumbents, self._tools, verdict.bound, x, value)
        ):
            verdict.bound, verdict.reason = -math.inf, Reason.TERMINAL
            return
        confirming = incumbents.cutoff_for(value) if value < math.inf else math.inf
        if verdict.bound < (wanted := min(confirming, incumbents.cutoff)) and problem.convex:
            verdict.bound = max(verdict.bound, self.bound_below(problem, verdict.answer, wanted))
        if verdict.bound >= incumbents.cutoff:
            verdict.reason = Reason.TERMINAL
        elif problem.convex:
            verdict.sound = verdict.bound >= confirming
        elif value == math.inf:
            verdict.sound = False
        elif self.local and self._tools.options.keep == 1:
            verdict.reason = Reason.TERMINAL

    def _offer_near_miss(self, problem: NodeProblem, answer: CheckedAnswer) -> None:
        """A leaf that is infeasible by less than the tolerance has a point that passes."""
        plane = answer.plane
        if plane is None or answer.x is None:
            return
        if plane.least <= 0.0 and self.is_leaf(problem):
            x = self._in_box(problem, answer.x)
            nearly = self._tools.original_solver.solve_within_tolerance(x)
            for point in (nearly.x, x):
                if point is not None and self._incumbents.offer(point) < math.inf:
                    return

    def breaks_fixed_row(self, x: Floats, lower: Floats, upper: Floats) -> bool:
        """Whether x misses a row of integer variables that the box has fixed.

        The relaxations give such a row the widest tolerance that it can have, so they may pass it.
        """
        model = self._tools.original
        if self._tools.job.jumps or not model.integer_rows.any():
            return False
        x, is_free = rounded(model, x), np.where(model.integer, (lower < upper)[: model.size], True)
        is_fixed = model.rows_without(is_free & (model.lower < model.upper))
        return len(missed_rows(model, x, np.where(is_fixed, model.violations(x), 0.0))) > 0

    def _is_in_node(self, problem: NodeProblem, x: Floats) -> bool:
        """If not, the node holds another case of a `minimum` than the one that counts at x."""
        tools = self._tools
        x = tools.prepared.extend(rounded(tools.original, x))
        return bool(((problem.lower <= x) & (x <= problem.upper))[tools.model.integer].all())

    def _in_box(self, problem: NodeProblem, x: Floats) -> Floats:
        return np.where(self._tools.model.integer, x.clip(problem.lower, problem.upper), x)
