"""The ways to bound a node. A tree search is given one, as a `Bounder`."""

from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

from bbbx.search.nodes._crown_bounder import CrownBounder, network_of
from bbbx.search.nodes._enumeration import Enumeration
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NodeResult, unsolved
from bbbx.search.nodes._oa_bounder import OABounder
from bbbx.search.nodes._quick_bounder import QuickBounder
from bbbx.search.nodes._spatial_bounder import SpatialBounder
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers


class Bounder(Protocol):
    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        """Evaluate a node for which `bound` is proved, and is below the cutoff.

        `separation` is the variable of its level, or None at the root.
        """


class EnumerationBounder:
    """Refuse only with a proof, and solve only the nodes at which that can give one."""

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._solvers, self._solving = solvers, NLPBounder(state, solvers, local=False)
        self._enumeration = Enumeration(state, solvers)

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        solvers, lower, upper = self._solvers, node.lower, node.upper
        if (lower == upper).all():
            return self._solving.evaluator.weigh_point(lower)
        if result := self._enumeration(lower, upper):
            return result
        if not solvers.is_convex(lower, upper) and len(solvers.integers.free(lower, upper)):
            return unsolved(bound)
        return self._solving(node, bound, separation)


class Mode(StrEnum):
    """The kinds of tree search, by the names that checkpoints use."""

    INTEGER = "local"
    ENUMERATION = "proof"
    SPATIAL = "global"


def _for_integer_search(state: SearchState, solvers: ModelSolvers) -> Bounder:
    if solvers.spec.outer:
        return OABounder(state, solvers)
    is_quick = solvers.presolved.convex and solvers.solver.is_plain
    return QuickBounder(state, solvers) if is_quick else NLPBounder(state, solvers)


def _for_spatial_search(state: SearchState, solvers: ModelSolvers) -> Bounder:
    net = network_of(solvers)
    return CrownBounder(state, solvers, net) if net else SpatialBounder(state, solvers)


BOUNDERS: dict[Mode, Callable[[SearchState, ModelSolvers], Bounder]] = {
    Mode.INTEGER: _for_integer_search,
    Mode.ENUMERATION: EnumerationBounder,
    Mode.SPATIAL: _for_spatial_search,
}
