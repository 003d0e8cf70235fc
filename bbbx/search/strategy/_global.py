"""The global search: a sweep that splits ranges, with heuristics beside it."""

import logging
import math

import numpy as np

from bbbx.relaxation._lift import can_lift
from bbbx.relaxation._relaxation import ROOT
from bbbx.search.method._rotation import Rotation
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._tools import Tools
from bbbx.search.strategy._companions import Companions
from bbbx.search.strategy._effort import check_budget, should_enumerate
from bbbx.search.strategy._search import Search

_CLOSED = 0.25  # the share of the α-shift's gap that pays for slower nodes
#: The work after which a sweep may count as stuck, and the shares of its gap and of its tree.
_STUCK, _NOTHING, _LITTLE = 800_000_000, 0.01, 0.25

_log = logging.getLogger("bbbx")


def goes_global(tools: Tools) -> bool:
    """Whether the global search applies. It may also serve where the α-shift gives convexity."""
    prepared = tools.prepared
    is_wanted = tools.features.global_search and tools.options.prove is not False
    return is_wanted and not prepared.convex_without_shift and can_lift(prepared.unshifted)


def prefers_relaxation(search: Search, shifted: float) -> bool:
    """Whether the linear relaxation leaves much less of a gap than the α-shift's bound does."""
    _prepare(search)
    relaxation, cutoff = search.tools.relaxation, search.incumbents.cutoff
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
    stats, first, companions = search.progress.stats, search.progress.stats.work, _prepare(search)
    sweep = _begin(search)
    rotation, root_bound = Rotation(sweep), sweep.bound
    while not (search.is_settled or should_enumerate(search, sweep, stats.work - first)):
        if sweep.finished:
            return False
        check_budget(search, sweep, stats.work - first)
        search.observe()
        before = stats.work - sweep.work_of_workers
        search.walker(sweep)
        if recent := next((path[-1].node for path in sweep.paths if path), None):
            companions.catch_up(stats.work - sweep.work_of_workers - before, recent.x)
        search.local_search.catch_up(stats.work - first > _STUCK and _is_stuck(search, root_bound))
        rotation.turn()
        search.look_for_ray()
    return not search.is_settled


def _is_stuck(search: Search, root_bound: float) -> bool:
    """Whether the sweep has closed next to nothing of the root's gap, or of its tree."""
    gap = search.incumbents.cutoff - root_bound
    if not (search.local_search.applies and search.sweep and gap < math.inf):
        return False
    return search.sweep.bound - root_bound < _NOTHING * gap and search.share_done < _LITTLE


def _prepare(search: Search) -> Companions:
    """Lift the problem, and anneal at once if possible: the root gains most from a good cutoff."""
    if search.companions is None:
        search.lift(search.incumbents.cutoff)
        search.companions = Companions(
            search.progress, search.tools, search.heuristics, search.local_sweep
        )
        if search.sweep is None or search.sweep.mode is not Mode.GLOBAL:
            search.companions.anneal(search.best_start)
    return search.companions


def _begin(search: Search) -> Sweep:
    if search.sweep is None:
        search.progress.pseudo_costs.forget()  # they are those of another relaxation
    sweep = search.begin(Mode.GLOBAL, search.best_start, search.root_warm)
    root = next((path[0].node for path in sweep.paths if path), search.tools.relaxation.lifted)
    model = search.tools.original
    is_infinite = np.isinf(root.upper - root.lower)[: model.size]
    search.infinite_ranges = np.flatnonzero(is_infinite & model.evaluator.nonlinear).tolist()
    return sweep
