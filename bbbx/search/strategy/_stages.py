"""The schedule of a search: the paper's tree search and, if it is not convex, a global search.

Where that does not apply, more starts and a proof by enumeration take its place.
"""

import math
from collections.abc import Callable
from itertools import pairwise

from bbbx.base._errors import NoDerivative
from bbbx.result._values import StoppedBy
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._limits import Stop
from bbbx.search.strategy._deepening import deepen, should_deepen
from bbbx.search.strategy._effort import (
    check_budget,
    is_proof_in_sight,
    is_shift_in_vain,
    is_worth_proving,
)
from bbbx.search.strategy._global import global_search, goes_global, prefers_relaxation
from bbbx.search.strategy._local_optimum import is_local_optimum
from bbbx.search.strategy._search import Search, Stage
from bbbx.search.strategy._tightening import before_root, tighten

_WORK_BEFORE_GLOBAL = 30_000_000  # in the units of `Stats.work`
_STARTS = 12  # fruitless fresh starts, after which a non-convex search ends
_TURNS_PER_START = 3


def run(search: Search) -> None:
    """Go on from the present stage to the end, or until a limit raises `Stop`."""
    try:
        _run_stages(search)
    except NoDerivative:  # a black box of integer variables still has the tabu search
        solvers = search.solvers
        has_tabu = solvers.features.local_search and solvers.original.integer.all()
        if solvers.presolved.convex or not has_tabu:
            raise
        search.tree, search.stage = None, Stage.DONE
        _improve(search)
    except Stop as stop:
        if stop.reason is not StoppedBy.FINISHED:  # which is a budget's way to end a search
            raise
    search.incumbents.allow_gap()
    if search.incumbents.best and not (search.unbounded or search.is_proved):
        search.is_locally_optimal = is_local_optimum(search)


def _run_stages(search: Search) -> None:
    schedule = GLOBAL_SCHEDULE if goes_global(search.solvers) else LOCAL_SCHEDULE
    is_past_proof = search.stage in (Stage.GLOBAL, Stage.IMPROVE)
    if schedule is LOCAL_SCHEDULE and is_past_proof and search.solvers.options.prove:
        search.stage = Stage.PROOF  # it was saved with less effort
    for stage, after in pairwise(Stage):
        if search.stage is stage:
            if stage in schedule and not search.is_settled:
                schedule[stage](search)
            search.retire_tree()
            search.stage = after
        search.incumbents.allow_gap()


def _begin(search: Search) -> bool:
    """Start the paper's tree search. Return whether it has been resumed instead."""
    if search.tree is not None and search.tree.started:
        return True
    search.heuristics.before_tree(search.solvers, search.solvers.spec.start)
    search.begin(Mode.INTEGER, search.solvers.spec.start, rules=before_root(search))
    return False


def _branch_and_bound(search: Search) -> None:
    _walk(search, _begin(search), lambda: is_shift_in_vain(search))


def _before_global(search: Search) -> None:
    """Walk briefly, for a first incumbent. Only an α-shift with the better bound goes on."""
    resumed, first = _begin(search), search.state.stats.work
    search.drive(lambda: search.work >= _WORK_BEFORE_GLOBAL)
    if search.solvers.presolved.convex and search.is_open and not prefers_relaxation(search):
        _walk(search, resumed, lambda: check_budget(search, first))


def _walk(search: Search, resumed: bool, until: Callable[[], bool]) -> None:
    tighten(search, resumed, until)
    search.drive(lambda: until() or should_deepen(search), is_long=True)
    if search.is_open and not until():
        deepen(search)
        search.drive(until, is_long=True)


def _multistart(search: Search) -> None:
    """Look for other local optima, unless the tabu search has, or a proof will visit them all."""
    solvers, presolved, incumbents = search.solvers, search.solvers.presolved, search.incumbents
    if not solvers.features.multistart or presolved.convex_without_shift:
        return
    is_in_sight = solvers.options.prove is not False and is_proof_in_sight(presolved)
    if is_in_sight or search.heuristics.has_settled:
        return
    misses, has_integers = 0, len(solvers.integers.free(presolved.lower, presolved.upper)) > 0
    while misses < _STARTS and not search.unbounded:
        before = incumbents.cutoff
        search.heuristics.from_random_start(solvers, _TURNS_PER_START * has_integers)
        search.look_for_ray()
        misses = 0 if is_success(before, incumbents.cutoff) else misses + 1


def _proof(search: Search) -> None:
    """A tree search of a non-convex problem that refuses only with a proof."""
    solvers, presolved, best = search.solvers, search.solvers.presolved, search.incumbents.best
    prove = solvers.options.prove
    if presolved.convex or prove is False or not (prove or solvers.features.measured_proof):
        return
    if prove is None and presolved.convex_once_fixed is None and best:
        return  # no leaf that holds a point could be closed
    search.begin(Mode.ENUMERATION, search.best_start)
    first = search.state.stats.nodes
    search.drive(lambda: not (prove or is_worth_proving(search, first)), is_long=bool(prove))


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


def _improve(search: Search) -> None:
    """No proof will come, so the rest of a time limit goes into looking for better points.

    A convex tree search has left open only what its tolerances could not decide.
    """
    solvers, has_limit = search.solvers, search.state.limits.seconds < math.inf
    goes_on = has_limit and solvers.options.prove is None and not solvers.presolved.convex
    while goes_on and not search.is_settled:
        goes_on = search.heuristics.after_tree()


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
    Stage.IMPROVE: _improve,
}
