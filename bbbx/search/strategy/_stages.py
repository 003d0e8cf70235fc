"""The schedule of a search: the paper's tree search and, if it is not convex, a global search.

Where that does not apply, more starts and a proof by enumeration take its place.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from bbbx.base._errors import NoDerivative
from bbbx.result._values import StoppedBy
from bbbx.search.method._node_selection import NodeSelector
from bbbx.search.method._tree_search import TreeSearch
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
        if not (search.local_search.applies and search.solvers.original.integer.all()):
            raise
        search.tree, search.stage = None, Stage.DONE
        _keep_looking(search)
    except Stop as stop:
        if stop.reason is not StoppedBy.FINISHED:  # which is a budget's way to end a search
            raise
    search.incumbents.allow_gap()
    if search.incumbents.best and not (search.unbounded or search.is_proved):
        search.is_locally_optimal = is_local_optimum(search)


def _run_stages(search: Search) -> None:
    schedule = GLOBAL_SCHEDULE if goes_global(search.solvers) else LOCAL_SCHEDULE
    if schedule is LOCAL_SCHEDULE and search.stage is Stage.GLOBAL and search.solvers.options.prove:
        search.stage = Stage.PROOF  # it was saved with less effort, after the proof had ended
    for stage, after in pairwise(Stage):
        if search.stage is stage:
            if stage in schedule and not search.is_settled:
                schedule[stage](search)
            search.retire_tree()
            search.stage = after
        search.incumbents.allow_gap()


def _begin(search: Search) -> tuple[TreeSearch, bool]:
    """The paper's tree search, and whether it has been resumed."""
    resumed = search.tree is not None and search.tree.started
    rules = None
    if not resumed:
        search.local_search.run_first()
        rules = before_root(search)
    return search.begin(Mode.INTEGER, search.solvers.spec.start, rules=rules), resumed


def _branch_and_bound(search: Search) -> None:
    _walk(search, *_begin(search), _goes_on_measured)


def _before_global(search: Search) -> None:
    tree, resumed = _begin(search)
    first = search.state.stats.work

    def goes_on(search: Search, tree: TreeSearch) -> bool:
        if is_open := _goes_on(search, tree):
            check_budget(search, tree, search.state.stats.work - first)
        return is_open

    if _yields_to_global(search, tree):
        search.local_tree = tree
        search.local_search.catch_up()
    else:
        _walk(search, tree, resumed, goes_on)


def _walk(
    search: Search, tree: TreeSearch, resumed: bool, goes_on: Callable[[Search, TreeSearch], bool]
) -> None:
    tree = tighten(search, tree, resumed, partial(goes_on, search, tree))
    selector, may_deepen = NodeSelector(tree), True
    while goes_on(search, tree):
        search.observe()
        search.walker(tree)
        search.local_search.catch_up()
        solvers = search.solvers
        if solvers.features.several_paths and (search.incumbents.best or solvers.presolved.convex):
            selector.turn()
        if may_deepen and should_deepen(search):
            may_deepen = False
            deepen(search)


def _yields_to_global(search: Search, tree: TreeSearch) -> bool:
    """Walk briefly, for a first incumbent. Only an α-shift with the better bound goes on."""
    most = search.local_search.first_work + _WORK_BEFORE_GLOBAL
    while _goes_on(search, tree) and search.state.stats.work < most:
        search.observe()
        tree.advance(_STEPS)
    if not (search.solvers.presolved.convex and _goes_on(search, tree)):
        return True
    return prefers_relaxation(search, tree.bound)


def _goes_on(search: Search, tree: TreeSearch) -> bool:
    search.look_for_ray()
    return not (search.is_settled or tree.finished)


def _goes_on_measured(search: Search, tree: TreeSearch) -> bool:
    """The α-shift serves a proof for a non-convex problem, so its effort is measured too."""
    if not _goes_on(search, tree):
        return False
    solvers, nodes = search.solvers, search.state.stats.nodes
    is_measured = solvers.presolved.needs_shift and solvers.features.measured_proof
    if (
        not is_measured
        or solvers.options.prove
        or nodes < PROOF_NODES
        or not search.incumbents.best
    ):
        return True
    return nodes < SHIFTED_NODES * search.share_done or is_enumerable(solvers.presolved)


def _multistart(search: Search) -> None:
    """Look for other local optima, unless the local search has, or a proof will visit them all."""
    solvers, presolved = search.solvers, search.solvers.presolved
    if not solvers.features.multistart or presolved.convex_without_shift:
        return
    if search.local_search.has_settled:
        return
    if solvers.options.prove is False or not is_proof_in_sight(presolved):
        for _ in search.lns.multistart():
            search.observe()
            search.local_search.catch_up()
            search.look_for_ray()
            if search.unbounded:
                return


def _proof(search: Search) -> None:
    """A tree search of a non-convex problem that refuses only with a proof."""
    solvers, presolved, best = search.solvers, search.solvers.presolved, search.incumbents.best
    prove, stats = solvers.options.prove, search.state.stats
    if presolved.convex or prove is False or not (prove or solvers.features.measured_proof):
        return
    if prove is None and presolved.convex_once_fixed is None and best:
        return  # no leaf that holds a point could be closed
    tree = search.begin(Mode.ENUMERATION, search.best_start)
    first, walk = stats.nodes, search.walker if prove else walk_here
    while not tree.finished and (prove or _is_worth_proving(search, tree, stats.nodes - first)):
        search.observe()
        walk(tree)
        search.local_search.catch_up()


def _is_worth_proving(search: Search, tree: TreeSearch, nodes: int) -> bool:
    if has_left_open(search, tree):
        return False
    return nodes < PROOF_NODES or is_proof_in_sight(search.solvers.presolved)


def _global_or_proof(search: Search) -> None:
    """A relaxation must allow for both sides of a jump in doubt, whereas a leaf can settle it."""
    if global_search(search):
        search.retire_tree()
        search.unlift()
        search.stage = Stage.PROOF
        _proof(search)


def _resumed_proof(search: Search) -> None:
    if search.tree is not None:
        _proof(search)


def _keep_looking(search: Search) -> None:
    """No proof will come, so the rest of a time limit goes into looking for better points."""
    local = search.local_search
    if search.state.limits.seconds < math.inf and search.solvers.options.prove is None:
        while local.can_go_on and not search.is_settled:
            local.take_turn()


#: What each stage does, where the global search applies and where it does not.
Schedule = dict[Stage, Callable[[Search], None]]
GLOBAL_SCHEDULE: Schedule = {
    Stage.MAIN: _before_global,
    Stage.PROOF: _resumed_proof,
    Stage.GLOBAL: _global_or_proof,
}
LOCAL_SCHEDULE: Schedule = {
    Stage.MAIN: _branch_and_bound,
    Stage.STARTS: _multistart,
    Stage.PROOF: _proof,
    Stage.GLOBAL: _keep_looking,
}
