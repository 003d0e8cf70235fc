"""The list of the primal heuristics, and the moments at which the scheduler is asked for one.

The local solves within a node of the global search are in `nodes/_local_solves.py`.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.relaxation._lift import can_lift, lift
from bbbx.search.local._iterated import IteratedSearch, beats_nodes
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._path import TreeNode
from bbbx.search.state._scheduler import Budget, Heuristic, Timing
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._annealing import Annealer, annealer_for
from bbbx.search.strategy._lns import LNS
from bbbx.search.strategy._neighbourhoods import Narrowing, gins, rens, rins

#: The work of a search that ends too soon to need any help, and to repay a tabu search.
_DELAY, _TABU_DELAY = 15_000_000, 300_000_000
_TURN = 200_000  # the work of a turn, beside what it counts itself
_LEADING = 4.0  # times the usual share, beside a tree search that can do little for the bound
#: The work after which a global search is long, and the least share of the heuristics from then on.
_LONG, _LATE_SHARE = 2_000_000_000, 0.2
#: The work after which it may count as stuck, and the shares of its gap and of its tree.
_STUCK, _NOTHING, _LITTLE = 800_000_000, 0.01, 0.25
_LONG_SHOT = 0.1  # the weight of a heuristic that ignores a relaxation which is a good guide
#: The weights of those whose steps are far cheaper than a node, and with no global search to come.
_CHEAP_STEPS, _ONLY_HOPE = 4.0, 10.0


class PrimalHeuristics:
    """What a heuristic goes by, and what it keeps from one turn to the next."""

    def __init__(
        self, state: SearchState, solvers: ModelSolvers, observe: Callable[[], None]
    ) -> None:
        self.state, self._observe, self._first_solvers = state, observe, solvers
        #: The present model, a point in its variables, and the warm state of that point if any.
        self.solvers, self.x = solvers, solvers.spec.start
        self.warm: object = None
        self.lns = LNS(state, solvers)
        #: Whether a first tabu search has done all that fresh starts could.
        self.has_settled = False
        self._all = list(HEURISTICS) if solvers.features.heuristics else []
        #: Those that run once, and have not yet.
        self._before_tree, self._at_root = map(self._with, (Timing.BEFORE_TREE, Timing.AT_ROOT))
        self._tree: TreeSearch | None = None
        self._first_work, self._root_bound = 0, -math.inf

    @cached_property
    def tabu(self) -> IteratedSearch:
        return IteratedSearch(self.state, self._first_solvers, self._observe)

    @cached_property
    def annealer(self) -> Annealer | None:
        presolved, lifted = self.solvers.presolved, self.solvers.spec.lifted
        if lifted is None and (~presolved.model.integer).sum() <= 1 and self.can_lift:
            with contextlib.suppress(OutOfTime):
                box = presolved.lower, presolved.upper
                lifted = lift(presolved.unshifted, *box, self.state.limits.deadline)
        return annealer_for(lifted) if lifted else None

    @cached_property
    def can_lift(self) -> bool:
        return can_lift(self._first_solvers.presolved.unshifted)

    def before_tree(self, solvers: ModelSolvers, start: Floats) -> None:
        self.solvers, self.x, self.warm = solvers, start, None
        while heuristic := self._take_turn(self._before_tree):
            self._before_tree.remove(heuristic)

    def between_nodes(self, tree: TreeSearch) -> None:
        """Take the turns that a tree search has earned since the last call."""
        stats, incumbents = self.state.stats, self.state.incumbents
        scheduler, is_convex = self.state.scheduler, tree.solvers.presolved.convex_without_shift
        budget = scheduler.between_convex_nodes if is_convex else scheduler.between_nodes
        work = stats.work - scheduler.work - tree.work_of_workers
        if tree is not self._tree:
            self._tree, self._at_root = tree, self._with(Timing.AT_ROOT)
            self._first_work, self._root_bound, budget.seen = stats.work, tree.bound, work
        is_alone = not (tree.solvers.presolved.convex or self.can_lift)
        budget.earn(work, incumbents.cutoff, _LEADING if is_alone else 1.0, self._least_share(tree))
        if stats.work < _DELAY or (budget.credit <= 0.0 and incumbents.best):
            return
        if self._go_by(tree.root, tree) and (heuristic := self._take_turn(self._at_root, budget)):
            self._at_root.remove(heuristic)  # even on credit, while there is no point
            return
        while budget.credit > 0.0 and tree.bound < incumbents.cutoff:
            heuristics = self._with(Timing.BETWEEN_NODES)
            if not (self._go_by(tree.latest, tree) and self._take_turn(heuristics, budget)):
                return

    def from_random_start(self, solvers: ModelSolvers, turns: int) -> None:
        """A fresh start, and then some turns of the others, with no tree to guide them."""
        box = solvers.presolved.lower, solvers.presolved.upper
        self.solvers, self.warm = solvers, None
        for turn in range(1 + turns):
            self.x = solvers.solver.random_start(*box, solvers.spec.start)
            self._take_turn(self._with(Timing.BETWEEN_NODES) if turn else [_FRESH_START])

    def after_tree(self) -> bool:
        """Take one turn, if any heuristic still applies."""
        return self._take_turn(self._with(Timing.AFTER_TREE)) is not None

    def _with(self, timing: Timing) -> list[Heuristic["PrimalHeuristics"]]:
        return [heuristic for heuristic in self._all if timing in heuristic.timing]

    def _go_by(self, node: TreeNode | None, tree: TreeSearch) -> bool:
        """A heuristic's tree search is of integer variables, and can use no other's warm state."""
        if node:
            self.solvers, self.x = tree.solvers, node.x[: tree.solvers.model.size]
            self.warm = node.warm if tree.mode is Mode.INTEGER else None
        return node is not None

    def _take_turn(
        self, heuristics: list[Heuristic["PrimalHeuristics"]], budget: Budget | None = None
    ) -> Heuristic["PrimalHeuristics"] | None:
        state = self.state
        if heuristic := state.scheduler.choose(heuristics, self, state.stats.work):
            self._observe()
            with state.scheduler.turn(heuristic.name, budget, state.stats, state.incumbents):
                state.stats.work += _TURN
                heuristic.run(self)
        return heuristic

    def _least_share(self, tree: TreeSearch) -> float:
        """More beside a long global search, and most if that has closed next to nothing."""
        work = self.state.stats.work - self._first_work
        if tree.mode is not Mode.SPATIAL or work < _STUCK:
            return 0.0
        gap = self.state.incumbents.cutoff - self._root_bound
        is_stuck = tree.bound - self._root_bound < _NOTHING * gap < math.inf
        if is_stuck and tree.share_done < _LITTLE and tree.solvers.original.integer.any():
            return _LEADING
        return _LATE_SHARE if work > _LONG else 0.0


def _lns(
    narrow: Narrowing | None, criterion: str | None = None
) -> Callable[[PrimalHeuristics], None]:
    """Without a criterion, the pseudo-costs choose."""
    return lambda at: at.lns.search(at.solvers, at.x, at.warm, narrow, criterion)


def _has_integers(at: PrimalHeuristics) -> bool:
    presolved = at.solvers.presolved
    return len(at.solvers.integers.free(presolved.lower, presolved.upper)) > 0


def _lacks_point(at: PrimalHeuristics) -> bool:
    return at.state.incumbents.best is None and _has_integers(at)


def _has_point(at: PrimalHeuristics) -> bool:
    return at.state.incumbents.best is not None and _has_integers(at)


def _may_dive(at: PrimalHeuristics) -> bool:
    """A search that has its first points does not gain from another dive at a new root."""
    is_first = not at.state.scheduler.records["fractional diving"].calls
    return _lacks_point(at) or (is_first and _has_integers(at))


def _start_afresh(at: PrimalHeuristics) -> None:
    """A dive from a random point. Where the box is very wide, that is near the best point."""
    presolved, best = at.solvers.presolved, at.state.incumbents.best
    centre = presolved.postsolve.forward(best.x) if best else at.x
    start = at.solvers.solver.random_start(presolved.lower, presolved.upper, centre)
    at.lns.search(at.solvers, start, None, None)


def _unguided(at: PrimalHeuristics) -> float:
    return _LONG_SHOT if at.solvers.presolved.convex_without_shift else 1.0


def _anneal(at: PrimalHeuristics) -> None:
    if at.annealer:
        point, work = at.annealer.run(at.x)
        at.state.stats.work += work
        if point is not None:
            at.state.incumbents.offer(point)


def _annealing_weight(at: PrimalHeuristics) -> float:
    """Without the global search, its first turn must lift the problem."""
    if at.solvers.spec.lifted or at.state.scheduler.records["annealing"].calls:
        return _CHEAP_STEPS * _unguided(at) if at.annealer else 0.0
    return _LONG_SHOT


def _may_anneal_first(at: PrimalHeuristics) -> bool:
    """The root of the global search gains most from a good cutoff."""
    return bool(at.solvers.spec.lifted and at.annealer)


def _has_tabu(at: PrimalHeuristics) -> bool:
    return at.solvers.features.local_search and bool(at.solvers.original.integer.any())


def _tabu_weight(at: PrimalHeuristics) -> float:
    if not _has_tabu(at) or at.tabu.is_exhausted:
        return 0.0
    if at.solvers.presolved.convex:
        return _LONG_SHOT
    return _CHEAP_STEPS if at.can_lift else _ONLY_HOPE


def _tabu_leads(at: PrimalHeuristics) -> bool:
    """Before a tree search that is no proof, if its nodes are dear or blind to jumps."""
    return _has_tabu(at) and not at.solvers.presolved.convex and beats_nodes(at.solvers.original)


def _settle(at: PrimalHeuristics) -> None:
    at.has_settled = at.tabu.settle()


_BEFORE, _ROOT = Timing.BEFORE_TREE, Timing.AT_ROOT
_BETWEEN, _AFTER = Timing.BETWEEN_NODES, Timing.AFTER_TREE
_FRESH_START = Heuristic("multistart", _BETWEEN, _start_afresh, _unguided)
#: Entries of one name share a record. Of those that have done equally well, the first goes first.
HEURISTICS: list[Heuristic[PrimalHeuristics]] = [
    Heuristic("fractional diving", _ROOT, _lns(None, "nearest-integer"), _may_dive),
    Heuristic("RENS", _ROOT, _lns(rens), _has_integers),
    Heuristic("diving", _BETWEEN, _lns(None), _lacks_point),
    Heuristic("GINS", _BETWEEN, _lns(gins), lambda at: 2.0 * _has_point(at)),
    Heuristic("RINS", _BETWEEN, _lns(rins), _has_point),
    _FRESH_START,
    Heuristic("annealing", _BEFORE, _anneal, _may_anneal_first),
    Heuristic("annealing", _BETWEEN, _anneal, _annealing_weight),
    Heuristic("first tabu search", _BEFORE, _settle, _tabu_leads),
    Heuristic("tabu search", _BETWEEN, lambda at: at.tabu.descend(), _tabu_weight, _TABU_DELAY),
    Heuristic("tabu search", _AFTER, lambda at: at.tabu.descend(), _tabu_weight),
]
