"""Turn an accepted node into levels, and bound their wings."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.outer._outer import PROBE
from bbbx.plugins._protocols import Outcome
from bbbx.plugins._registry import Plugin
from bbbx.search.bounds._certificate import Plane, bound_after
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.method._domain_reduction import DomainReduction
from bbbx.search.method._node_view import (
    NodeView,
    ask_criterion,
    ask_ranker,
    by_priority,
    probed_bounds,
)
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.state._path import (
    LONG_WALK,
    WIDE,
    Level,
    Path,
    StoredNode,
    Wing,
    branch,
    restrict,
)
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_LEVELS_PER_VARIABLE = 6  # on a longer path, every wing walks


#: The separation variable, whether its right wing comes first, whether its wings restrict, and the
#: bounds of the left one and of the right one.
Choice = tuple[int, bool, bool, float, float]


class BranchingRules(NamedTuple):
    """The plugins that choose the levels."""

    criterion: Plugin
    ranker: Plugin


class Brancher(ABC):
    """What turns an accepted node into levels."""

    def __init__(
        self,
        state: SearchState,
        solvers: ModelSolvers,
        reduction: DomainReduction,
        rules: BranchingRules,
    ) -> None:
        self._state, self._solvers = state, solvers
        self.criterion = by_priority(rules.criterion, solvers.spec.presolved.priority)
        self._reduction, self._ranker = reduction, rules.ranker

    @abstractmethod
    def branch(self, node: StoredNode, result: NodeResult, depth: int) -> Path:
        """The node's levels."""

    def observe(self, level: Level, wing: Wing, value: float) -> None:
        """Update the pseudo-costs from the value of a wing's first node."""
        parent, state = level.node, self._state
        if not wing.visited and value > -math.inf:
            rise = min(value, state.incumbents.cutoff) - parent.value
            move = abs(wing.next - parent.x[level.variable])
            state.pseudo_costs.observe(level.variable, wing.step > 0, rise, move)


class IntegerBrancher(Brancher):
    """The paper's levels, whose wings walk an integer variable."""

    #: Whether a walk has been long. A steep wing closes within a few nodes, and is best walked.
    is_flat = False

    def branch(self, node: StoredNode, result: NodeResult, depth: int) -> Path:
        """One level for each FIV (§I.10), then one for the separation variable (§I.11)."""
        plane, candidates = result.answer.plane, result.candidates
        if len(candidates) and plane and self._reduction.fix_by_reduced_costs(node, plane):
            candidates = self._solvers.integers.fractional(node.x, node.lower, node.upper)
        if len(candidates) and plane:
            return self._by_criterion(node, candidates, plane, result.bound, depth)
        return self._without_criterion(node, result.bound)

    def bound_rest(self, level: Level, wing: Wing, answer: CheckedAnswer, refused: bool) -> None:
        """Bound what is left of a convex wing, by the plane of the node just visited."""
        if answer.plane and wing.is_open:
            rises = answer.plane.reduced_cost[level.variable] * wing.step >= 0.0
            if rises and refused and answer.plane.bound >= self._state.incumbents.cutoff:
                wing.close()  # a refused node closes its wing
            else:
                self._bound_wing(wing, answer.plane, level.variable, level.span[0])

    def stop_walking(self, level: Level, wing: Wing, depth: int) -> None:
        """Once wings have proved flat, what is left of a wide one becomes a single node."""
        self.is_flat |= wing.visited >= LONG_WALK
        if not wing.restricts and self._is_wide(abs(wing.last - wing.next), depth):
            for each in level.wings:
                each.restricts = True

    def _bound_wing(self, wing: Wing, plane: Plane, variable: int, at: float) -> None:
        """§I.7.A: carry a plane along a wing, from the value `at` where it has its minimum."""
        slope = float(plane.reduced_cost[variable])
        if not wing.is_open or not math.isfinite(slope):
            return
        rise = wing.rise(slope, at)
        if self._solvers.options.refusal:
            self._state.stats.evaluations += 1
        else:
            rise = min(rise, 0.0)
        wing.bound = max(wing.bound, bound_after(plane.dual_bound, plane.is_farkas, rise))

    def _by_criterion(
        self, node: StoredNode, candidates: Ints, plane: Plane, bound: float, depth: int
    ) -> Path:
        view = self._view(node, candidates, plane.reduced_cost, depth)
        fivs = self._solvers.integers.fortuitous(node.x, node.lower, node.upper)
        order = np.array(ask_ranker(self._ranker, view, fivs) if len(fivs) else (), np.int64)
        variable, up, restricts, *bounds = self._choice(view, node, bound, depth)
        levels = [
            self._fiv_level(node, order[:place], fiv, bound, plane)
            for place, fiv in enumerate(order.tolist())
        ]
        if restricts:
            level = restrict(node, variable, node.x[variable], up, bound, integer=True)
        else:
            level = branch(node, variable, up, bound)
        level.pinned = order
        for wing in level.wings:
            wing.bound = bounds[wing.step > 0]
        return [*levels, level]

    def choose(
        self, node: StoredNode, candidates: Ints, slope: Floats, bound: float, depth: int
    ) -> Choice:
        """Ask the criterion, for a node whose FIVs stay free."""
        return self._choice(self._view(node, candidates, slope, depth), node, bound, depth)

    def _view(self, node: StoredNode, candidates: Ints, slope: Floats, depth: int) -> NodeView:
        probe = partial(self._probe_by_solving, node)
        return NodeView(self._state, node, candidates, slope, depth, probe)

    def _choice(self, view: NodeView, node: StoredNode, bound: float, depth: int) -> Choice:
        j, up = ask_criterion(self.criterion, view)
        restricts = self._is_wide(node.upper[j] - node.lower[j], depth)
        return j, up, restricts, *probed_bounds(view, j, bound)

    def _is_wide(self, width: float, depth: int) -> bool:
        """Whether to restrict a variable, and not walk it. That may not make the path endless."""
        solvers = self._solvers
        if not self.is_flat or width < WIDE or not solvers.features.range_wings:
            return False
        return solvers.presolved.convex and depth < _LEVELS_PER_VARIABLE * len(
            solvers.integers.indices
        )

    def _probe_by_solving(self, node: StoredNode, variable: int, up: bool) -> tuple[float, float]:
        """Estimate a wing by one step from the node's solution, and bound it."""
        state, solvers = self._state, self._solvers
        state.limits.check_time()
        state.stats.probes += 1
        lower, upper, cutoff = node.lower.copy(), node.upper.copy(), state.incumbents.cutoff
        (lower if up else upper)[variable] = math.floor(node.x[variable]) + up
        changed = np.array([variable])
        propagates = solvers.features.propagation
        if propagates and solvers.propagator.tighten(lower, upper, cutoff, changed) >= cutoff:
            return math.inf, cutoff
        value, bound = estimate(state, solvers, node, lower, upper)
        return (math.inf, cutoff) if bound >= cutoff else (value, bound)

    def _fiv_level(
        self, node: StoredNode, pinned: Ints, variable: int, bound: float, plane: Plane
    ) -> Level:
        """The FIV's present value is searched first, by the levels below. One wing remains."""
        value = float(np.rint(node.x[variable]))
        lower, upper = float(node.lower[variable]), float(node.upper[variable])
        wings = [Wing(value - 1, lower, -1, bound), Wing(value + 1, upper, 1, bound)]
        for wing in wings:
            self._bound_wing(
                wing, plane, variable, lower if plane.reduced_cost[variable] > 0.0 else upper
            )
        return Level(node, variable, wings, (value, value), pinned)

    def _without_criterion(self, node: StoredNode, bound: float) -> Path:
        """Separate a node that has no fractional solution to go by. A leaf has no level.

        A variable that is not quite integral goes first: its rounding may be what spoiled the
        point. Otherwise the narrowest does, of those that keep the problem from being convex.
        """
        free = self._solvers.integers.free(node.lower, node.upper)
        if not len(free):
            return []
        needed, solved = self._solvers.presolved.convex_once_fixed, not math.isnan(node.value)
        if needed is not None and needed[free].any() and not solved:
            free = free[needed[free]]
        offset = np.abs(node.x[free] - np.rint(node.x[free]))
        widths = node.upper[free] - node.lower[free]
        variable = int(free[offset.argmax() if offset.max() > 0.0 and solved else widths.argmin()])
        level = branch(node, variable, up=False, bound=bound)
        if node.x[variable] > level.wings[0].next + 0.5:
            level.wings.reverse()
        return [level]


def estimate(
    state: SearchState, solvers: ModelSolvers, node: StoredNode, lower: Floats, upper: Floats
) -> tuple[float, float]:
    """The value of a box, which is inf if it seems to hold no point, and its proved bound."""
    cutoff = state.incumbents.cutoff
    if outer := solvers.spec.outer:
        check_time = state.limits.check_time
        found = outer.bound((lower, upper), node.warm, cutoff, PROBE, state.stats, check_time)
        if found.outcome is Outcome.INFEASIBLE:
            return math.inf, math.inf if found.least > 0.0 else -math.inf
        return max(found.value, node.value), found.least
    problem = solvers.node_problem(lower, upper, node.x, node.warm, cutoff)
    problem.probe = True
    answer = solvers.solver.solve(problem)
    if answer.outcome is Outcome.INFEASIBLE:
        return math.inf, answer.bound
    guess = answer.plane.lagrangian if answer.plane else math.nan
    return guess if node.value < guess < math.inf else node.value, answer.bound
