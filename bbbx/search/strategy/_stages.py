"""The course of a search: the sweep of the paper's method, then more starts, then a proof."""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.cuts._strengthen import strengthen
from bbbx.result._visits import Trace
from bbbx.search.method._sweep import Mode, Sweep
from bbbx.search.method._visit_log import Recorder
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.state._context import Context
from bbbx.search.state._path import confine, share_done
from bbbx.search.strategy._heuristics import Heuristics
from bbbx.search.strategy._unbounded import find_ray

_STEPS = 50  # between two calls of the observers
_PROOF_NODES = 5_000  # what a proof gets without `prove=True`, unless its end is in sight
_SHIFTED_NODES = 100_000  # the estimated size of a tree whose end is in sight
_WORK_BEFORE_CUTS = 2_000_000  # iterations times the size of the model: about 0.1 s
_LEAVES_TO_EVALUATE = 2_000_000
_LEAVES_TO_SOLVE = 5_000


class Stage(StrEnum):
    MAIN = "main"
    STARTS = "starts"
    PROOF = "proof"
    DONE = "done"


#: Takes a started sweep some way towards its end. It is called until the path is empty.
Walker = Callable[[Sweep], None]


def walk_here(sweep: Sweep) -> None:
    sweep.advance(_STEPS)


class Search:
    """Every sweep covers the whole problem, so the best of their bounds holds."""

    def __init__(self, context: Context, trace: Trace | None = None, sign: float = 1.0) -> None:
        self.context, self._trace, self._sign = context, trace, sign
        self.stage = Stage.MAIN
        #: The sweep under way in this stage.
        self.sweep: Sweep | None = None
        #: The best bound of the sweeps that are over.
        self.earlier_bound = math.inf if context.job.prepared.infeasible else -math.inf
        self.unbounded = False
        #: Whether a bound has passed a checked point, after which none is trusted.
        self.refuted = False
        self._audited: tuple[float, float] | None = None
        self.walker: Walker = walk_here
        #: The main sweep goes to the walker only after this much work, and the cuts.
        self.work_before_cuts = _WORK_BEFORE_CUTS
        #: Called between nodes, often.
        self.observers: list[Callable[[], None]] = []
        self._heuristics = Heuristics(context)
        self._looked_for_ray = False

    @property
    def bound(self) -> float:
        """No feasible point has a lower value."""
        if self.context.job.jumps and not self.context.job.jumps.are_modelled:
            return -math.inf
        best = self.context.incumbents.best
        bound = max(self.earlier_bound, self.sweep.bound if self.sweep else -math.inf)
        if best is None or bound < best.value - 0.99 * self.context.incumbents.step:
            return bound
        if not self.refuted and self._audited != (bound, best.value):
            self._audited = bound, best.value
            self.refuted = is_refuted(self.context, bound, best.x, best.value)
        return -math.inf if self.refuted else best.value

    @property
    def is_proved(self) -> bool:
        """Whether the best point is optimal within the gap or, without one, none exists."""
        incumbents = self.context.incumbents
        return self.bound >= (
            incumbents.cutoff_for(incumbents.best.value) if incumbents.best else math.inf
        )

    @property
    def share_done(self) -> float:
        if self.stage is Stage.DONE:
            return 1.0
        if not (self.sweep and self.sweep.started):
            return 0.0
        return max(0.0, 1.0 - sum(1.0 - share_done(path) for path in self.sweep.paths))

    def new_sweep(self, mode: Mode) -> Sweep:
        recorder, trace = None, self._trace
        if trace is not None:
            if len(trace):
                trace.later.append(Trace(names=trace.names))
                trace = trace.later[-1]
            recorder = Recorder(trace, self.context.incumbents, self._sign)
        sweep = Sweep(self.context, mode, recorder)
        if not self.context.options.classic and mode is Mode.LOCAL:
            sweep.on_accept = self._heuristics.at_node
        return sweep

    def run(self) -> None:
        """Go on from the present stage to the end, or until a limit raises `Stop`."""
        stages = {Stage.MAIN: self._main, Stage.STARTS: self._starts, Stage.PROOF: self._proof}
        while self.stage is not Stage.DONE:
            if not self._is_settled():
                stages[self.stage]()
            self._retire_sweep()
            self.stage = list(Stage)[list(Stage).index(self.stage) + 1]

    def _is_settled(self) -> bool:
        return self.unbounded or self.earlier_bound >= self.context.incumbents.cutoff

    def _retire_sweep(self) -> None:
        if self.sweep:
            self.earlier_bound, self.sweep = max(self.earlier_bound, self.sweep.bound), None

    def _begin(self, mode: Mode, start: np.ndarray) -> Sweep:
        """Start this stage's sweep, unless one has been resumed."""
        if self.sweep is None or not self.sweep.started:
            prepared = self.context.job.prepared
            classic = self.context.options.classic and mode is Mode.LOCAL
            box = prepared.model if classic else prepared
            self.sweep = self.new_sweep(mode)
            self.sweep.start(box.lower, box.upper, np.clip(start, box.lower, box.upper))
        return self.sweep

    def _observe(self) -> None:
        for observer in self.observers:
            observer()

    def _step(self, sweep: Sweep, walker: Walker) -> None:
        self._observe()
        walker(sweep)

    def _main(self) -> None:
        context, resumed = self.context, self.sweep is not None and self.sweep.started
        sweep = self._begin(Mode.LOCAL, context.job.start)
        if not context.options.classic:
            while self._goes_on(sweep) and not resumed and self._work() < self.work_before_cuts:
                self._step(sweep, lambda sweep: sweep.advance(2))
            if self._goes_on(sweep):
                context.limits.check(context.stats)
                sweep = self._strengthen(sweep, restart=not resumed and self.share_done < 0.5)
        while self._goes_on(sweep):
            self._step(sweep, self.walker)

    def _work(self) -> int:
        model, stats = self.context.model, self.context.stats
        return (stats.iterations + 3 * stats.nodes) * (100 + model.size + model.rows)

    def _goes_on(self, sweep: Sweep) -> bool:
        self._follow_hint()
        if self._is_settled() or sweep.finished:
            return False
        options, nodes = self.context.options, self.context.stats.nodes
        if not self.context.job.prepared.needs_shift or options.prove or options.classic:
            return True
        # The α-shift serves a proof for a non-convex problem, so its effort is bounded too.
        if nodes < _PROOF_NODES or not self.context.incumbents.best:
            return True
        return nodes < _SHIFTED_NODES * self.share_done or self._is_enumerable()

    def _follow_hint(self) -> None:
        """Look for a ray once, when a backend has first called a node unbounded."""
        far = self.context.relaxation.far_point
        if far is not None and not self._looked_for_ray:
            self._looked_for_ray = True
            self.unbounded = find_ray(self.context, far)

    def _strengthen(self, sweep: Sweep, restart: bool) -> Sweep:
        """Add cuts to a search that has proved not to be short, and start it afresh.

        The new tree has an incumbent and pseudo-costs for the choices near its root.
        """
        context, cutoff = self.context, self.context.incumbents.cutoff
        prepared = strengthen(
            context.job.prepared,
            context.job.backend.target,
            cutoff=cutoff,
            deadline=context.limits.deadline,
        )
        if prepared.infeasible:
            self.earlier_bound = max(self.earlier_bound, cutoff)
            return sweep
        if prepared is not context.job.prepared:
            if not restart and not all(level.node.warm is None for level in sweep.path):
                return sweep  # the stored bases would not fit the new rows
            sweep.closed_bound = min(sweep.closed_bound, cutoff)
            context.adopt(prepared)
            for path in sweep.paths:
                confine(path, prepared.lower, prepared.upper)
            self._heuristics.forget_model()
        if not restart:
            return sweep
        self._retire_sweep()
        if self._trace is not None:
            self._trace.visits.clear()
        return self._begin(Mode.LOCAL, context.job.start)

    def _starts(self) -> None:
        context = self.context
        prepared = context.job.prepared
        if context.options.classic or (prepared.convex and not prepared.needs_shift):
            return
        if context.options.prove is False or not self._is_proof_in_sight():
            for _ in self._heuristics.search_elsewhere():
                self._observe()
                self._follow_hint()
                if self.unbounded:
                    return

    def _proof(self) -> None:
        context, prove = self.context, self.context.options.prove
        prepared, best = context.job.prepared, context.incumbents.best
        if prepared.convex or prove is False or (prove is None and context.options.classic):
            return
        if prove is None and prepared.convex_once_fixed is None and best:
            return  # no leaf that holds a point could be closed
        sweep = self._begin(Mode.PROOF, prepared.extend(best.x) if best else context.job.start)
        first = context.stats.nodes
        while not sweep.finished and (
            prove or self._is_worth_proving(sweep, context.stats.nodes - first)
        ):
            self._step(sweep, self.walker if prove else walk_here)

    def _is_worth_proving(self, sweep: Sweep, nodes: int) -> bool:
        context = self.context
        if sweep.closed_bound < context.incumbents.cutoff and context.options.keep == 1:
            return False  # it has had to leave a node open
        return nodes < _PROOF_NODES or self._is_proof_in_sight()

    def _is_proof_in_sight(self) -> bool:
        """Whether even a full enumeration of the variables that are not convex would be quick."""
        needed = self.context.job.prepared.convex_once_fixed
        if needed is None:
            return False
        return self._is_enumerable() or self._log_leaves(needed) <= math.log(_LEAVES_TO_SOLVE)

    def _is_enumerable(self) -> bool:
        integer = self.context.model.integer
        most = _LEAVES_TO_EVALUATE if integer.all() else _LEAVES_TO_SOLVE
        return self._log_leaves(integer) <= math.log(most)

    def _log_leaves(self, variables: Mask) -> float:
        prepared = self.context.job.prepared
        return float(np.log1p((prepared.upper - prepared.lower)[variables]).sum())
