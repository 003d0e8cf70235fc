"""What a sweep gets once it proves not to be short: tangents, then cuts and a restart."""

import math
from collections.abc import Callable

from bbbx.cuts._strengthen import strengthen, strengthen_outer
from bbbx.outer._outer import approximate
from bbbx.plugins._registry import is_built_in
from bbbx.search.method._branching import Rules
from bbbx.search.method._sweep import Sweep
from bbbx.search.strategy._heuristics import quick_rules
from bbbx.search.strategy._search import Search

_STEPS, _COMPILED_STEPS = 2, 40  # between two looks at the work done
_WORK_BEFORE_TANGENTS = 10_000_000  # in the units of `Stats.work`
#: With this many variables and rows, a linear program is the quicker way even to the root.
_LARGE = 200
_TOO_FAR_TO_RESTART = 0.5  # the share of the tree that is done


def before_root(search: Search) -> Rules | None:
    """A large convex problem gets its tangents at once. Return the rules for its first tree.

    That tree is soon given up, so it is not worth the default criterion's probes.
    """
    tools, job = search.tools, search.tools.job
    if not _is_large(search) or not tools.prepared.convex_without_shift:
        return None
    _approximate(search)
    is_default = is_built_in("criterion", "reliability", job.criterion) and tools.features.cuts
    return quick_rules(None)._replace(ranker=job.ranker) if is_default else None


def tighten(search: Search, sweep: Sweep, resumed: bool, goes_on: Callable[[], bool]) -> Sweep:
    """Walk until each step is due, and take it. Return the sweep that is to go on."""

    def walk_up_to(work: float) -> bool:
        while goes_on() and not resumed and _work(search) < min(work, search.work_before_cuts):
            search.observe()
            sweep.advance(_COMPILED_STEPS if sweep.is_compiled else _STEPS)
            search.local_search.catch_up()
        return goes_on()

    is_open = (resumed or not _is_large(search)) and walk_up_to(_WORK_BEFORE_TANGENTS)
    if is_open and (resumed or _work(search) >= _WORK_BEFORE_TANGENTS):
        _approximate(search)
    if search.tools.features.cuts and walk_up_to(math.inf):
        search.progress.check_limits()
        sweep = _cut(search, sweep, not resumed and search.share_done < _TOO_FAR_TO_RESTART)
        sweep.use(sweep.tools)
    return sweep


def _is_large(search: Search) -> bool:
    return search.tools.model.size + search.tools.model.rows >= _LARGE


def _work(search: Search) -> int:
    return search.progress.stats.work - search.local_search.first_work


def _approximate(search: Search) -> None:
    """Tangents go with GRG only. Whoever names another backend wants it to answer the nodes."""
    tools, progress, path = search.tools, search.progress, search.sweep and search.sweep.path
    if tools.features.outer_approximation and tools.has_grg:
        start = path[0].node.x if path else tools.job.start
        if outer := approximate(tools.prepared, start, progress.stats, progress.limits.check_time):
            search.adopt(tools.prepared, math.inf, outer)


def _cut(search: Search, sweep: Sweep, restart: bool) -> Sweep:
    """A new tree has an incumbent and pseudo-costs for the choices near its root."""
    job, cutoff = search.tools.job, search.incumbents.cutoff
    deadline = search.progress.limits.deadline
    if outer := job.outer:
        prepared, outer = strengthen_outer(job.prepared, outer, cutoff, deadline)
    else:
        prepared = strengthen(job.prepared, job.backend.target, cutoff=cutoff, deadline=deadline)
    if prepared.infeasible:
        search.earlier_bound = max(search.earlier_bound, cutoff)
        return sweep
    if outer or prepared is not job.prepared:
        if not (outer or restart or all(level.node.warm is None for level in sweep.path)):
            return sweep  # the stored bases would not fit the new rows
        search.adopt(prepared, cutoff, outer)
    return search.restart() if restart else sweep
