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
from bbbx.presolve._prepare import PresolvedModel
from bbbx.relaxation._lift import lift
from bbbx.result._values import Stats
from bbbx.result._visits import Trace
from bbbx.search.method._branching import BranchingRules
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.method._visit_log import VisitLog
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._limits import Limits
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.state._spec import SearchSpec
from bbbx.search.strategy._lns import LNS
from bbbx.search.strategy._local_search import LocalSearch
from bbbx.search.strategy._primal_heuristics import PrimalHeuristics
from bbbx.search.strategy._unbounded import find_ray

_STEPS, _WORK = 50, 20_000_000  # between two calls of the observers
_COMPILED_STEPS = 400  # the most, where kernels take them
_WORK_BEFORE_CUTS = 50_000_000  # in the units of `Stats.work`
_WORK_BEFORE_GAP = 20_000_000  # after which the default absolute gap is allowed


class Stage(StrEnum):
    """Where a search stands, by the names that checkpoints use. `_stages.py` runs them."""

    MAIN = "main"
    STARTS = "starts"
    PROOF = "proof"
    GLOBAL = "global"
    DONE = "done"


#: Takes a started tree search some way towards its end. It is called until that is finished.
Walker = Callable[[TreeSearch], None]


def walk_here(tree: TreeSearch) -> None:
    """Some steps: more if kernels take them quickly, and fewer if the global search's are slow."""
    stats = tree.state.stats
    if tree.is_compiled:
        per_node = 1 + stats.work // max(stats.nodes, 1)
        tree.advance(min(max(_STEPS, 4 * _WORK // per_node), _COMPILED_STEPS))
        return
    most = stats.work + _WORK if tree.mode is Mode.SPATIAL else math.inf
    for _ in range(_STEPS // 2):
        if stats.work < most:
            tree.advance(2)


class Search:
    """Every tree search covers the whole problem, so the best of their bounds holds."""

    def __init__(
        self, spec: SearchSpec, limits: Limits, stats: Stats, trace: Trace | None, sign: float
    ) -> None:
        self.state = SearchState.at_start(spec, limits, stats)
        self.incumbents = self.state.incumbents
        self.solvers = ModelSolvers(
            spec, self.state, {} if spec.options.features.smoothing else None
        )
        self.local_search = LocalSearch(self.state, self.solvers, self.observe)
        self.lns = LNS(self.state, self.solvers)
        self.stage = Stage.MAIN
        #: The tree search under way in this stage.
        self.tree: TreeSearch | None = None
        #: The best bound of the tree searches that are over.
        self.earlier_bound = math.inf if spec.presolved.infeasible else -math.inf
        self.unbounded = False
        #: Whether the search has ended at a point that it has seen to be a local optimum.
        self.is_locally_optimal = False
        #: Whether a bound has passed a checked point, after which none is trusted.
        self.refuted = False
        #: Whether the global search has stopped on its own budget.
        self.out_of_budget = False
        #: The tree search that the global one has taken over from, and the primal heuristics.
        self.local_tree: TreeSearch | None = None
        self.heuristics: PrimalHeuristics | None = None
        #: The cutoff for which the lifted problem was made.
        self.lifted_below = math.inf
        #: The linear program of the global search's root, if it has been solved already.
        self.root_warm: object = None
        #: The nonlinear variables that the global search found no finite range for.
        self.infinite_ranges: list[int] = []
        self.walker: Walker = walk_here
        #: The main tree search goes to the walker only after this much work, and the cuts.
        self.work_before_cuts = _WORK_BEFORE_CUTS
        #: Called between nodes, often.
        self.observers: list[Callable[[], None]] = []
        self._trace, self._sign, self._jumps = trace, sign, spec.jumps
        self._audited: tuple[float, float] | None = None
        self._looked_for_ray, self._unlifted = False, self.solvers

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
    def is_settled(self) -> bool:
        """Whether no further tree search could change the result."""
        return self.unbounded or self.earlier_bound >= self.incumbents.cutoff

    @property
    def share_done(self) -> float:
        if self.stage is Stage.DONE:
            return 1.0
        return self.tree.share_done if self.tree and self.tree.started else 0.0

    @property
    def best_start(self) -> Floats:
        """The best point in the present model's variables or, without one, the first start."""
        best = self.incumbents.best
        return self.solvers.presolved.extend(best.x) if best else self.solvers.spec.start

    def new_tree(self, mode: Mode, rules: BranchingRules | None = None) -> TreeSearch:
        if mode is Mode.SPATIAL:
            self.lift(self.incumbents.cutoff)
        log, trace = None, self._trace
        if trace is not None:
            if len(trace):
                trace.later.append(Trace(names=trace.names))
                trace = trace.later[-1]
            log = VisitLog(trace, self.incumbents, self._sign, any_node=mode is Mode.SPATIAL)
        tree = TreeSearch(self.state, self.solvers, mode, log, rules)
        if self.solvers.features.heuristics and mode is Mode.INTEGER:
            tree.on_accept = self.lns.at_node
        return tree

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
        self.lifted_below = cutoff
        self.lns.use(self.solvers)

    def unlift(self) -> None:
        """Go back to the model as it was before the global search."""
        self.solvers, self.heuristics, self.root_warm = self._unlifted, None, None
        self.lns.use(self.solvers)

    def begin(
        self, mode: Mode, start: Floats, warm: object = None, rules: BranchingRules | None = None
    ) -> TreeSearch:
        """Start this stage's tree search, unless one has been resumed."""
        if self.tree is None or not self.tree.started:
            self.tree = self.new_tree(mode, rules)
            self._end_set_up()
            box = self.tree.root_box()
            self.tree.start(*box, np.clip(np.pad(start, (0, len(box[0]) - len(start))), *box), warm)
        return self.tree

    def _end_set_up(self) -> None:
        state = self.state
        if not state.stats.nodes:
            state.check_limits()
            _ = self.solvers.solver  # preparing the backend is part of set-up
            state.stats.setup_seconds = state.limits.elapsed

    def retire_tree(self) -> None:
        if self.tree:
            self.earlier_bound, self.tree = max(self.earlier_bound, self.tree.bound), None

    def restart(self) -> TreeSearch:
        """Start the main tree search afresh. The trace then holds the new tree."""
        self.retire_tree()
        if self._trace is not None:
            self._trace.visits.clear()
        return self.begin(Mode.INTEGER, self.solvers.spec.start)

    def adopt(
        self, presolved: PresolvedModel, cutoff: float, outer: OuterApproximation | None = None
    ) -> None:
        """Go on with a tighter model, which has lost only points above the cutoff."""
        self.solvers = self.solvers.for_model(presolved, self.state, outer=outer)
        self.lns.use(self.solvers)
        self.heuristics = self.root_warm = None  # they belong to the old model's lifted problem
        if self.tree:
            self.tree.adopt(self.solvers, cutoff)

    def observe(self) -> None:
        """Every loop that drives a tree search comes through here, and so reads the clock."""
        self.state.limits.check_time()
        if self.state.stats.work > _WORK_BEFORE_GAP:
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
