"""The global search: a tree search that splits ranges, with heuristics beside it."""

import logging
import math

import numpy as np

from bbbx.relaxation._lift import can_lift
from bbbx.relaxation._relaxation import ROOT
from bbbx.search.method._node_selection import NodeSelector
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._effort import check_budget, should_enumerate
from bbbx.search.strategy._primal_heuristics import PrimalHeuristics
from bbbx.search.strategy._search import Search

_CLOSED = 0.25  # the share of the α-shift's gap that pays for slower nodes
#: The work after which a tree search may count as stuck, and the shares of its gap and of its tree.
_STUCK, _NOTHING, _LITTLE = 800_000_000, 0.01, 0.25

_log = logging.getLogger("bbbx")


def goes_global(solvers: ModelSolvers) -> bool:
    """Whether the global search applies. It may also serve where the α-shift gives convexity."""
    presolved = solvers.presolved
    is_wanted = solvers.features.global_search and solvers.options.prove is not False
    return is_wanted and not presolved.convex_without_shift and can_lift(presolved.unshifted)


def prefers_relaxation(search: Search, shifted: float) -> bool:
    """Whether the linear relaxation leaves much less of a gap than the α-shift's bound does."""
    _prepare(search)
    relaxation, cutoff = search.solvers.relaxation, search.incumbents.cutoff
    lower, upper = relaxation.lifted.lower.copy(), relaxation.lifted.upper.copy()
    bound = relaxation.tighten(lower, upper, cutoff, None)
    if bound < cutoff:
        relaxation.start(lower, upper, np.clip(0.0, lower, upper), None)
        bound = relaxation.bound(lower, upper, cutoff, ROOT)
        search.root_warm = relaxation.warm()
    _log.debug("the α-shift bounds the root by %g, and the linear relaxation by %g", shifted, bound)
    return bound > (shifted + _CLOSED * (cutoff - shifted) if cutoff < math.inf else shifted)


def global_search(search: Search) -> bool:
    """Return whether it hands over to the proof by enumeration."""
    stats, first, heuristics = search.state.stats, search.state.stats.work, _prepare(search)
    tree = _begin(search)
    selector, root_bound = NodeSelector(tree), tree.bound
    while not (search.is_settled or should_enumerate(search, tree, stats.work - first)):
        if tree.finished:
            return False
        check_budget(search, tree, stats.work - first)
        search.observe()
        before = stats.work - tree.work_of_workers
        search.walker(tree)
        if recent := tree.latest:
            heuristics.catch_up(stats.work - tree.work_of_workers - before, recent.x)
        search.local_search.catch_up(stats.work - first > _STUCK and _is_stuck(search, root_bound))
        selector.turn()
        search.look_for_ray()
    return not search.is_settled


def _is_stuck(search: Search, root_bound: float) -> bool:
    """Whether the tree search has closed next to nothing of the root's gap, or of its tree."""
    gap = search.incumbents.cutoff - root_bound
    if not (search.local_search.applies and search.tree and gap < math.inf):
        return False
    return search.tree.bound - root_bound < _NOTHING * gap and search.share_done < _LITTLE


def _prepare(search: Search) -> PrimalHeuristics:
    """Lift the problem, and anneal at once if possible: the root gains most from a good cutoff."""
    if search.heuristics is None:
        search.lift(search.incumbents.cutoff)
        search.heuristics = PrimalHeuristics(
            search.state, search.solvers, search.lns, search.local_tree
        )
        if search.tree is None or search.tree.mode is not Mode.SPATIAL:
            search.heuristics.anneal(search.best_start)
    return search.heuristics


def _begin(search: Search) -> TreeSearch:
    if search.tree is None:
        search.state.pseudo_costs.forget()  # they are those of another relaxation
    tree = search.begin(Mode.SPATIAL, search.best_start, search.root_warm)
    root = tree.root or search.solvers.relaxation.lifted
    model = search.solvers.original
    is_infinite = np.isinf(root.upper - root.lower)[: model.size]
    search.infinite_ranges = np.flatnonzero(is_infinite & model.evaluator.nonlinear).tolist()
    return tree
