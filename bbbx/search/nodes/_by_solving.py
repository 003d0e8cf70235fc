"""Bound a node by solving P(S).

One solve of a node passes through these, in order:

    NodeProblem    P(S) as the search knows it: its box, and what is convex in it
    Request        the part of that which a backend is told
    Answer         what the backend claims
    CheckedAnswer  the same, with the plane that its point and multipliers prove
    Verdict        accepted or refused, by that plane and the incumbents
"""

from bbbx.result._visits import Reason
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
        progress, tools, auxiliary = self._progress, self._tools, self._tools.options.auxiliary
        warm, cutoff = node.warm if auxiliary else None, progress.incumbents.cutoff
        problem = tools.node_problem(node.lower, node.upper, node.x, warm, cutoff)
        if separation is not None:
            problem.rough = tools.features.rough_solves
            if auxiliary and node.lower[separation] == node.upper[separation]:
                problem.separation = separation

        progress.stats.optimizations += 1
        verdict = self.judge.weigh(problem, tools.solver.solve(problem), bound)
        if verdict.sound and (problem.convex or verdict.reason is not Reason.LOCALLY_INFEASIBLE):
            return verdict
        if (node.lower == node.upper).all():
            return self.judge.weigh_point(node.lower, verdict.answer)
        return verdict if verdict.sound else retry(progress, tools, self.judge, problem, verdict)
