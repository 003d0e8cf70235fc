"""Solve one node, and decide whether it is accepted or refused."""

import math
from dataclasses import dataclass, field

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import FEASIBILITY
from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._kink_bound import bound_at_kink
from bbbx.search.bounds._levelling import levelled
from bbbx.search.bounds._node_solver import Question, Verdict
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._repair import offer_from_inside
from bbbx.search.state._context import Context
from bbbx.search.state._path import NO_VARIABLES


@dataclass(slots=True)
class Finding:
    """What is known about a node. Without a reason to refuse it, it is accepted."""

    verdict: Verdict
    bound: float
    reason: Reason | None = None
    candidates: Ints = field(default_factory=lambda: NO_VARIABLES)
    #: Whether the answer stood up. If not, another attempt may do better.
    sound: bool = True


def _in_box(context: Context, question: Question, x: Floats) -> Floats:
    return np.where(context.model.integer, x.clip(question.lower, question.upper), x)


def _offer(context: Context, question: Question, x: Floats) -> float:
    return context.incumbents.offer(_in_box(context, question, x))


def _offer_near_miss(context: Context, question: Question, verdict: Verdict) -> None:
    """A leaf that is infeasible by less than the tolerance holds a point that passes the check."""
    plane, multipliers, x = verdict.plane, verdict.multipliers, verdict.x
    if plane is None or multipliers is None or x is None:
        return
    if plane.least < FEASIBILITY * np.abs(multipliers).sum() and _is_leaf(context, question):
        if _offer(context, question, x) < math.inf:
            return
        answer = context.solve_within_tolerance(_in_box(context, question, x))
        if answer.outcome is Outcome.SOLVED and answer.x is not None:
            context.incumbents.offer(answer.x)


def _is_leaf(context: Context, question: Question) -> bool:
    return not len(context.integers.free(question.lower, question.upper))


def _bound_below(context: Context, question: Question, verdict: Verdict, cutoff: float) -> float:
    """Bound a convex node on the part of its box that lies below a cutoff, by all that is known.

    The cutoff may confine variables that had no bounds.
    """
    lower, upper = question.lower.copy(), question.upper.copy()
    bound = context.thorough_propagator.tighten(lower, upper, cutoff, None)
    if bound < cutoff and verdict.x is not None and verdict.multipliers is not None:
        certifier, given = question.certifier, (verdict.x, verdict.multipliers, lower, upper)
        bound = max(bound, levelled(certifier, certifier.plane(*given, False), *given).bound)
    return min(bound, cutoff)


def _weigh_terminal(context: Context, question: Question, finding: Finding, local: bool) -> None:
    """Rule 6: P(S) has an integer solution. It is refused once its bound confirms that."""
    verdict, incumbents = finding.verdict, context.incumbents
    assert verdict.x is not None
    x = _in_box(context, question, verdict.x)
    if (value := incumbents.offer(x)) == math.inf:
        value = offer_from_inside(context, x)
    elif is_refuted(context, finding.bound, x, value):
        finding.bound, finding.reason = -math.inf, Reason.TERMINAL
        return
    settled = incumbents.cutoff_for(value) if value < math.inf else math.inf
    if finding.bound < (wanted := min(settled, incumbents.cutoff)) and question.convex:
        finding.bound = max(finding.bound, _bound_below(context, question, verdict, wanted))
    if finding.bound >= incumbents.cutoff:
        finding.reason = Reason.TERMINAL
    elif question.convex:
        finding.sound = finding.bound >= settled
    elif value == math.inf:
        finding.sound = False
    elif local and context.options.keep == 1:
        finding.reason = Reason.TERMINAL


def _weigh(
    context: Context, question: Question, verdict: Verdict, bound: float, local: bool
) -> Finding:
    finding = Finding(verdict, max(bound, verdict.bound))
    outcome, cutoff = verdict.outcome, context.incumbents.cutoff
    if finding.bound >= cutoff:
        if finding.bound == math.inf:
            finding.reason = Reason.AUXILIARY if verdict.auxiliary else Reason.INFEASIBLE
            _offer_near_miss(context, question, verdict)
        else:
            finding.reason = Reason.BOUND if outcome is Outcome.SOLVED else Reason.INTERRUPTED
    elif outcome is not Outcome.SOLVED or verdict.x is None:
        if outcome is Outcome.INFEASIBLE and not question.convex:
            finding.reason = Reason.LOCALLY_INFEASIBLE if local else None
        else:
            unbounded = outcome is Outcome.UNBOUNDED and finding.bound == -math.inf
            finding.sound = unbounded and not _is_leaf(context, question)
        if outcome is Outcome.FAILED and verdict.x is not None:
            _offer(context, question, verdict.x)  # a solve that stalls at a kink is often there
    else:
        finding.candidates = context.integers.fractional(verdict.x, question.lower, question.upper)
        if not len(finding.candidates):
            _weigh_terminal(context, question, finding, local)
        elif verdict.value >= cutoff:
            if question.convex:
                finding.sound = False
            elif local:
                finding.reason = Reason.LOCAL
    return finding


def evaluate_point(context: Context, x: Floats, verdict: Verdict) -> Finding:
    """A node in which every variable is fixed is its own bound, whatever a backend said."""
    value = context.incumbents.offer(x)
    return Finding(verdict, value, Reason.TERMINAL if value < math.inf else Reason.INFEASIBLE)


def examine(context: Context, question: Question, bound: float, local: bool) -> Finding:
    """Solve P(S), again if need be. `bound` is already proved for it.

    `local` allows the refusals of §I.8, which rest on a local solution and prove nothing.
    """
    relaxation = context.relaxation
    context.stats.optimizations += 1
    first = relaxation.solve(question)
    finding = _weigh(context, question, first, bound, local)
    if finding.sound and finding.reason is not Reason.LOCALLY_INFEASIBLE:
        return finding

    if (question.lower == question.upper).all():
        return evaluate_point(context, question.lower, first)
    if finding.sound:
        return finding

    context.limits.check_time()
    cutoff = context.incumbents.cutoff
    box = question.lower.copy(), question.upper.copy()
    interval = context.thorough_propagator.tighten(*box, cutoff, None)
    if interval >= cutoff:
        return Finding(first, max(finding.bound, cutoff), Reason.INTERVAL)
    finding.bound = max(finding.bound, interval)
    thorough = question.convex and _is_leaf(context, question)
    verdicts = [first]
    for verdict in relaxation.retries(question, first, thorough):
        verdicts.append(verdict)
        again = _weigh(context, question, verdict, finding.bound, local)
        if again.sound:
            return again
        finding.bound = again.bound
        if verdict.outcome is Outcome.SOLVED:
            finding = again
        context.limits.check_time()
    if question.convex:
        _weigh_stalled(context, question, finding, verdicts)
    return finding


def _weigh_stalled(
    context: Context, question: Question, finding: Finding, verdicts: list[Verdict]
) -> None:
    """No solve has proved enough. One that stalled at a kink, or in rounding, may yet be there."""
    planes = [(v.plane.lagrangian, v) for v in verdicts if v.plane and not v.plane.of_violation]
    finite = [pair for pair in planes if math.isfinite(pair[0])]
    if not finite:
        return
    verdict, cutoff = min(finite, key=lambda pair: pair[0])[1], context.incumbents.cutoff
    assert verdict.x is not None and verdict.multipliers is not None
    finding.bound = max(finding.bound, _bound_below(context, question, verdict, cutoff))
    if finding.bound < cutoff and context.model.evaluator.degree.max() > 2:
        at_kink = bound_at_kink(question, verdict.x, verdict.multipliers, cutoff)
        finding.bound = max(finding.bound, at_kink)
    if finding.bound >= cutoff:
        finding.reason = Reason.BOUND
