"""The course of a search: the paper's sweep and, if it is not convex, a global search.

Where that does not apply, more starts and a proof by enumeration take its place.
"""

from collections.abc import Callable

from bbbx.cuts._strengthen import strengthen
from bbbx.search.method._rotation import Rotation
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.strategy._effort import (
    PROOF_NODES,
    SHIFTED_NODES,
    check_budget,
    is_enumerable,
    is_proof_in_sight,
)
from bbbx.search.strategy._global import global_search, goes_global, prefers_relaxation
from bbbx.search.strategy._search import Search, Stage, walk_here

_STEPS_BEFORE_CUTS = 2  # between two looks at the work done
_ITERATIONS_PER_NODE, _LEAST_SIZE = 3, 100  # the overheads of a node and of an iteration
_WORK_BEFORE_GLOBAL = 30_000_000  # in the units of `Stats.work`
_TOO_FAR_TO_RESTART = 0.5  # the share of the tree that is done


def run(search: Search) -> None:
    """Go on from the present stage to the end, or until a limit raises `Stop`."""
    following = [*(stage for stage, _ in STAGES[1:]), Stage.DONE]
    for (stage, work), after in zip(STAGES, following, strict=True):
        if search.stage is stage:
            if not search.is_settled:
                work(search)
            search.retire_sweep()
            search.stage = after


def _branch_and_bound(search: Search) -> None:
    """The paper's sweep. One that proves not to be short gets cuts, and starts afresh."""
    resumed = search.sweep is not None and search.sweep.started
    sweep = search.begin(Mode.LOCAL, search.tools.job.start)
    if goes_global(search.tools) and _yields_to_global(search, sweep):
        search.local_sweep = sweep
        return
    if search.tools.features.cuts:
        while _goes_on(search, sweep) and not resumed and _work(search) < search.work_before_cuts:
            search.observe()
            sweep.advance(_STEPS_BEFORE_CUTS)
        if _goes_on(search, sweep):
            search.progress.check_limits()
            sweep = _cut(search, sweep, not resumed and search.share_done < _TOO_FAR_TO_RESTART)
    first, rotation = search.progress.stats.work, Rotation(sweep)
    while _goes_on(search, sweep):
        if goes_global(search.tools):
            check_budget(search, sweep, search.progress.stats.work - first)
        search.observe()
        search.walker(sweep)
        if search.tools.features.several_paths and search.incumbents.best:
            rotation.turn()


def _yields_to_global(search: Search, sweep: Sweep) -> bool:
    """Walk briefly, for a first incumbent. Only an α-shift with the better bound goes on."""
    while _goes_on(search, sweep) and search.progress.stats.work < _WORK_BEFORE_GLOBAL:
        search.observe()
        sweep.advance(_STEPS_BEFORE_CUTS)
    if not (search.tools.prepared.convex and _goes_on(search, sweep)):
        return True
    return prefers_relaxation(search, sweep.bound)


def _work(search: Search) -> int:
    model, stats = search.tools.model, search.progress.stats
    iterations = stats.iterations + _ITERATIONS_PER_NODE * stats.nodes
    return iterations * (_LEAST_SIZE + model.size + model.rows)


def _goes_on(search: Search, sweep: Sweep) -> bool:
    search.look_for_ray()
    if search.is_settled or sweep.finished:
        return False
    tools, nodes = search.tools, search.progress.stats.nodes
    # The α-shift serves a proof for a non-convex problem, so its effort is measured too.
    is_measured = (
        tools.prepared.needs_shift and tools.features.measured_proof and not goes_global(tools)
    )
    if not is_measured or tools.options.prove or nodes < PROOF_NODES or not search.incumbents.best:
        return True
    return nodes < SHIFTED_NODES * search.share_done or is_enumerable(tools.prepared)


def _cut(search: Search, sweep: Sweep, restart: bool) -> Sweep:
    """A new tree has an incumbent and pseudo-costs for the choices near its root."""
    job, cutoff, limits = search.tools.job, search.incumbents.cutoff, search.progress.limits
    prepared = strengthen(job.prepared, job.backend.target, cutoff=cutoff, deadline=limits.deadline)
    if prepared.infeasible:
        search.earlier_bound = max(search.earlier_bound, cutoff)
        return sweep
    if prepared is not job.prepared:
        if not restart and not all(level.node.warm is None for level in sweep.path):
            return sweep  # the stored bases would not fit the new rows
        search.adopt(prepared, cutoff)
    return search.restart() if restart else sweep


def _multistart(search: Search) -> None:
    """Look for other local optima, unless a proof will visit them all anyway."""
    tools, prepared = search.tools, search.tools.prepared
    if not tools.features.multistart or (prepared.convex and not prepared.needs_shift):
        return
    if goes_global(tools):
        return
    if tools.options.prove is False or not is_proof_in_sight(prepared):
        for _ in search.heuristics.multistart():
            search.observe()
            search.look_for_ray()
            if search.unbounded:
                return


def _proof(search: Search) -> None:
    """A sweep of a non-convex problem that refuses only with a proof."""
    tools, prepared, best = search.tools, search.tools.prepared, search.incumbents.best
    prove, stats = tools.options.prove, search.progress.stats
    if prepared.convex or prove is False or not (prove or tools.features.measured_proof):
        return
    if goes_global(tools) and search.sweep is None:
        return
    if prove is None and prepared.convex_once_fixed is None and best:
        return  # no leaf that holds a point could be closed
    sweep = search.begin(Mode.PROOF, prepared.extend(best.x) if best else tools.job.start)
    first, walk = stats.nodes, search.walker if prove else walk_here
    while not sweep.finished and (prove or _is_worth_proving(search, sweep, stats.nodes - first)):
        search.observe()
        walk(sweep)


def _is_worth_proving(search: Search, sweep: Sweep, nodes: int) -> bool:
    if sweep.closed.bound < search.incumbents.cutoff and search.tools.options.keep == 1:
        return False  # it has had to leave a node open
    return nodes < PROOF_NODES or is_proof_in_sight(search.tools.prepared)


STAGES: list[tuple[Stage, Callable[[Search], None]]] = [
    (Stage.MAIN, _branch_and_bound),
    (Stage.STARTS, _multistart),
    (Stage.PROOF, _proof),
    (Stage.GLOBAL, global_search),
]
