"""One depth-first walk of the arborescence: the rules of §I.4, and of §I.8.

Rule 0     Examine the root.
Rule 1     When all its descendants are refused, the exploration ends.
Rule 2     Under an accepted node, examine the first node of a wing,
Rule 3     and when that is refused or exhausted, the next one.
Rule 3bis  Refuse the rest of a wing, unsolved, if its bound reaches the cutoff (§I.7.A).
Rule 4     A wing ends at its variable's bound.
Rule 5     When both wings are refused, go up a level.
Rule 6     A terminal node is refused, and its solution may become the incumbent.

`_rules.py` moves along the path. This module has each node evaluated and separated.
"""

import math
from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.compiled._decorators import unchecked
from bbbx.plugins._protocols import SOLVED
from bbbx.result._visits import INTERVAL, Reason
from bbbx.search.bounds._certificate import Plane
from bbbx.search.method import _rules
from bbbx.search.method._branching import BranchingRules, IntegerBrancher
from bbbx.search.method._rules import BOX, END, NODE, STALE
from bbbx.search.method._spatial_branching import SpatialBrancher
from bbbx.search.method._visit_log import VisitLog
from bbbx.search.method._walk import walk_for
from bbbx.search.nodes._bounders import BOUNDERS, Mode
from bbbx.search.nodes._node_result import NodeResult, Separation, unsolved
from bbbx.search.state._path import ALL_STALE, Path, TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_WING_REASONS = {
    _rules.BY_BOUND: Reason.WITHOUT_SOLVING,
    _rules.BY_INTERVALS: Reason.INTERVAL,
    _rules.STALLED: Reason.ABANDONED,
}


class TreeSearch:
    """A node leaves the path only once it is dealt with, so that is whole after any exception."""

    def __init__(
        self,
        state: SearchState,
        solvers: ModelSolvers,
        mode: Mode,
        log: VisitLog | None = None,
        rules: BranchingRules | None = None,
    ) -> None:
        """`rules` replace the spec's own criterion and ranker."""
        self.state, self.mode, self._log = state, mode, log
        self._on_step: Callable[[TreeSearch, Reason | None], None] | None = None
        self.path = Path(np.empty(0), np.empty(0))
        #: More paths of this tree search: those that nobody walks yet, and those that workers hold.
        self.waiting: list[Path] = []
        self.assigned: dict[object, Path] = {}
        #: Their part of `Stats.work`. It earns the caller's heuristics no turns.
        self.work_of_workers = 0
        self.started = False
        self._closed = np.array([math.inf])
        self._refuse_kernel = unchecked(_rules.refuse)
        self._accept_kernel = unchecked(_rules.accept)
        self._narrow_kernel = unchecked(_rules.narrow_accepted)
        self.use(solvers, rules)

    def use(self, solvers: ModelSolvers, rules: BranchingRules | None = None) -> None:
        """Go on with the solvers for a tighter model in the same variables, or with other rules."""
        # A bound method is quicker to call than its object.
        self.solvers, self._bounder = solvers, BOUNDERS[self.mode](self.state, solvers).__call__
        costs, reports = self.state.pseudo_costs, bool(self._log or self._on_step)
        walk = self._walk = walk_for(solvers, self.mode, costs, self._closed, reports)
        #: The node that is being examined. Its box is that of the walk.
        self._node = TreeNode(walk.lower, walk.upper, walk.lower)
        self._no_plane = Plane(-math.inf, np.full(len(walk.slope), math.nan), False, 0.0, 0.0)
        rules = self._rules = rules or BranchingRules(solvers.spec.criterion, solvers.spec.ranker)
        brancher = SpatialBrancher if self.mode is Mode.SPATIAL else IntegerBrancher
        self._brancher = brancher(self.state, solvers, rules, walk, self._node)

    def watch(self, on_step: "Callable[[TreeSearch, Reason | None], None]") -> None:
        """Call a function after each step, with the reason if that was a refusal."""
        self._on_step = on_step
        self.use(self.solvers, self._rules)

    @property
    def paths(self) -> list[Path]:
        """Together they hold every node not yet visited."""
        return [self.path, *self.waiting, *self.assigned.values()]

    @property
    def bound(self) -> float:
        """What is proved about every point that is not an incumbent."""
        return min(self.closed_bound, *(p.bound for p in self.paths)) if self.started else -math.inf

    @property
    def closed_bound(self) -> float:
        """All that is kept of the nodes that have been refused or given up: their least bound."""
        return self._closed.item()

    def give_up(self, bound: float) -> None:
        """Note the bound of nodes that have been dropped elsewhere."""
        self._closed[0] = min(self.closed_bound, bound)

    @property
    def finished(self) -> bool:
        return self.started and not (self.path or self.waiting or self.assigned)

    @property
    def depth(self) -> int:
        return len(self.path)

    @property
    def share_done(self) -> float:
        """An estimate."""
        return max(0.0, 1.0 - sum(path.share_left for path in self.paths))

    @property
    def root(self) -> TreeNode | None:
        return next((path.node(0) for path in self.paths if path), None)

    @property
    def latest(self) -> TreeNode | None:
        """An accepted node that is still open, the latest if possible."""
        return next((path.node(len(path) - 1) for path in self.paths if path), None)

    @property
    def has_warm_starts(self) -> bool:
        return any(start and start[1] is not None for start in self.path.starts[: self.depth])

    def root_box(self) -> tuple[Floats, Floats]:
        """The tightest box that presolve found or, without propagation, the model's own."""
        solvers = self.solvers
        if self.mode is Mode.SPATIAL:
            return solvers.relaxation.lifted.lower, solvers.relaxation.lifted.upper
        box = solvers.presolved if self._walk.propagates else solvers.model
        return box.lower, box.upper

    def adopt(self, solvers: ModelSolvers, cutoff: float) -> None:
        """Go on with a tighter model, which has lost only points above the cutoff."""
        self.give_up(cutoff)
        self.use(solvers)
        for path in filter(None, self.paths):
            path.confine(solvers.presolved.lower, solvers.presolved.upper)
            if solvers.spec.outer:  # the bases are those of another program
                path.starts = [start and (start[0], None) for start in path.starts]

    def resume(self, paths: list[Path], closed_bound: float) -> None:
        """In place of `start`: what is left of a tree search, the path to walk first last."""
        *self.waiting, self.path = paths or [self.path]
        self._closed[0], self.started = closed_bound, True

    def take_up(self, place: int) -> None:
        """Walk a waiting path, and let the present one wait.

        Each is in its new place before it leaves the old one, so that Ctrl-C cannot lose it.
        """
        if self.path:
            self.waiting.append(self.path)
        self.path = self.waiting[place]
        del self.waiting[place]

    def start(self, lower: Floats, upper: Floats, x: Floats, warm: object = None) -> None:
        """Rule 0. Long functions are propagated too, since that is done once.

        So the cutoff confines the variables that have a cost, which spares most dual corrections.
        """
        self.state.check_limits()
        node, solvers, cutoff = self._node, self.solvers, self.state.incumbents.cutoff
        node.lower[:], node.upper[:], node.x, node.warm = lower, upper, x, warm
        self.path, bound = Path(lower.copy(), upper.copy()), -math.inf
        if self._walk.propagates:
            self.give_up(cutoff)
            rows = solvers.relaxation if self.mode is Mode.SPATIAL else solvers.thorough_propagator
            bound = rows.tighten(node.lower, node.upper, cutoff, None)
        self._visit(0, None, bound)
        self.started = True
        self._collect_counts()

    def advance(self, nodes: int) -> None:
        """Visit up to this many nodes."""
        try:
            self._advance(self.state.stats.nodes + nodes)
        finally:
            self._collect_counts()

    def _advance(self, last: int) -> None:
        state, walk, node = self.state, self._walk, self._node
        next_node, incumbents, stats = unchecked(_rules.next_node), state.incumbents, state.stats
        while stats.nodes < last:
            path = self.path
            found, depth, variable, bound = next_node(walk, path.arrays, incumbents.cutoff)
            if found == BOX:
                found, depth, variable, bound = self._propagate_lifted()
            if found == NODE:
                state.limits.check(stats)
                node.x, node.warm = path.starts[depth] or path.start(depth)
                self._visit(depth + 1, variable, bound)
            elif found != END:
                if (reason := _WING_REASONS[found]) is INTERVAL:
                    state.limits.check(stats)
                self._refuse(unsolved(bound, reason), reason)
            elif self.waiting:
                self.take_up(len(self.waiting) - 1)
            else:
                return

    def _propagate_lifted(self) -> tuple[int, int, int, float]:
        walk, cutoff = self._walk, self.state.incumbents.cutoff
        changed = None if (count := walk.counts[STALE]) == ALL_STALE else walk.stale[:count]
        bound = self.solvers.relaxation.tighten(walk.lower, walk.upper, cutoff, changed)
        return _rules.enter(walk, self.path.arrays, cutoff, float(bound))

    def _visit(self, depth: int, variable: int | None, bound: float) -> None:
        """Evaluate the node, which has so many levels above it, and accept or refuse it."""
        node, incumbents = self._node, self.state.incumbents
        if bound >= incumbents.cutoff:
            result = unsolved(bound, INTERVAL)
        else:
            result = self._bounder(node, bound, variable)  # Rule 6 is among its refusals
        if result.reason:
            self._refuse(result, result.reason)
            return
        answer, node.value = result.answer, math.nan
        if is_solved := answer.outcome is SOLVED and answer.x is not None:
            node.x, node.value, node.warm = answer.x, answer.value, answer.warm
        plane = answer.plane or self._no_plane
        candidates = self._narrow_kernel(
            self._walk,
            self.path.arrays,
            incumbents.cutoff,
            node.value if is_solved else result.bound,
            node.x,
            result.is_fractional,
            plane.dual_bound,
            plane.reduced_cost,
        )
        if separation := self._brancher.branch(result, candidates, depth):
            self._accept(result, plane, separation, depth)
        else:
            self._refuse(result, Reason.UNSOLVED)

    def _accept(self, result: NodeResult, plane: Plane, how: Separation, depth: int) -> None:
        path, node, levels = self.path, self._node, 1 + len(how.fivs)
        number = self._log.note(path, None, result.answer) if self._log else None
        path.set_starts(depth, levels, (node.x, node.warm))
        while not self._accept_kernel(
            self._walk,
            path.arrays,
            node.x,
            result.bound,
            plane.dual_bound,
            plane.is_farkas,
            how.value,
            how.variable,
            how.up,
            how.left_bound,
            how.right_bound,
            how.below,
            how.above,
            how.fivs,
        ):
            path.make_room()
        self.state.count_accepted(stored=depth + levels)
        if number is not None:
            path.arrays.levels["number"][depth : depth + levels] = number
        if self._on_step:
            self._on_step(self, None)

    def _refuse(self, result: NodeResult, reason: Reason) -> None:
        """Every refusal, of a node or of the rest of a wing, is made here."""
        state, answer, bound = self.state, result.answer, result.bound
        if self._log:
            self._log.note(self.path, reason, answer)
        plane = answer.plane or self._no_plane
        self._refuse_kernel(
            self._walk,
            self.path.arrays,
            state.incumbents.cutoff,
            answer.value if answer.outcome is SOLVED else bound,
            bound,
            plane.dual_bound,
            plane.is_farkas,
            plane.reduced_cost,
        )
        state.count_refused(reason, bound)
        if self._on_step:
            self._on_step(self, reason)

    def _collect_counts(self) -> None:
        stats, (_, evaluations, refusals) = self.state.stats, self._walk.counts.tolist()
        stats.evaluations += evaluations
        stats.bound_refusals += refusals
        self._walk.counts[:] = 0
