"""The ways to bound a node. A sweep is given one, and knows no more of it than `Bounder` says."""

from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._by_inputs import ByInputs, network_of
from bbbx.search.nodes._by_relaxing import ByRelaxing
from bbbx.search.nodes._by_solving import BySolving
from bbbx.search.nodes._by_tangents import ByTangents
from bbbx.search.nodes._enumeration import Enumeration
from bbbx.search.nodes._verdict import Verdict
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools


class Bounder(Protocol):
    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        """Judge a node for which `bound` is proved, and is below the cutoff.

        `separation` is the variable of its level, or None at the root.
        """


def unsolved(bound: float, reason: Reason | None = None) -> Verdict:
    """The verdict on a node that no backend has seen."""
    return Verdict(CheckedAnswer(Outcome.FAILED), bound, reason)


class ByProof:
    """Refuse only with a proof, and solve only the nodes at which that can give one."""

    def __init__(self, progress: Progress, tools: Tools) -> None:
        self._tools, self._solving = tools, BySolving(progress, tools, local=False)
        self._enumeration = Enumeration(progress, tools)

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        tools, lower, upper = self._tools, node.lower, node.upper
        if (lower == upper).all():
            return self._solving.judge.weigh_point(lower, CheckedAnswer(Outcome.FAILED))
        if verdict := self._enumeration(lower, upper):
            return verdict
        if not tools.is_convex(lower, upper) and len(tools.integers.free(lower, upper)):
            return unsolved(bound)
        return self._solving(node, bound, separation)


class Mode(StrEnum):
    """The kinds of sweep, by the names that checkpoints use."""

    LOCAL = "local"
    PROOF = "proof"
    GLOBAL = "global"


def _for_local_search(progress: Progress, tools: Tools) -> Bounder:
    return ByTangents(progress, tools) if tools.job.outer else BySolving(progress, tools)


def _for_global_search(progress: Progress, tools: Tools) -> Bounder:
    net = network_of(tools)
    return ByInputs(progress, tools, net) if net else ByRelaxing(progress, tools)


BOUNDERS: dict[Mode, Callable[[Progress, Tools], Bounder]] = {
    Mode.LOCAL: _for_local_search,
    Mode.PROOF: ByProof,
    Mode.GLOBAL: _for_global_search,
}
