"""The ways to bound a node. A sweep is given one, and knows no more of it than `Bounder` says.

One solve of a node passes through these, in order:

    NodeProblem    P(S) as the search knows it: its box, and what is convex in it
    Request        the part of that which a backend is told
    Answer         what the backend claims
    CheckedAnswer  the same, with the plane that its point and multipliers prove
    Verdict        accepted or refused, by that plane and the incumbents
"""

from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._retries import retry
from bbbx.search.nodes._verdict import Judge, Verdict
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools


class Bounder(Protocol):
    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        """Judge a node for which `bound` is proved, and is below the cutoff.

        `separation` is the variable that its level has just fixed, or None at the root.
        """


def unsolved(bound: float, reason: Reason | None = None) -> Verdict:
    """The verdict on a node that no backend has seen."""
    return Verdict(CheckedAnswer(Outcome.FAILED), bound, reason)


class BySolving:
    """Solve P(S), and bound it by its Lagrangian. With `local`, also refuse it as §I.8 does."""

    def __init__(self, progress: Progress, tools: Tools, local: bool = True) -> None:
        self._progress, self._tools = progress, tools
        self.judge = Judge(progress.incumbents, tools, local)

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        progress, tools, auxiliary = self._progress, self._tools, self._tools.options.auxiliary
        warm, cutoff = node.warm if auxiliary else None, progress.incumbents.cutoff
        problem = tools.node_problem(node.lower, node.upper, node.x, warm, cutoff)
        problem.separation = separation if auxiliary else None
        problem.rough = tools.features.rough_solves and separation is not None

        progress.stats.optimizations += 1
        verdict = self.judge.weigh(problem, tools.solver.solve(problem), bound)
        if verdict.sound and verdict.reason is not Reason.LOCALLY_INFEASIBLE:
            return verdict
        if (node.lower == node.upper).all():
            return self.judge.weigh_point(node.lower, verdict.answer)
        return verdict if verdict.sound else retry(progress, tools, self.judge, problem, verdict)


class ByProof:
    """Refuse only with a proof, and solve only the nodes at which that can give one."""

    def __init__(self, progress: Progress, tools: Tools) -> None:
        self._tools, self._solving = tools, BySolving(progress, tools, local=False)

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        tools, lower, upper = self._tools, node.lower, node.upper
        if (lower == upper).all():
            return self._solving.judge.weigh_point(lower, CheckedAnswer(Outcome.FAILED))
        if not tools.is_convex(lower, upper) and len(tools.integers.free(lower, upper)):
            return unsolved(bound)
        return self._solving(node, bound, separation)


class Mode(StrEnum):
    """The kinds of sweep, by the names that checkpoints use."""

    LOCAL = "local"
    PROOF = "proof"


BOUNDERS: dict[Mode, Callable[[Progress, Tools], Bounder]] = {
    Mode.LOCAL: BySolving,
    Mode.PROOF: ByProof,
}
