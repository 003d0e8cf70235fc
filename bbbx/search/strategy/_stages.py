"""The course of a search: the paper's sweep and, if it is not convex, a global search.

Where that does not apply, more starts and a proof by enumeration take its place.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from bbbx.base._errors import NoDerivative
from bbbx.result._values import StoppedBy
from bbbx.search.method._rotation import Rotation
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._limits import Stop
from bbbx.search.strategy._deepening import deepen, should_deepen
from bbbx.search.strategy._effort import (
    PROOF_NODES,
    SHIFTED_NODES,
    check_budget,
    has_left_open,
    is_enumerable,
    is_proof_in_sight,
)
from bbbx.search.strategy._global import global_search, goes_global, prefers_relaxation
from bbbx.search.strategy._local_optimum import is_local_optimum
from bbbx.search.strategy._search import Search, Stage, walk_here
from bbbx.search.strategy._tightening import before_root, tighten

_STEPS = 2  # between two looks at the work done
_WORK_BEFORE_GLOBAL = 30_000_000  # in the units of `Stats.work`


def run(search: Search) -> None:
    """Go on from the present stage to the end, or until a limit raises `Stop`."""
    try:
        _run_stages(search)
    except NoDerivative:  # a black box of integer variables still has the local search
        if not (search.local_search.applies and search.tools.original.integer.all()):
            raise
        search.sweep, search.stage = None, Stage.DONE
        _keep_looking(search)
    except Stop as stop:
        if stop.reason is not StoppedBy.FINISHED:  # which is a budget's way to end a search
            raise
    search.incumbents.allow_gap()
    if search.incumbents.best and not (search.unbounded or search.is_proved):
        search.is_locally_optimal = is_local_optimum(search)


def _run_stages(search: Search) -> None:
    course = GLOBAL_COURSE if goes_global(search.tools) else LOCAL_COURSE
    if course is LOCAL_COURSE and search.stage is Stage.GLOBAL and search.tools.options.prove:
        search.stage = Stage.PROOF  # it was saved with less effort, after the proof had ended
    for stage, after in pairwise(Stage):
        if search.stage is stage:
            if stage in course and not search.is_settled:
                course[stage](search)
            search.retire_sweep()
            search.stage = after
        search.incumbents.allow_gap()


def _begin(search: Search) -> tuple[Sweep, bool]:
    """The paper's sweep, and whether it has been resumed."""
    resumed = search.sweep is not None and search.sweep.started
    rules = None
    if not resumed:
        search.local_search.run_first()
        rules = before_root(search)
    return search.begin(Mode.LOCAL, search.tools.job.start, rules=rules), resumed


def _branch_and_bound(search: Search) -> None:
    _walk(search, *_begin(search), _goes_on_measured)


def _before_global(search: Search) -> None:
    sweep, resumed = _begin(search)
    first = search.progress.stats.work

    def goes_on(search: Search, sweep: Sweep) -> bool:
        if is_open := _goes_on(search, sweep):
            check_budget(search, sweep, search.progress.stats.work - first)
        return is_open

    if _yields_to_global(search, sweep):
        search.local_sweep = sweep
        search.local_search.catch_up()
    else:
        _walk(search, sweep, resumed, goes_on)


def _walk(
    search: Search, sweep: Sweep, resumed: bool, goes_on: Callable[[Search, Sweep], bool]
) -> None:
    sweep = tighten(search, sweep, resumed, partial(goes_on, search, sweep))
    rotation, may_deepen = Rotation(sweep), True
    while goes_on(search, sweep):
        search.observe()
        search.walker(sweep)
        search.local_search.catch_up()
        tools = search.tools
        if tools.features.several_paths and (search.incumbents.best or tools.prepared.convex):
            rotation.turn()
        if may_deepen and should_deepen(search):
            may_deepen = False
            deepen(search)


def _yields_to_global(search: Search, sweep: Sweep) -> bool:
    """Walk briefly, for a first incumbent. Only an α-shift with the better bound goes on."""
    most = search.local_search.first_work + _WORK_BEFORE_GLOBAL
    while _goes_on(search, sweep) and search.progress.stats.work < most:
        search.observe()
        sweep.advance(_STEPS)
    if not (search.tools.prepared.convex and _goes_on(search, sweep)):
        return True
    return prefers_relaxation(search, sweep.bound)


def _goes_on(search: Search, sweep: Sweep) -> bool:
    search.look_for_ray()
    return not (search.is_settled or sweep.finished)


def _goes_on_measured(search: Search, sweep: Sweep) -> bool:
    """The α-shift serves a proof for a non-convex problem, so its effort is measured too."""
    if not _goes_on(search, sweep):
        return False
    tools, nodes = search.tools, search.progress.stats.nodes
    is_measured = tools.prepared.needs_shift and tools.features.measured_proof
    if not is_measured or tools.options.prove or nodes < PROOF_NODES or not search.incumbents.best:
        return True
    return nodes < SHIFTED_NODES * search.share_done or is_enumerable(tools.prepared)


def _multistart(search: Search) -> None:
    """Look for other local optima, unless the local search has, or a proof will visit them all."""
    tools, prepared = search.tools, search.tools.prepared
    if not tools.features.multistart or prepared.convex_without_shift:
        return
    if search.local_search.has_settled:
        return
    if tools.options.prove is False or not is_proof_in_sight(prepared):
        for _ in search.heuristics.multistart():
            search.observe()
            search.local_search.catch_up()
            search.look_for_ray()
            if search.unbounded:
                return


def _proof(search: Search) -> None:
    """A sweep of a non-convex problem that refuses only with a proof."""
    tools, prepared, best = search.tools, search.tools.prepared, search.incumbents.best
    prove, stats = tools.options.prove, search.progress.stats
    if prepared.convex or prove is False or not (prove or tools.features.measured_proof):
        return
    if prove is None and prepared.convex_once_fixed is None and best:
        return  # no leaf that holds a point could be closed
    sweep = search.begin(Mode.PROOF, search.best_start)
    first, walk = stats.nodes, search.walker if prove else walk_here
    while not sweep.finished and (prove or _is_worth_proving(search, sweep, stats.nodes - first)):
        search.observe()
        walk(sweep)
        search.local_search.catch_up()


def _is_worth_proving(search: Search, sweep: Sweep, nodes: int) -> bool:
    if has_left_open(search, sweep):
        return False
    return nodes < PROOF_NODES or is_proof_in_sight(search.tools.prepared)


def _global_or_proof(search: Search) -> None:
    """A relaxation must allow for both sides of a jump in doubt, whereas a leaf can settle it."""
    if global_search(search):
        search.retire_sweep()
        search.unlift()
        search.stage = Stage.PROOF
        _proof(search)


def _resumed_proof(search: Search) -> None:
    if search.sweep is not None:
        _proof(search)


def _keep_looking(search: Search) -> None:
    """No proof will come, so the rest of a time limit goes into looking for better points."""
    local = search.local_search
    if search.progress.limits.seconds < math.inf and search.tools.options.prove is None:
        while local.can_go_on and not search.is_settled:
            local.take_turn()


#: What each stage does, where the global search applies and where it does not.
Course = dict[Stage, Callable[[Search], None]]
GLOBAL_COURSE: Course = {
    Stage.MAIN: _before_global,
    Stage.PROOF: _resumed_proof,
    Stage.GLOBAL: _global_or_proof,
}
LOCAL_COURSE: Course = {
    Stage.MAIN: _branch_and_bound,
    Stage.STARTS: _multistart,
    Stage.PROOF: _proof,
    Stage.GLOBAL: _keep_looking,
}
