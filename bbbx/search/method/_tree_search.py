"""One depth-first walk of the arborescence: the rules of §I.4, and of §I.8.

Rule 0     Examine the root.
Rule 1     When all its descendants are refused, the exploration ends.
Rule 2     Under an accepted node, examine the first node of a wing,
Rule 3     and when that is refused or exhausted, the next one.
Rule 3bis  Refuse the rest of a wing, unsolved, if its bound reaches the cutoff (§I.7.A).
Rule 4     A wing ends at its variable's bound.
Rule 5     When both wings are refused, go up a level.
Rule 6     A terminal node is refused, and its solution may become the incumbent.
"""

import math
from collections.abc import Callable

from bbbx.base._arrays import Floats
from bbbx.plugins._protocols import Outcome
from bbbx.plugins._registry import is_built_in
from bbbx.result._visits import Reason
from bbbx.search.method._branching import BranchingRules, IntegerBrancher
from bbbx.search.method._domain_reduction import DomainReduction
from bbbx.search.method._runner import Runner, stack_of
from bbbx.search.method._spatial_branching import SpatialBrancher
from bbbx.search.method._stall_limit import StallLimit
from bbbx.search.method._visit_log import VisitLog
from bbbx.search.nodes._bounders import BOUNDERS, Mode, unsolved
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.nodes._oa_bounder import OABounder
from bbbx.search.state._path import (
    Level,
    Path,
    PrunedBound,
    StoredNode,
    Wing,
    confine,
    open_bound,
    share_done,
)
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

#: A search that ends sooner does not repay the loading of the kernels, let alone their compile.
#: One with an outer approximation has paid for that already.
_VISITS_BEFORE_KERNELS = 40
_FEW_STEPS = 2  # do not repay the copying of a level


class TreeSearch:
    """The path is changed only once a node is dealt with, so it is whole after any exception."""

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
        self.path: Path = []
        #: More paths of this tree search: those that nobody walks yet, and those that workers hold.
        self.waiting: list[Path] = []
        self.assigned: dict[object, Path] = {}
        #: Their part of `Stats.work`. It earns the caller's heuristics no turns.
        self.work_of_workers = 0
        self.closed = PrunedBound()
        self.started = False
        #: Called with each accepted node that has a solution.
        self.on_accept: Callable[[StoredNode], None] | None = None
        self._alternates = solvers.features.alternating_wings or not solvers.presolved.convex
        self._stall_limit = StallLimit(state.incumbents, solvers, local=mode is Mode.INTEGER)
        self.use(solvers, rules)

    def use(self, solvers: ModelSolvers, rules: BranchingRules | None = None) -> None:
        """Go on with the solvers for a tighter model in the same variables, or with other rules."""
        self._rules = rules or BranchingRules(solvers.spec.criterion, solvers.spec.ranker)
        self.solvers, self._bounder = solvers, BOUNDERS[self.mode](self.state, solvers)
        self.reduction = DomainReduction(self.state.incumbents, solvers, self.mode, self.closed)
        parts = self.state, solvers, self.reduction, self._rules
        #: The global search has no wing that walks.
        self._walking = None if self.mode is Mode.SPATIAL else IntegerBrancher(*parts)
        self._brancher = self._walking or SpatialBrancher(*parts)
        self._runner: Runner | None = None
        fixes_fivs = not is_built_in("ranker", "none", self._rules.ranker)
        is_plain = self.mode is Mode.INTEGER and not (self._log or fixes_fivs)
        self._may_run = is_plain and solvers.may_run_compiled

    @property
    def paths(self) -> list[Path]:
        """Together they hold every node not yet visited."""
        return [self.path, *self.waiting, *self.assigned.values()]

    @property
    def bound(self) -> float:
        """What is proved about every point that is not an incumbent."""
        return min(self.closed.bound, *map(open_bound, self.paths)) if self.started else -math.inf

    @property
    def is_compiled(self) -> bool:
        solvers = self.solvers
        return self._may_run and (
            bool(solvers.spec.outer) or solvers.visits >= _VISITS_BEFORE_KERNELS
        )

    @property
    def finished(self) -> bool:
        return self.started and not (self.path or self.waiting or self.assigned)

    @property
    def depth(self) -> int:
        return len(self.path)

    @property
    def share_done(self) -> float:
        """An estimate."""
        return max(0.0, 1.0 - sum(1.0 - share_done(path) for path in self.paths))

    @property
    def closed_bound(self) -> float:
        """The least bound of the nodes that have been refused or given up."""
        return self.closed.bound

    @property
    def root(self) -> StoredNode | None:
        return next((path[0].node for path in self.paths if path), None)

    @property
    def latest(self) -> StoredNode | None:
        """An accepted node that is still open, the latest if possible."""
        return next((path[-1].node for path in self.paths if path), None)

    @property
    def has_warm_starts(self) -> bool:
        return any(level.node.warm is not None for level in self.path)

    def root_box(self) -> tuple[Floats, Floats]:
        return self.reduction.root_box()

    def adopt(self, solvers: ModelSolvers, cutoff: float) -> None:
        """Go on with a tighter model, which has lost only points above the cutoff."""
        self.closed.include(cutoff)
        self.use(solvers)
        for path in self.paths:
            confine(path, solvers.presolved.lower, solvers.presolved.upper)
            for level in path if solvers.spec.outer else ():  # its basis is another program's
                level.node.warm = None

    def continued(self, state: SearchState) -> "TreeSearch":
        """What is left of this search, for another state to walk."""
        rest = TreeSearch(state, self.solvers, self.mode)
        rest.waiting, rest.started = self.paths, True
        return rest

    def start(self, lower: Floats, upper: Floats, x: Floats, warm: object = None) -> None:
        """Rule 0."""
        self.state.check_limits()
        root = StoredNode(lower.copy(), upper.copy(), x, warm=warm)
        result = self._examine(root, self.reduction.narrow_root(root), None)
        levels = self._accept_or_refuse(root, result, None)
        self.path, self.started = levels, True
        self._announce(levels)

    def advance(self, steps: int) -> None:
        """Take up to this many steps: each visits a node, closes a wing or leaves a level."""
        path, state = self.path, self.state
        while steps > 0:
            if path and self.is_compiled and steps > _FEW_STEPS:
                steps = self._run(steps)
            steps -= 1
            if steps < 0:
                return
            if not path:
                if not self.waiting:
                    return  # Rule 1
                self.take_up(len(self.waiting) - 1)
            elif (wing := path[-1].next_wing(self._alternates)) is None:
                path.pop()  # Rule 5
            elif wing.bound >= state.incumbents.cutoff:
                state.stats.bound_refusals += self.solvers.options.refusal
                self._close(path[-1], wing, Reason.WITHOUT_SOLVING)  # Rule 3bis
            elif self._stall_limit.gives_up(wing):
                state.stats.unproved += 1
                self._close(path[-1], wing, Reason.ABANDONED)
            else:
                state.check_limits()
                self._visit(path[-1], wing)  # Rules 2 and 3

    def take_up(self, place: int) -> None:
        """Walk a waiting path, and let the present one wait.

        Each is in its new place before it leaves the old one, so that Ctrl-C cannot lose it.
        """
        if self.path:
            self.waiting.append(list(self.path))
        self.path[:] = self.waiting[place]
        del self.waiting[place]

    def _run(self, steps: int) -> int:
        """Leave the steps to the kernels for as long as they are ordinary. Return those left."""
        state, level = self.state, self.path[-1]
        if len(level.pinned) or level.next_wing(True) is None:
            return steps
        if self._runner is None:
            assert self._walking and isinstance(self._bounder, NLPBounder | OABounder)
            parts = self._bounder, self._walking, self.closed
            self._runner = Runner(state, stack_of(self.solvers), *parts)
        allowed = int(min(steps, state.limits.nodes - state.stats.nodes))
        left, unfinished = self._runner.run(self.path, allowed)
        if unfinished:
            self._conclude(self.path[-1], *unfinished, convex=not unfinished.wing.restricts)
        elif self.path[-1].node is not level.node:
            self._announce(self.path[-1:])
        return steps - allowed + left

    def _visit(self, level: Level, wing: Wing) -> None:
        if self._walking:
            self._walking.stop_walking(level, wing, len(self.path))
        node = level.rest_of(wing)
        if not self.reduction.narrow_wing(level, wing, node):
            self.state.count_refused(Reason.INTERVAL, wing.bound)
            self._brancher.observe(level, wing, math.inf)
            self._close(level, wing, Reason.INTERVAL)
            return
        convex = not wing.restricts and self.solvers.is_convex(node.lower, node.upper)
        node.lower[level.variable], node.upper[level.variable] = level.enter(wing)
        bound = self.reduction.narrow_node(level, wing, node, convex)
        self.solvers.visits += 1
        self._conclude(level, wing, node, self._examine(node, bound, level.variable), convex)

    def _conclude(
        self, level: Level, wing: Wing, node: StoredNode, result: NodeResult, convex: bool
    ) -> None:
        solved = result.answer.outcome is Outcome.SOLVED
        self._brancher.observe(level, wing, result.answer.value if solved else result.bound)
        levels = self._accept_or_refuse(node, result, wing)

        self.path.extend(levels)
        wing.step_on()  # Rule 4: past the variable's bound, it is no longer open
        self._stall_limit.note(wing, refused=not levels, bound=result.bound)
        if convex and self._walking:
            self._walking.bound_rest(level, wing, result.answer, refused=not levels)
        self._announce(levels)

    def _examine(self, node: StoredNode, bound: float, separation: int | None) -> NodeResult:
        """Solve and bound a node. A terminal one is refused here, by Rule 6."""
        if bound >= self.state.incumbents.cutoff:
            return unsolved(bound, Reason.INTERVAL)
        return self._bounder(node, bound, separation)

    def _accept_or_refuse(self, node: StoredNode, result: NodeResult, wing: Wing | None) -> Path:
        """Return the levels of an accepted node, or none for a refused one."""
        answer = result.answer
        if answer.x is not None and answer.outcome is Outcome.SOLVED:
            node.x, node.value, node.warm = answer.x, answer.value, answer.warm
        levels = [] if result.reason else self._brancher.branch(node, result, len(self.path))
        reason = None if levels else result.reason or Reason.UNSOLVED
        if reason:
            self.closed.include(result.bound)
            self.state.count_refused(reason, result.bound)
        else:
            self.state.count_accepted(stored=len(self.path) + len(levels))
        if self._log:
            node.number = self._log.note(self.path, wing, reason, answer)
        return levels

    def _close(self, level: Level, wing: Wing, reason: Reason) -> None:
        self.closed.include(wing.bound)
        if self._log:
            level.enter(wing)
            self._log.note(self.path, wing, reason, None)
        wing.close()

    def _announce(self, levels: Path) -> None:
        if levels and self.on_accept and not math.isnan(levels[0].node.value):
            self.on_accept(levels[0].node)
