"""Repair a proof: what to try when a backend's answer has not stood up."""

import math

from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._kink_bound import bound_at_kink
from bbbx.search.bounds._node_solver import CheckedAnswer, NodeProblem
from bbbx.search.nodes._verdict import Judge, Verdict
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools

_LEVEL = 1e-12  # a bound that is within this share of the Lagrangian has nothing left to gain


def retry(
    progress: Progress, tools: Tools, judge: Judge, problem: NodeProblem, verdict: Verdict
) -> Verdict:
    """Try intervals, then more solves, then to make a proof of the answers at hand."""
    progress.limits.check_time()
    cutoff, first = progress.incumbents.cutoff, verdict.answer
    box = problem.lower.copy(), problem.upper.copy()
    interval = tools.thorough_propagator.tighten(*box, cutoff, None)
    if interval >= cutoff:
        return Verdict(first, max(verdict.bound, cutoff), Reason.INTERVAL)
    verdict.bound = max(verdict.bound, interval)

    if tools.is_smoothing and first.outcome is Outcome.SOLVED:
        # It has ended at a kink, where the plain solves would only stall.
        if problem.convex and first.plane:
            verdict.bound = _bound_stalled(judge, problem, first, verdict.bound, cutoff)
            verdict.reason = Reason.BOUND if verdict.bound >= cutoff else verdict.reason
        if verdict.reason or (judge.local and not tools.prepared.convex):
            return verdict

    answers = [first]
    for answer in tools.solver.retries(problem, first, problem.convex and judge.is_leaf(problem)):
        answers.append(answer)
        again = judge.weigh(problem, answer, verdict.bound)
        if again.sound:
            return again
        verdict.bound = again.bound
        if answer.outcome is Outcome.SOLVED:
            verdict = again
        progress.limits.check_time()

    if problem.convex and (stalled := _lowest(answers)):
        cutoff = progress.incumbents.cutoff
        verdict.bound = _bound_stalled(judge, problem, stalled, verdict.bound, cutoff)
        if verdict.bound >= cutoff:
            verdict.reason = Reason.BOUND
    return verdict


def _lowest(answers: list[CheckedAnswer]) -> CheckedAnswer | None:
    """The answer at which the Lagrangian is least."""
    values = [(a.plane.lagrangian, a) for a in answers if a.plane and not a.plane.of_violation]
    finite = [pair for pair in values if math.isfinite(pair[0])]
    return min(finite, key=lambda pair: pair[0])[1] if finite else None


def _bound_stalled(
    judge: Judge, problem: NodeProblem, answer: CheckedAnswer, bound: float, cutoff: float
) -> float:
    """A solve that has stalled at a kink, or in rounding errors, may yet be at the optimum."""
    assert answer.x is not None and answer.multipliers is not None and answer.plane
    bound = max(bound, judge.bound_below(problem, answer, cutoff))
    at_most = min(cutoff, answer.plane.lagrangian - _LEVEL * abs(answer.plane.lagrangian))
    if bound < at_most and problem.certifier.model.evaluator.degree.max() > 2:
        bound = max(bound, bound_at_kink(problem, answer.x, answer.multipliers, cutoff))
    return bound
