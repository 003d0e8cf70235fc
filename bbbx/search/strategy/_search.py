"""A whole search: its sweeps so far, and what they prove together."""

import contextlib
import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.base._tolerances import STEP_SHARE
from bbbx.cuts._strengthen import strengthen
from bbbx.outer._outer import Outer
from bbbx.presolve._prepare import Prepared
from bbbx.relaxation._lift import lift
from bbbx.result._values import Stats
from bbbx.result._visits import Trace
from bbbx.search.method._branching import Rules
from bbbx.search.method._sweep import Sweep
from bbbx.search.method._visit_log import VisitLog
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._job import Job
from bbbx.search.state._limits import Limits
from bbbx.search.state._path import confine, share_done
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools
from bbbx.search.strategy._companions import Companions
from bbbx.search.strategy._heuristics import Heuristics
from bbbx.search.strategy._local_search import LocalSearch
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


#: Takes a started sweep some way towards its end. It is called until the sweep is finished.
Walker = Callable[[Sweep], None]


def walk_here(sweep: Sweep) -> None:
    """Some steps: more if kernels take them quickly, and fewer if the global search's are slow."""
    stats = sweep.progress.stats
    if sweep.is_compiled:
        per_node = 1 + stats.work // max(stats.nodes, 1)
        sweep.advance(min(max(_STEPS, 4 * _WORK // per_node), _COMPILED_STEPS))
        return
    most = stats.work + _WORK if sweep.mode is Mode.GLOBAL else math.inf
    for _ in range(_STEPS // 2):
        if stats.work < most:
            sweep.advance(2)


class Search:
    """Every sweep covers the whole problem, so the best of their bounds holds."""

    def __init__(
        self, job: Job, limits: Limits, stats: Stats, trace: Trace | None, sign: float
    ) -> None:
        self.progress = Progress.at_start(job, limits, stats)
        self.incumbents = self.progress.incumbents
        self.tools = Tools(job, self.progress, {} if job.options.features.smoothing else None)
        self.local_search = LocalSearch(self.progress, self.tools, self.observe)
        self.heuristics = Heuristics(self.progress, self.tools)
        self.stage = Stage.MAIN
        #: The sweep under way in this stage.
        self.sweep: Sweep | None = None
        #: The best bound of the sweeps that are over.
        self.earlier_bound = math.inf if job.prepared.infeasible else -math.inf
        self.unbounded = False
        #: Whether the search has ended at a point that it has seen to be a local optimum.
        self.is_locally_optimal = False
        #: Whether a bound has passed a checked point, after which none is trusted.
        self.refuted = False
        #: Whether the global search has stopped on its own budget.
        self.out_of_budget = False
        #: The sweep that the global search has taken over from, and the heuristics beside that.
        self.local_sweep: Sweep | None = None
        self.companions: Companions | None = None
        #: The cutoff for which the lifted problem was made.
        self.lifted_below = math.inf
        #: The linear program of the global search's root, if it has been solved already.
        self.root_warm: object = None
        #: The nonlinear variables that the global search found no finite range for.
        self.infinite_ranges: list[int] = []
        self.walker: Walker = walk_here
        #: The main sweep goes to the walker only after this much work, and the cuts.
        self.work_before_cuts = _WORK_BEFORE_CUTS
        #: Called between nodes, often.
        self.observers: list[Callable[[], None]] = []
        self._trace, self._sign, self._jumps = trace, sign, job.jumps
        self._audited: tuple[float, float] | None = None
        self._looked_for_ray, self._unlifted = False, self.tools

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
        bound = max(self.earlier_bound, self.sweep.bound if self.sweep else -math.inf)
        if best is None or bound < best.value - STEP_SHARE * incumbents.step:
            return bound
        if not self.refuted and self._audited != (bound, best.value):
            self._audited = bound, best.value
            self.refuted = is_refuted(incumbents, self.tools, bound, best.x, best.value)
        return -math.inf if self.refuted else best.value

    @property
    def is_proved(self) -> bool:
        """Whether the best point is optimal within the gap or, without one, none exists."""
        best = self.incumbents.best
        return self.bound >= (self.incumbents.cutoff_for(best.value) if best else math.inf)

    @property
    def is_settled(self) -> bool:
        """Whether no further sweep could change the result."""
        return self.unbounded or self.earlier_bound >= self.incumbents.cutoff

    @property
    def share_done(self) -> float:
        if self.stage is Stage.DONE:
            return 1.0
        if not (self.sweep and self.sweep.started):
            return 0.0
        return max(0.0, 1.0 - sum(1.0 - share_done(path) for path in self.sweep.paths))

    @property
    def best_start(self) -> Floats:
        """The best point in the present model's variables or, without one, the first start."""
        best = self.incumbents.best
        return self.tools.prepared.extend(best.x) if best else self.tools.job.start

    def new_sweep(self, mode: Mode, rules: Rules | None = None) -> Sweep:
        if mode is Mode.GLOBAL:
            self.lift(self.incumbents.cutoff)
        log, trace = None, self._trace
        if trace is not None:
            if len(trace):
                trace.later.append(Trace(names=trace.names))
                trace = trace.later[-1]
            log = VisitLog(trace, self.incumbents, self._sign, any_node=mode is Mode.GLOBAL)
        sweep = Sweep(self.progress, self.tools, mode, log, rules)
        if self.tools.features.heuristics and mode is Mode.LOCAL:
            sweep.on_accept = self.heuristics.at_node
        return sweep

    def lift(self, cutoff: float) -> None:
        """Add the cuts that hold below a cutoff, and write the lifted problem, once."""
        job, prepared, limits = self.tools.job, self.tools.prepared, self.progress.limits
        if job.lifted:
            return
        if not prepared.convex:
            tighter = strengthen(
                prepared, job.backend.target, cutoff=cutoff, deadline=limits.deadline
            )
            prepared = prepared if tighter.infeasible else tighter
        lifted = None
        while lifted is None:  # a compile puts off the deadline, so it may be worth another try
            limits.check_time()
            with contextlib.suppress(OutOfTime):
                lifted = lift(prepared.unshifted, prepared.lower, prepared.upper, limits.deadline)
        self._unlifted = self.tools
        self.tools = self.tools.for_model(prepared, self.progress, lifted)
        self.lifted_below = cutoff
        self.heuristics.use(self.tools)

    def unlift(self) -> None:
        """Go back to the model as it was before the global search."""
        self.tools, self.companions, self.root_warm = self._unlifted, None, None
        self.heuristics.use(self.tools)

    def begin(
        self, mode: Mode, start: Floats, warm: object = None, rules: Rules | None = None
    ) -> Sweep:
        """Start this stage's sweep, unless one has been resumed."""
        if self.sweep is None or not self.sweep.started:
            self.sweep = self.new_sweep(mode, rules)
            self._end_set_up()
            box = self.sweep.narrowing.root_box()
            self.sweep.start(
                *box, np.clip(np.pad(start, (0, len(box[0]) - len(start))), *box), warm
            )
        return self.sweep

    def _end_set_up(self) -> None:
        progress = self.progress
        if not progress.stats.nodes:
            progress.check_limits()
            _ = self.tools.solver  # preparing the backend is part of set-up
            progress.stats.setup_seconds = progress.limits.elapsed

    def retire_sweep(self) -> None:
        if self.sweep:
            self.earlier_bound, self.sweep = max(self.earlier_bound, self.sweep.bound), None

    def restart(self) -> Sweep:
        """Start the main sweep afresh. The trace then holds the new tree."""
        self.retire_sweep()
        if self._trace is not None:
            self._trace.visits.clear()
        return self.begin(Mode.LOCAL, self.tools.job.start)

    def adopt(self, prepared: Prepared, cutoff: float, outer: Outer | None = None) -> None:
        """Go on with a tighter model, which has lost only points above the cutoff."""
        self.tools = self.tools.for_model(prepared, self.progress, outer=outer)
        self.heuristics.use(self.tools)
        self.companions = self.root_warm = None  # they belong to the old model's lifted problem
        if self.sweep:
            self.sweep.closed.include(cutoff)
            self.sweep.use(self.tools)
            for path in self.sweep.paths:
                confine(path, prepared.lower, prepared.upper)
                for level in path if outer else ():  # its basis is that of another program
                    level.node.warm = None

    def observe(self) -> None:
        """Every loop that drives a sweep comes through here, and so reads the clock."""
        self.progress.limits.check_time()
        if self.progress.stats.work > _WORK_BEFORE_GAP:
            self.incumbents.allow_gap()
        for observer in self.observers:
            observer()

    def look_for_ray(self) -> None:
        """Look once, when a backend has first called a node unbounded."""
        far = self.tools.solver.far_point
        if far is not None and not self._looked_for_ray:
            self.look_for_ray_from(far)

    def look_for_ray_from(self, far: Floats) -> None:
        self._looked_for_ray = True
        self.unbounded = self.unbounded or find_ray(self.progress, self.tools, far)

    @property
    def may_be_unbounded(self) -> bool:
        """Whether a solve has run off to infinity, and no bound is known."""
        return self._looked_for_ray and self.bound == -math.inf
