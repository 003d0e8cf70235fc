"""How much work a proof for a non-convex problem gets, when the user has not said."""

import math

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.presolve._presolved import PresolvedModel
from bbbx.result._values import StoppedBy
from bbbx.search.state._limits import Stop
from bbbx.search.strategy._search import Search

#: The `Stats.work` of a global search with no limit, and of one that has had to leave a node open.
BUDGET, HOPELESS_BUDGET = 20_000_000_000, 500_000_000
#: Where there is no global search: the nodes that a proof gets, unless its end is in sight.
PROOF_NODES = 5_000
#: The estimated size of an α-shifted tree whose end is in sight.
SHIFTED_NODES = 100_000
_LEAVES_TO_EVALUATE = 2_000_000
_LEAVES_TO_SOLVE = 5_000


def check_budget(search: Search, first: int) -> bool:
    """Stop a search that has worked too long since `first`, unless the user has said when to stop.

    Otherwise return False, as the condition of a tree search that is to go on.
    """
    limits, presolved = search.state.limits, search.solvers.presolved
    has_limit = search.solvers.options.prove or min(limits.seconds, limits.nodes) < math.inf
    if has_limit or (work := search.state.stats.work - first) < HOPELESS_BUDGET:
        return False
    is_hopeless = _has_left_open(search)
    has_convex_leaves = presolved.convex or presolved.convex_once_fixed is not None
    if is_hopeless or (work > BUDGET and not (has_convex_leaves and _is_enumerable(presolved))):
        search.out_of_budget = not is_hopeless
        raise Stop(StoppedBy.FINISHED)
    return False


def is_shift_in_vain(search: Search) -> bool:
    """The α-shift serves a proof for a non-convex problem, so its effort is measured too."""
    solvers, nodes = search.solvers, search.state.stats.nodes
    is_measured = solvers.presolved.needs_shift and solvers.features.measured_proof
    if not is_measured or solvers.options.prove or nodes < PROOF_NODES:
        return False
    is_in_sight = nodes < SHIFTED_NODES * search.share_done or _is_enumerable(solvers.presolved)
    return not is_in_sight and search.incumbents.best is not None


def is_worth_proving(search: Search, first_node: int) -> bool:
    is_young = search.state.stats.nodes - first_node < PROOF_NODES
    return not _has_left_open(search) and (is_young or is_proof_in_sight(search.solvers.presolved))


def should_enumerate(search: Search, first: int) -> bool:
    """Whether the global search has failed, where the proof by enumeration is in sight."""
    presolved, work = search.solvers.presolved, search.state.stats.work - first
    has_failed = (work >= HOPELESS_BUDGET or not search.is_open) and _has_left_open(search)
    return has_failed and not presolved.convex and is_proof_in_sight(presolved)


def _has_left_open(search: Search) -> bool:
    """Whether the tree search has had to leave a node open, so that it will prove nothing."""
    closed = search.tree.closed_bound if search.tree else math.inf
    return closed < search.incumbents.cutoff and search.solvers.options.keep == 1


def is_proof_in_sight(presolved: PresolvedModel) -> bool:
    """Whether even a full enumeration of the variables that are not convex would be quick."""
    needed = presolved.convex_once_fixed
    if needed is None:
        return False
    return _is_enumerable(presolved) or _log_leaves(presolved, needed) <= math.log(_LEAVES_TO_SOLVE)


def _is_enumerable(presolved: PresolvedModel) -> bool:
    integer = presolved.model.integer
    most = _LEAVES_TO_EVALUATE if integer.all() else _LEAVES_TO_SOLVE
    return _log_leaves(presolved, integer) <= math.log(most)


def _log_leaves(presolved: PresolvedModel, variables: Mask) -> float:
    return float(np.log1p((presolved.upper - presolved.lower)[variables]).sum())
