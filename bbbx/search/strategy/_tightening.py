"""What a tree search gets once it proves not to be short: tangents, then cuts and a restart."""

import math
from collections.abc import Callable

from bbbx.cuts._strengthen import strengthen
from bbbx.outer._outer import approximate
from bbbx.outer._root import strengthen_outer
from bbbx.search.method._branching import BranchingRules
from bbbx.search.strategy._search import Search

_WORK_BEFORE_TANGENTS = 10_000_000  # in the units of `Stats.work`
#: With this many variables and rows, a linear program is the quicker way even to the root.
_LARGE = 200
_TOO_FAR_TO_RESTART = 0.5  # the share of the tree that is done


def before_root(search: Search) -> BranchingRules | None:
    """A large convex problem gets its tangents at once. Return the rules for its first tree.

    That tree is soon given up, so it is not worth a criterion's probes.
    """
    solvers, spec = search.solvers, search.solvers.spec
    if not _is_large(search) or not solvers.presolved.convex_without_shift:
        return None
    _approximate(search)
    criterion, without_probes = spec.criterion, spec.criterion.capabilities.without_probes
    if not (without_probes and solvers.features.cuts):
        return None
    return BranchingRules(criterion._replace(target=without_probes(criterion.target)), spec.ranker)


def tighten(search: Search, resumed: bool, until: Callable[[], bool]) -> None:
    """Walk until each step is due, and take it."""

    def walk_up_to(work: float) -> bool:
        search.drive(
            lambda: until() or resumed or search.work >= min(work, search.work_before_cuts)
        )
        return search.is_open and not until()

    is_open = (resumed or not _is_large(search)) and walk_up_to(_WORK_BEFORE_TANGENTS)
    if is_open and (resumed or search.work >= _WORK_BEFORE_TANGENTS):
        _approximate(search)
    if search.solvers.features.cuts and walk_up_to(math.inf):
        search.state.check_limits()
        _cut(search, not resumed and search.share_done < _TOO_FAR_TO_RESTART)


def _is_large(search: Search) -> bool:
    return search.solvers.model.size + search.solvers.model.rows >= _LARGE


def _approximate(search: Search) -> None:
    solvers, state, root = search.solvers, search.state, search.tree and search.tree.root
    if solvers.features.outer_approximation and solvers.options.outer_approximation:
        start = root.x if root else solvers.spec.start
        if outer := approximate(solvers.presolved, start, state.stats, state.limits.check_time):
            search.adopt(solvers.presolved, math.inf, outer)


def _cut(search: Search, restart: bool) -> None:
    """A new tree has an incumbent and pseudo-costs for the choices near its root."""
    spec, cutoff = search.solvers.spec, search.incumbents.cutoff
    tree, deadline = search.tree, search.state.limits.deadline
    assert tree is not None
    if outer := spec.outer:
        presolved, outer = strengthen_outer(spec.presolved, outer, cutoff, deadline)
    else:
        presolved = strengthen(
            spec.presolved, spec.backend.target, cutoff=cutoff, deadline=deadline
        )
    if presolved.infeasible:
        search.earlier_bound = max(search.earlier_bound, cutoff)
        return
    bases_fit = restart or not tree.has_warm_starts  # stored ones would lack the new rows
    if outer or (presolved is not spec.presolved and bases_fit):
        search.adopt(presolved, cutoff, outer)
    if restart:
        search.restart()
    else:
        tree.use(tree.solvers)  # with the user's rules, if it began with quicker ones
