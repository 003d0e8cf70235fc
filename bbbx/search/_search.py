"""The course of a search: the sweep of the paper's method, then more starts, then a proof."""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from bbbx._trace import Trace
from bbbx.search._context import Context
from bbbx.search._heuristics import Heuristics
from bbbx.search._path import share_done
from bbbx.search._recorder import Recorder
from bbbx.search._sweep import Mode, Sweep
from bbbx.search._unbounded import find_ray

_STEPS = 50  # between two calls of the observers
_PROOF_NODES = 5_000  # what a proof gets without `prove=True`, unless its end is in sight
_PROOF_NODES_IN_SIGHT = 2_000_000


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
        self.walker: Walker = walk_here
        #: Called between nodes, often.
        self.observers: list[Callable[[], None]] = []
        self._heuristics = Heuristics(context)

    @property
    def bound(self) -> float:
        """No feasible point has a lower value."""
        best = self.context.incumbents.best
        bound = max(self.earlier_bound, self.sweep.bound if self.sweep else -math.inf)
        if best and bound >= best.value - 0.99 * self.context.incumbents.step:
            return best.value
        return bound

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
        return share_done(self.sweep.path) if self.sweep and self.sweep.started else 0.0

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

    def _step(self, sweep: Sweep, walker: Walker) -> None:
        for observer in self.observers:
            observer()
        walker(sweep)

    def _main(self) -> None:
        sweep = self._begin(Mode.LOCAL, self.context.job.start)
        looked = False
        while True:
            if sweep.saw_unbounded and not looked:
                self.unbounded, looked = find_ray(self.context), True
            if self.unbounded or sweep.finished:
                return
            self._step(sweep, self.walker)

    def _starts(self) -> None:
        context = self.context
        if not context.options.classic and not context.job.prepared.convex:
            self._heuristics.search_elsewhere(self.observers)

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
        prepared, indices = context.job.prepared, context.integers.indices
        leaves = np.log(prepared.upper[indices] - prepared.lower[indices] + 1).sum()
        if len(indices) == context.model.size and leaves <= math.log(_PROOF_NODES_IN_SIGHT):
            return True
        return nodes < _PROOF_NODES
