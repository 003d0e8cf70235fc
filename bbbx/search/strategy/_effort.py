"""How much work a proof for a non-convex problem gets, when the user has not said."""

import math

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.presolve._prepare import PresolvedModel
from bbbx.result._values import StoppedBy
from bbbx.search.method._tree_search import TreeSearch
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


def check_budget(search: Search, tree: TreeSearch, work: int) -> None:
    """Stop a search that has done this much work, unless the user has said when to stop."""
    limits, options, presolved = (
        search.state.limits,
        search.solvers.options,
        search.solvers.presolved,
    )
    if options.prove or min(limits.seconds, limits.nodes) < math.inf or work < HOPELESS_BUDGET:
        return
    is_hopeless = has_left_open(search, tree)
    is_finite = (presolved.convex or presolved.convex_once_fixed is not None) and is_enumerable(
        presolved
    )
    if is_hopeless or (work > BUDGET and not is_finite):
        search.out_of_budget = not is_hopeless
        raise Stop(StoppedBy.FINISHED)


def has_left_open(search: Search, tree: TreeSearch) -> bool:
    """Whether a tree search has had to leave a node open, so that it will prove nothing."""
    return tree.closed_bound < search.incumbents.cutoff and search.solvers.options.keep == 1


def should_enumerate(search: Search, tree: TreeSearch, work: int) -> bool:
    """Whether the global search has failed, where the proof by enumeration is in sight."""
    if not ((tree.finished or work >= HOPELESS_BUDGET) and has_left_open(search, tree)):
        return False
    return not search.solvers.presolved.convex and is_proof_in_sight(search.solvers.presolved)


def is_proof_in_sight(presolved: PresolvedModel) -> bool:
    """Whether even a full enumeration of the variables that are not convex would be quick."""
    needed = presolved.convex_once_fixed
    if needed is None:
        return False
    return is_enumerable(presolved) or _log_leaves(presolved, needed) <= math.log(_LEAVES_TO_SOLVE)


def is_enumerable(presolved: PresolvedModel) -> bool:
    integer = presolved.model.integer
    most = _LEAVES_TO_EVALUATE if integer.all() else _LEAVES_TO_SOLVE
    return _log_leaves(presolved, integer) <= math.log(most)


def _log_leaves(presolved: PresolvedModel, variables: Mask) -> float:
    return float(np.log1p((presolved.upper - presolved.lower)[variables]).sum())
