"""Bound a node that is not convex by its linear relaxation."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FINITE_INFINITY
from bbbx.plugins._protocols import Outcome
from bbbx.relaxation._obbt import tighten_by_solving
from bbbx.relaxation._relaxation import NODE, ROOT
from bbbx.result._visits import Reason
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._audit import is_refuted
from bbbx.search.nodes._by_solving import BySolving
from bbbx.search.nodes._enumeration import Enumeration
from bbbx.search.nodes._local_solves import LocalSolves
from bbbx.search.nodes._verdict import Verdict
from bbbx.search.state._path import NO_VARIABLES, StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools

_PASSES, _ROOT_PASSES = 2, 12  # of bounding and narrowing in turn
_NODES_BENEATH = 10  # an open node is taken to cost this many like it, if it is not enumerated
_BEFORE_ENUMERATING = 0.1  # of the work of enumerating the root, after which any box may be
_OBBT_WORK = 60_000_000  # in one pass at the root
_OBBT_GAIN = 0.03  # the share of the gap that a pass must close for another to follow


def _within_floats(x: Floats) -> Floats:
    """On an infinite range a linear program's point may overflow, and solves start from it."""
    return np.fmin(np.fmax(x, -FINITE_INFINITY), FINITE_INFINITY)


class ByRelaxing:
    """Its nodes have a range for each column of the lifted problem, the model's variables first."""

    def __init__(self, progress: Progress, tools: Tools) -> None:
        self._progress, self._tools, self._relaxation = progress, tools, tools.relaxation
        self._solving = BySolving(progress, tools, local=False)
        self._local_solves = LocalSolves(progress, tools)
        self._enumeration = Enumeration(progress, tools)
        whole = self._enumeration.work(tools.prepared.lower, tools.prepared.upper)
        self._overdue = progress.stats.work + _BEFORE_ENUMERATING * whole
        self._size = tools.model.size

    def __call__(self, node: StoredNode, bound: float, separation: int | None) -> Verdict:
        lower, upper = node.lower[: self._size], node.upper[: self._size]
        if (lower == upper).all():
            return self._solving.judge.weigh_point(lower, CheckedAnswer(Outcome.FAILED))
        stats = self._progress.stats
        stats.optimizations += 1
        before, verdict = stats.work, self._relax(node, bound, is_root=separation is None)
        if verdict.reason is None:
            is_overdue = stats.work > self._overdue
            most_work = math.inf if is_overdue else _NODES_BENEATH * (stats.work - before)
            if refusal := self._enumeration(lower, upper, most_work):
                return refusal
        if verdict.reason is None and not len(verdict.candidates):
            self._close_leaf(node, verdict)
        # The box has lost the points above the cutoff, so no more than that is proved.
        verdict.bound = min(verdict.bound, self._progress.incumbents.cutoff)
        return verdict

    def _relax(self, node: StoredNode, bound: float, is_root: bool) -> Verdict:
        """Bound the node, look for a point, and narrow the box, for as long as that pays."""
        relaxation, incumbents = self._relaxation, self._progress.incumbents
        lower, upper, before = node.lower, node.upper, -math.inf
        answer = CheckedAnswer(Outcome.SOLVED, node.x, node.warm)
        passes, effort = (_ROOT_PASSES, ROOT) if is_root else (_PASSES, NODE)
        for turn in range(1, passes + 1):
            relaxation.start(lower, upper, node.x, answer.warm)
            bound = max(bound, relaxation.bound(lower, upper, incumbents.cutoff, effort))
            if bound >= incumbents.cutoff:
                break
            x = answer.x = _within_floats(relaxation.program.x)
            answer.warm = relaxation.warm()
            answer.value = relaxation.value if relaxation.value > bound else bound
            if turn == 1 or is_root:
                self._local_solves.look_near(x, lower, upper, is_root)
            if is_root and self._is_refuted(bound):
                return Verdict(answer, -math.inf, Reason.UNSOLVED)
            cutoff = incumbents.cutoff
            changed = relaxation.fix_by_reduced_costs(lower, upper, cutoff)
            if len(changed):
                bound = max(bound, relaxation.tighten(lower, upper, cutoff, changed))
            if bound >= cutoff or turn == passes:
                break
            has_stalled = turn > 2 and bound - before <= _OBBT_GAIN * min(
                cutoff - bound, abs(bound)
            )
            if is_root and not has_stalled:
                bound, before = max(bound, self._by_obbt(node, answer)), bound
                if bound >= cutoff:
                    break
            elif not len(changed) or ((lower <= x) & (x <= upper)).all():
                break
        node.unpropagated = NO_VARIABLES
        if bound >= incumbents.cutoff:
            return Verdict(CheckedAnswer(Outcome.FAILED), bound, Reason.RELAXATION)
        assert answer.x is not None
        return Verdict(answer, bound, None, self._tools.integers.fractional(answer.x, lower, upper))

    def _is_refuted(self, bound: float) -> bool:
        """The root's bound was below the cutoff, so it holds for any point found since."""
        incumbents, best = self._progress.incumbents, self._progress.incumbents.best
        return best is not None and is_refuted(incumbents, self._tools, bound, best.x, best.value)

    def _by_obbt(self, node: StoredNode, answer: CheckedAnswer) -> float:
        relaxation, progress = self._relaxation, self._progress
        lower, upper, cutoff = node.lower, node.upper, progress.incumbents.cutoff
        columns = relaxation.operands(lower, upper)
        if relaxation.tighten(lower, upper, cutoff, NO_VARIABLES) >= cutoff:
            return math.inf
        relaxation.start(lower, upper, node.x, answer.warm)
        if not tighten_by_solving(relaxation, columns, lower, upper, progress.stats, _OBBT_WORK):
            return math.inf
        return relaxation.tighten(lower, upper, cutoff, None)

    def _close_leaf(self, node: StoredNode, verdict: Verdict) -> None:
        """Where the integers leave a convex problem, its Lagrangian is the better bound."""
        tools, incumbents, size = self._tools, self._progress.incumbents, self._size
        lower, upper = node.lower[:size], node.upper[:size]
        is_leaf = not len(tools.integers.free(lower, upper))
        assert verdict.answer.x is not None
        if self._solving.judge.breaks_fixed_row(verdict.answer.x, lower, upper):
            verdict.bound = math.inf
        elif tools.is_convex(lower, upper) and (is_leaf or not tools.prepared.convex):
            own = StoredNode(lower, upper, verdict.answer.x[:size])
            verdict.bound = max(verdict.bound, self._solving(own, verdict.bound, None).bound)
        cutoff = incumbents.cutoff_among(np.array(lower)) if is_leaf else incumbents.cutoff
        if verdict.bound >= cutoff:
            verdict.reason = Reason.TERMINAL
