"""One depth-first walk of the arborescence (§I.4, §I.8)."""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.plugins._protocols import Outcome
from bbbx.result._visits import Reason
from bbbx.search.bounds._certificate import Plane
from bbbx.search.bounds._node_solver import Verdict
from bbbx.search.method._branching import bound_wing, levels_by_criterion, levels_without_criterion
from bbbx.search.method._patience import Patience
from bbbx.search.method._visit_log import Recorder
from bbbx.search.nodes._bounders import Finding, evaluate_point, examine
from bbbx.search.state._context import Context
from bbbx.search.state._path import NO_VARIABLES, Level, Path, StoredNode, Wing, open_bound


class Mode(StrEnum):
    LOCAL = "local"  # may refuse a non-convex node on a local solution, as §I.8 does
    PROOF = "proof"  # refuses only with a proof, and solves only the nodes where that can give one


class Sweep:
    """The path is changed only once a node is dealt with, so it is whole after any exception."""

    def __init__(self, context: Context, mode: Mode, recorder: Recorder | None = None) -> None:
        self.context, self.mode, self._recorder = context, mode, recorder
        self.path: Path = []
        #: More paths of this sweep: those that nobody walks yet, and those that workers hold.
        self.waiting: list[Path] = []
        self.lent: dict[object, Path] = {}
        self.started = False
        #: The least bound of all that has been refused or given up.
        self.closed_bound = math.inf
        #: Called with each accepted node that has a solution.
        self.on_accept: Callable[[StoredNode], None] | None = None
        self._classic = context.options.classic and mode is Mode.LOCAL
        self._together = not (context.options.classic and context.job.prepared.convex)
        self._patience = Patience(context, local=mode is Mode.LOCAL)

    @property
    def paths(self) -> list[Path]:
        """Together they hold every node not yet visited."""
        return [self.path, *self.waiting, *self.lent.values()]

    @property
    def bound(self) -> float:
        """What is proved about every point that is not an incumbent."""
        return min(self.closed_bound, *map(open_bound, self.paths)) if self.started else -math.inf

    @property
    def finished(self) -> bool:
        return self.started and not (self.path or self.waiting or self.lent)

    def start(self, lower: Floats, upper: Floats, x: Floats, warm: object = None) -> None:
        """Rule 0: visit the root."""
        context = self.context
        context.limits.check(context.stats)
        if not context.stats.nodes:
            _ = context.relaxation  # preparing the backend is part of set-up
            context.stats.setup_seconds = context.limits.elapsed
        root, bound = StoredNode(lower.copy(), upper.copy(), x, warm=warm), -math.inf
        if not self._classic:
            bound = self._propagate(root, None)
        finding = self._examine(root, bound, None)
        levels = self._conclude(root, finding, None)
        self.path, self.started = levels, True
        self._count(levels)

    def advance(self, steps: int) -> None:
        """Take up to this many steps: each visits a node, closes a wing or leaves a level."""
        context, path = self.context, self.path
        for _ in range(steps):
            if not path:
                if not self.waiting:
                    return
                path.extend(self.waiting[-1])
                self.waiting.pop()
                continue
            level = path[-1]
            wing = level.next_wing(self._together)
            if wing is None:
                path.pop()  # Rule 5
            elif wing.bound >= context.incumbents.cutoff:
                context.stats.bound_refusals += context.options.refusal
                self._close(level, wing, Reason.WITHOUT_SOLVING)  # Rule 3bis
            elif self._patience.gives_up(wing):
                context.stats.unproved += 1
                self._close(level, wing, Reason.ABANDONED)
            else:
                context.limits.check(context.stats)
                self._visit(level, wing)

    def _close(self, level: Level, wing: Wing, reason: Reason) -> None:
        self.closed_bound = min(self.closed_bound, wing.bound)
        if self._recorder:
            level.value = wing.next
            self._recorder.note(self.path, wing, reason, None)
        wing.close()

    def _propagate(self, node: StoredNode, changed: Ints | None) -> float:
        """Tighten a box, and bound the objective on it. What is cut away lies above the cutoff."""
        context, cutoff = self.context, self.context.incumbents.cutoff
        propagator = context.thorough_propagator if self.mode is Mode.PROOF else context.propagator
        self.closed_bound = min(self.closed_bound, cutoff)
        node.unpropagated = NO_VARIABLES
        return propagator.tighten(node.lower, node.upper, cutoff, changed)

    def _visit(self, level: Level, wing: Wing) -> None:
        """Rules 2 and 3: visit the next node of a wing."""
        context, variable = self.context, level.variable
        node = StoredNode(*level.box(), level.node.x, warm=level.node.warm)
        node.lower[variable], node.upper[variable] = sorted((wing.next, wing.last))
        if not self._classic and not self._narrow_wing(level, wing, node):
            return
        convex_wing, bound = context.is_convex(node.lower, node.upper), wing.bound
        level.value = node.lower[variable] = node.upper[variable] = wing.next
        if not self._classic and wing.next != wing.last:
            node.unpropagated = np.array([variable])
            if not convex_wing:
                bound = max(bound, self._propagate(node, node.unpropagated))

        finding = self._examine(node, bound, variable)
        verdict = finding.verdict
        solved = verdict.outcome is Outcome.SOLVED
        self._observe(level, wing, verdict.value if solved else finding.bound)
        levels = self._conclude(node, finding, wing)

        self.path.extend(levels)
        wing.next, wing.visited = wing.next + wing.step, wing.visited + 1
        cutoff = context.incumbents.cutoff
        unproved = not levels and finding.bound < cutoff and context.options.keep == 1
        wing.refusals = wing.refusals + 1 if unproved else 0
        if convex_wing and verdict.plane and wing.is_open:
            rises = verdict.plane.slope[variable] * wing.step >= 0.0
            if rises and verdict.bound >= cutoff and not levels:
                wing.close()  # a refused node closes its wing
            else:
                bound_wing(context, wing, verdict.plane, variable, level.value)
        self._count(levels)

    def _narrow_wing(self, level: Level, wing: Wing, node: StoredNode) -> bool:
        """Propagate over the whole rest of a wing, so that its next node's plane holds for it.

        Return whether anything is left.
        """
        context, variable, changed = self.context, level.variable, level.node.unpropagated
        if changed is not None:
            changed = np.concatenate((changed, level.pinned, [variable]))
        wing.bound = max(wing.bound, self._propagate(node, changed))
        if wing.bound >= context.incumbents.cutoff:
            context.stats.nodes += 1
            context.stats.interval_refusals += 1
            self._observe(level, wing, math.inf)
            self._close(level, wing, Reason.INTERVAL)
            return False
        ends = float(node.lower[variable]), float(node.upper[variable])
        wing.next, wing.last = ends[:: wing.step]
        return True

    def _observe(self, level: Level, wing: Wing, value: float) -> None:
        """Update the pseudo-costs from a wing's first node."""
        parent, context = level.node, self.context
        if not wing.visited and value > -math.inf:
            rise = min(value, context.incumbents.cutoff) - parent.value
            move = abs(wing.next - parent.x[level.variable])
            context.pseudo_costs.observe(level.variable, wing.step > 0, rise, move)

    def _examine(self, node: StoredNode, bound: float, separation: int | None) -> Finding:
        context, options, lower, upper = self.context, self.context.options, node.lower, node.upper
        if bound >= context.incumbents.cutoff:
            return Finding(Verdict(Outcome.FAILED), bound, Reason.INTERVAL)
        if self.mode is Mode.PROOF:
            if (lower == upper).all():
                return evaluate_point(context, lower, Verdict(Outcome.FAILED))
            if not context.is_convex(lower, upper) and len(context.integers.free(lower, upper)):
                return Finding(Verdict(Outcome.FAILED), bound)
        question = context.question(lower, upper, node.x, node.warm if options.auxiliary else None)
        question.separation = separation if options.auxiliary else None
        question.rough = not options.classic and separation is not None
        return examine(context, question, bound, local=self.mode is Mode.LOCAL)

    def _conclude(self, node: StoredNode, finding: Finding, wing: Wing | None) -> Path:
        """Refuse a node, or accept it and return its levels."""
        context, stats, verdict = self.context, self.context.stats, finding.verdict
        if verdict.x is not None and verdict.outcome is Outcome.SOLVED:
            node.x, node.value, node.warm = verdict.x, verdict.value, verdict.warm
        levels = [] if finding.reason else self._separate(node, finding)
        reason = None if levels else finding.reason or Reason.UNSOLVED
        stats.nodes += 1
        if reason:
            self.closed_bound = min(self.closed_bound, finding.bound)
            stats.unproved += finding.bound < context.incumbents.cutoff
            stats.auxiliary_refusals += reason is Reason.AUXILIARY
            stats.interval_refusals += reason is Reason.INTERVAL
            stats.interruptions += reason is Reason.INTERRUPTED
            stats.bound_refusals += reason is Reason.INTERRUPTED
        if self._recorder:
            node.number = self._recorder.note(self.path, wing, reason, verdict)
        return levels

    def _separate(self, node: StoredNode, finding: Finding) -> Path:
        context, plane, candidates = self.context, finding.verdict.plane, finding.candidates
        if len(candidates) and plane and not self._classic and self._narrow_node(node, plane):
            candidates = context.integers.fractional(node.x, node.lower, node.upper)
        if len(candidates) and plane:
            depth = len(self.path)
            return levels_by_criterion(context, node, candidates, plane, finding.bound, depth)
        return levels_without_criterion(context, node, finding.bound)

    def _narrow_node(self, node: StoredNode, plane: Plane) -> bool:
        """§I.7.A for every integer variable at once. Return whether a bound has changed."""
        context, cutoff = self.context, self.context.incumbents.cutoff
        if not (context.options.refusal and -math.inf < plane.least < cutoff < math.inf):
            return False
        self.closed_bound = min(self.closed_bound, cutoff)
        changed = context.integers.narrow(plane.slope, cutoff - plane.least, node.lower, node.upper)
        if len(changed) and node.unpropagated is not None:
            node.unpropagated = np.concatenate((node.unpropagated, changed))
        return len(changed) > 0

    def _count(self, levels: Path) -> None:
        if levels:
            stats, node = self.context.stats, levels[0].node
            stats.accepted += 1
            stats.max_stored = max(stats.max_stored, len(self.path))
            if self.on_accept and not math.isnan(node.value):
                self.on_accept(node)
