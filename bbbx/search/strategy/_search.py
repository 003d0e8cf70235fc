"""A whole search: its tree searches so far, and what they prove together."""

import contextlib
import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.base._tolerances import STEP_SHARE
from bbbx.cuts._strengthen import strengthen
from bbbx.outer._outer import OuterApproximation
from bbbx.presolve._presolved import PresolvedModel
from bbbx.relaxation._lift import lift
from bbbx.relaxation._relaxation import ROOT
from bbbx.result._values import Stats
from bbbx.result._visits import Trace
from bbbx.search.method._branching import BranchingRules
from bbbx.search.method._node_selection import NodeSelector
from bbbx.search.method._pace import Walker, drive
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.method._visit_log import VisitLog
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._limits import Limits
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.state._spec import SearchSpec
from bbbx.search.strategy._primal_heuristics import PrimalHeuristics
from bbbx.search.strategy._unbounded import find_ray

#: In the units of `Stats.work`.
_WORK_BEFORE_CUTS = 40_000_000
_WORK_ON_PATH = 15_000_000  # before the node selection has its next turn
#: After both, the default absolute gap is allowed. One slow solve is no sign that it is needed.
_WORK_BEFORE_GAP, _NODES_BEFORE_GAP = 20_000_000, 50


class Stage(StrEnum):
    """Where a search stands, by the names that checkpoints use. `_stages.py` runs them."""

    MAIN = "main"  # the paper's tree search
    STARTS = "starts"  # multistart
    PROOF = "proof"  # by enumeration
    GLOBAL = "global"  # spatial branch and bound
    IMPROVE = "improve"  # primal heuristics alone
    DONE = "done"


class Search:
    """Every tree search covers the whole problem, so the best of their bounds holds."""

    #: A caller may set this, to walk the long tree searches in its own way.
    walker: Walker | None = None

    def __init__(
        self, spec: SearchSpec, limits: Limits, stats: Stats, trace: Trace | None, sign: float
    ) -> None:
        self.state = SearchState.at_start(spec, limits, stats)
        self.incumbents = self.state.incumbents
        self.solvers = ModelSolvers(
            spec, self.state, {} if spec.options.features.smoothing else None
        )
        self.heuristics = PrimalHeuristics(self.state, self.solvers, self.observe)

        # Where it stands. A checkpoint saves and restores these.
        self.stage = Stage.MAIN
        #: The tree search under way in this stage.
        self.tree: TreeSearch | None = None
        #: The best bound of the tree searches that are over.
        self.earlier_bound = math.inf if spec.presolved.infeasible else -math.inf
        self.unbounded = False
        #: The cutoff for which the lifted problem was made.
        self.lifted_below = math.inf

        # What the stages have found out, for the result's message.
        #: Whether the search has ended at a point that it has seen to be a local optimum.
        self.is_locally_optimal = False
        #: Whether a bound has passed a checked point, after which none is trusted.
        self.refuted = False
        #: Whether the global search has stopped on its own budget.
        self.out_of_budget = False
        #: The nonlinear variables that the global search found no finite range for.
        self.infinite_ranges: list[int] = []

        # For a caller to change.
        #: The main tree search goes to the walker only after this much work, and the cuts.
        self.work_before_cuts = _WORK_BEFORE_CUTS
        #: Called between nodes, often.
        self.observers: list[Callable[[], None]] = []

        self._trace, self._sign, self._jumps = trace, sign, spec.jumps
        self._audited: tuple[float, float] | None = None
        self._looked_for_ray, self._unlifted = False, self.solvers
        self._root_warm: object = None
        self._work_of_set_up = 0

    @property
    def is_recorded(self) -> bool:
        return self._trace is not None

    @property
    def has_modelled_jumps(self) -> bool:
        """If not, the model is another problem than the user's, and it proves nothing."""
        return self._jumps is None or self._jumps.are_modelled

    @property
    def bound(self) -> float:
        """No feasible point has a lower value."""
        if not self.has_modelled_jumps:
            return -math.inf
        incumbents, best = self.incumbents, self.incumbents.best
        bound = max(self.earlier_bound, self.tree.bound if self.tree else -math.inf)
        if best is None or bound < best.value - STEP_SHARE * incumbents.step:
            return bound
        if not self.refuted and self._audited != (bound, best.value):
            self._audited = bound, best.value
            self.refuted = is_refuted(incumbents, self.solvers, bound, best.x, best.value)
        return -math.inf if self.refuted else best.value

    @property
    def is_proved(self) -> bool:
        """Whether the best point is optimal within the gap or, without one, none exists."""
        best = self.incumbents.best
        return self.bound >= (self.incumbents.cutoff_for(best.value) if best else math.inf)

    @property
    def are_all_proved(self) -> bool:
        """Given a proof of the best point: whether no point is missing from the `keep` best."""
        bound = max(self.earlier_bound, self.tree.bound if self.tree else -math.inf)
        is_cut_short = self.stage is not Stage.DONE and bound < self.incumbents.cutoff
        return self.solvers.options.keep == 1 or not is_cut_short

    @property
    def is_settled(self) -> bool:
        """Whether no further tree search could change the result."""
        return self.unbounded or self.earlier_bound >= self.incumbents.cutoff

    @property
    def is_open(self) -> bool:
        """Whether this stage's tree search has more to do."""
        return self.tree is not None and not (self.tree.finished or self.is_settled)

    @property
    def work(self) -> int:
        """Since the first node."""
        return self.state.stats.work - self._work_of_set_up

    @property
    def share_done(self) -> float:
        if self.stage is Stage.DONE:
            return 1.0
        return self.tree.share_done if self.tree and self.tree.started else 0.0

    @property
    def best_start(self) -> Floats:
        """The best point in the present model's variables or, without one, the first start."""
        best = self.incumbents.best
        return self.solvers.postsolve.forward(best.x) if best else self.solvers.spec.start

    def new_tree(self, mode: Mode, rules: BranchingRules | None = None) -> TreeSearch:
        if mode is Mode.SPATIAL:
            self.lift(self.incumbents.cutoff)
        log, trace = None, self._trace
        if trace is not None:
            if len(trace):
                trace.later.append(Trace(names=trace.names))
                trace = trace.later[-1]
            log = VisitLog(trace, self.incumbents, self._sign, any_node=mode is Mode.SPATIAL)
        return TreeSearch(self.state, self.solvers, mode, log, rules)

    def lift(self, cutoff: float) -> None:
        """Add the cuts that hold below a cutoff, and write the lifted problem, once."""
        spec, presolved, limits = self.solvers.spec, self.solvers.presolved, self.state.limits
        if spec.lifted:
            return
        if not presolved.convex:
            tighter = strengthen(
                presolved, spec.backend.target, cutoff=cutoff, deadline=limits.deadline
            )
            presolved = presolved if tighter.infeasible else tighter
        lifted = None
        while lifted is None:  # a compile puts off the deadline, so it may be worth another try
            limits.check_time()
            with contextlib.suppress(OutOfTime):
                lifted = lift(
                    presolved.unshifted, presolved.lower, presolved.upper, limits.deadline
                )
        self._unlifted = self.solvers
        self.solvers = self.solvers.for_model(presolved, self.state, lifted)
        self.lifted_below, self._root_warm = cutoff, None

    def relaxed_bound(self) -> float:
        """Bound the root of the lifted problem. The global search will start from this solve."""
        relaxation, cutoff = self.solvers.relaxation, self.incumbents.cutoff
        lower, upper = relaxation.lifted.lower.copy(), relaxation.lifted.upper.copy()
        bound = relaxation.tighten(lower, upper, cutoff, None)
        if bound < cutoff:
            relaxation.start(lower, upper, np.clip(0.0, lower, upper), None)
            bound = relaxation.bound(lower, upper, cutoff, ROOT)
            self._root_warm = relaxation.warm()
        return bound

    def unlift(self) -> None:
        """Go back to the model as it was before the global search."""
        self.solvers = self._unlifted

    def begin(self, mode: Mode, start: Floats, rules: BranchingRules | None = None) -> TreeSearch:
        """Start this stage's tree search, unless one has been resumed."""
        if self.tree is None or not self.tree.started:
            self.tree = self.new_tree(mode, rules)
            self._end_set_up()
            box, warm = self.tree.root_box(), self._root_warm if mode is Mode.SPATIAL else None
            self.tree.start(*box, np.clip(np.pad(start, (0, len(box[0]) - len(start))), *box), warm)
        return self.tree

    def drive(self, until: Callable[[], bool], is_long: bool = False) -> None:
        """Walk this stage's tree search, with the observers and the heuristics between its rounds.

        One that `is_long` goes to the walker, and its paths take turns.
        """
        tree, stats = self.tree, self.state.stats
        assert tree is not None
        selector, last_turn = NodeSelector(tree), stats.work

        def before_round() -> None:
            nonlocal last_turn
            self.observe()
            self.look_for_ray()
            if not self.is_settled:
                self.heuristics.between_nodes(tree)
            if is_long and stats.work >= last_turn + _WORK_ON_PATH and self._selects_nodes(tree):
                last_turn = stats.work
                selector.turn()

        walker = self.walker if is_long else None
        drive(tree, lambda: self.is_settled or until(), before_round, walker)
        self.look_for_ray()

    def _selects_nodes(self, tree: TreeSearch) -> bool:
        """One that trusts local optima has no bounds to go by, and first dives for a point."""
        if tree.mode is Mode.ENUMERATION or not self.solvers.features.several_paths:
            return False
        has_bounds = tree.mode is Mode.SPATIAL or self.solvers.presolved.convex
        return has_bounds or self.incumbents.best is not None

    def _end_set_up(self) -> None:
        state = self.state
        if not state.stats.nodes:
            state.check_limits()
            _ = self.solvers.solver  # preparing the backend is part of set-up
            state.stats.setup_seconds, self._work_of_set_up = state.limits.elapsed, state.stats.work

    def retire_tree(self) -> None:
        if self.tree:
            self.earlier_bound, self.tree = max(self.earlier_bound, self.tree.bound), None

    def restart(self) -> None:
        """Start the main tree search afresh. The trace then holds the new tree."""
        self.retire_tree()
        if self._trace is not None:
            self._trace.visits.clear()
        self.begin(Mode.INTEGER, self.solvers.spec.start)

    def adopt(
        self, presolved: PresolvedModel, cutoff: float, outer: OuterApproximation | None = None
    ) -> None:
        """Go on with a tighter model, which has lost only points above the cutoff."""
        self.solvers = self.solvers.for_model(presolved, self.state, outer=outer)
        if self.tree:
            self.tree.adopt(self.solvers, cutoff)

    def observe(self) -> None:
        """Read the clock, and tell the observers."""
        self.state.limits.check_time()
        stats = self.state.stats
        if stats.work > _WORK_BEFORE_GAP and stats.nodes >= _NODES_BEFORE_GAP:
            self.incumbents.allow_gap()
        for observer in self.observers:
            observer()

    def look_for_ray(self) -> None:
        """Look once, when a backend has first called a node unbounded."""
        far = self.solvers.solver.far_point
        if far is not None and not self._looked_for_ray:
            self.look_for_ray_from(far)

    def look_for_ray_from(self, far: Floats) -> None:
        self._looked_for_ray = True
        self.unbounded = self.unbounded or find_ray(self.state, self.solvers, far)

    @property
    def may_be_unbounded(self) -> bool:
        """Whether a solve has run off to infinity, and no bound is known."""
        return self._looked_for_ray and self.bound == -math.inf
