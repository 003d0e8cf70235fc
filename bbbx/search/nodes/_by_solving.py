"""Bound a node by solving P(S).

One solve of a node passes through these, in order:

    NodeProblem    P(S) as the search knows it: its box, and what is convex in it
    Request        the part of that which a backend is told
    Answer         what the backend claims
    CheckedAnswer  the same, with the plane that its point and multipliers prove
    Verdict        accepted or refused, by that plane and the incumbents
"""

import math
from dataclasses import replace

from bbbx.plugins._protocols import SOLVED
from bbbx.result._visits import BOUND, INTERRUPTED, Reason
from bbbx.search.bounds._node_solver import CheckedAnswer, NodeProblem
from bbbx.search.nodes._brief import Brief, in_brief
from bbbx.search.nodes._retries import retry
from bbbx.search.nodes._verdict import Judge, Verdict
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools


class BySolving:
    """Solve P(S), and bound it by its Lagrangian. With `local`, also refuse it as §I.8 does."""

    def __init__(self, progress: Progress, tools: Tools, local: bool = True) -> None:
        self._progress, self._tools = progress, tools
        self.judge = Judge(progress.incumbents, tools, local)

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        problem = self._problem(node, separation)
        return self._judge(problem, self._tools.solver.solve(problem), bound)

    def briefly(self, node: StoredNode, bound: float, separation: int) -> Brief | Verdict:
        """For a convex node. An ordinary answer of GRG's needs neither the judge nor objects."""
        incumbents = self._progress.incumbents
        if (quick := self._tools.quick_solver) is None:
            return in_brief(self(node, bound, separation), incumbents.cutoff)
        self._progress.stats.optimizations += 1
        answer, least, value = quick.solve(node, incumbents.cutoff, separation)
        if least > -math.inf:
            bound, is_solved = max(bound, least), answer.outcome is SOLVED
            if bound >= incumbents.cutoff:
                reason, value = (BOUND, value) if is_solved else (INTERRUPTED, bound)
                return reason, bound, value, least, False, quick.slope, None, None
            if is_solved and value < incumbents.cutoff and quick.is_fractional(answer.x):
                return None, bound, value, least, False, quick.slope, answer.x, answer.warm
        problem = replace(quick.problem)
        checked = self._tools.solver.check(answer, problem)
        return in_brief(self._judge(problem, checked, bound), incumbents.cutoff)

    def _problem(self, node: StoredNode, separation: int | None) -> NodeProblem:
        progress, tools, auxiliary = self._progress, self._tools, self._tools.options.auxiliary
        warm, cutoff = node.warm if auxiliary else None, progress.incumbents.cutoff
        problem = tools.node_problem(node.lower, node.upper, node.x, warm, cutoff)
        if separation is not None:
            problem.rough = tools.features.rough_solves
            if auxiliary and node.lower[separation] == node.upper[separation]:
                problem.separation = separation
        progress.stats.optimizations += 1
        return problem

    def _judge(self, problem: NodeProblem, answer: CheckedAnswer, bound: float) -> Verdict:
        verdict = self.judge.weigh(problem, answer, bound)
        if verdict.sound and (problem.convex or verdict.reason is not Reason.LOCALLY_INFEASIBLE):
            return verdict
        if (problem.lower == problem.upper).all():
            return self.judge.weigh_point(problem.lower, answer)
        if verdict.sound:
            return verdict
        return retry(self._progress, self._tools, self.judge, problem, verdict)
