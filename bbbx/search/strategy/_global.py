"""The global search: a tree search that splits ranges, with heuristics beside it."""

import logging
import math

import numpy as np

from bbbx.relaxation._lift import can_lift
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._effort import check_budget, should_enumerate
from bbbx.search.strategy._search import Search

_CLOSED = 0.25  # the share of the α-shift's gap that pays for slower nodes

_log = logging.getLogger("bbbx")


def goes_global(solvers: ModelSolvers) -> bool:
    """Whether the global search applies. It may also serve where the α-shift gives convexity."""
    presolved = solvers.presolved
    is_wanted = solvers.features.global_search and solvers.options.prove is not False
    return is_wanted and not presolved.convex_without_shift and can_lift(presolved.unshifted)


def prefers_relaxation(search: Search) -> bool:
    """Whether the linear relaxation leaves much less of a gap than the α-shift's bound does."""
    shifted = search.tree.bound if search.tree else -math.inf
    _prepare(search)
    bound, cutoff = search.relaxed_bound(), search.incumbents.cutoff
    _log.debug("the α-shift bounds the root by %g, and the linear relaxation by %g", shifted, bound)
    return bound > (shifted + _CLOSED * (cutoff - shifted) if cutoff < math.inf else shifted)


def global_search(search: Search) -> bool:
    """Return whether it hands over to the proof by enumeration."""
    first = search.state.stats.work
    _prepare(search)
    if search.tree is None:
        search.state.pseudo_costs.forget()  # they are those of another relaxation
    tree = search.begin(Mode.SPATIAL, search.best_start)
    root, model = tree.root or search.solvers.relaxation.lifted, search.solvers.original
    lower, upper = search.solvers.postsolve.backward_box(root.lower, root.upper)
    is_infinite = np.isinf(upper - lower)
    search.infinite_ranges = np.flatnonzero(is_infinite & model.evaluator.nonlinear).tolist()
    search.drive(
        lambda: should_enumerate(search, first) or check_budget(search, first), is_long=True
    )
    return not search.is_settled and should_enumerate(search, first)


def _prepare(search: Search) -> None:
    """Lift the problem, unless that has been done, or a global search has been resumed."""
    if not search.solvers.spec.lifted:
        search.lift(search.incumbents.cutoff)
        search.heuristics.before_tree(search.solvers, search.best_start)
