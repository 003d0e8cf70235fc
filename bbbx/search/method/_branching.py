"""Choose how an accepted node is separated."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.outer._outer import PROBE
from bbbx.plugins._protocols import Outcome
from bbbx.plugins._registry import Plugin
from bbbx.search.method._node_view import NodeView
from bbbx.search.method._rules import Walk
from bbbx.search.nodes._node_result import NO_VARIABLES, NodeResult, Separation
from bbbx.search.state._path import TreeNode, halves
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers


class BranchingRules(NamedTuple):
    """The plugins that choose the levels."""

    criterion: Plugin
    ranker: Plugin


class Brancher(ABC):
    def __init__(
        self,
        state: SearchState,
        solvers: ModelSolvers,
        rules: BranchingRules,
        walk: Walk,
        node: TreeNode,
    ) -> None:
        """`node` is whichever one the walk is at."""
        self._state, self._solvers, self._walk, self._node = state, solvers, walk, node
        self._criterion, self._ranker = rules
        self._fixes_fivs = not rules.ranker.capabilities.fixes_nothing
        self._view = NodeView(state, walk, node, solvers.spec, self._probe_integer)

    @abstractmethod
    def branch(self, result: NodeResult, candidates: int, depth: int) -> Separation | None:
        """The walk lists so many fractional variables. A node with nothing to separate has None."""

    @abstractmethod
    def _probe_box(self, lower: Floats, upper: Floats, variable: int) -> tuple[float, float]:
        """The value of a part of the node, inf if it seems to be empty, and its proved bound."""

    def _probe(self, variable: int, point: float, up: bool, integer: bool) -> tuple[float, float]:
        """Estimate one side of a separation by a short solve, and bound it."""
        state, lower, upper = self._state, self._node.lower.copy(), self._node.upper.copy()
        state.limits.check_time()
        state.stats.probes += 1
        ends = halves(point, lower[variable], upper[variable], integer)
        (lower if up else upper)[variable], cutoff = ends[up], state.incumbents.cutoff
        value, bound = self._probe_box(lower, upper, variable)
        return (math.inf, cutoff) if bound >= cutoff else (value, bound)

    def _probe_integer(self, variable: int, up: bool) -> tuple[float, float]:
        return self._probe(variable, self._node.x[variable], up, integer=True)


class IntegerBrancher(Brancher):
    """The paper's levels: one for each FIV (§I.10), then one for the separation variable."""

    def branch(self, result: NodeResult, candidates: int, depth: int) -> Separation | None:
        node, view, bound, fivs = self._node, self._view, result.bound, NO_VARIABLES
        if not (candidates and result.answer.plane):
            return self._without_criterion(bound)
        view.show(candidates, depth)
        if self._fixes_fivs:
            fivs = self._solvers.integers.fortuitous(node.x, node.lower, node.upper)
            fivs = view.ask_ranker(self._ranker, fivs) if len(fivs) else fivs
        return view.ask_criterion(self._criterion, bound, fivs)

    def _without_criterion(self, bound: float) -> Separation | None:
        """Separate a node that has no fractional solution to go by.

        A variable that is not quite integral goes first: its rounding may be what spoiled the
        point. Otherwise the narrowest does, of those that keep the problem from being convex.
        """
        node = self._node
        if not len(free := self._solvers.integers.free(node.lower, node.upper)):
            return None
        needed, solved = self._solvers.presolved.convex_once_fixed, not math.isnan(node.value)
        if needed is not None and needed[free].any() and not solved:
            free = free[needed[free]]
        offset = np.abs(node.x[free] - np.rint(node.x[free]))
        widths = node.upper[free] - node.lower[free]
        j = int(free[offset.argmax() if offset.max() > 0.0 and solved else widths.argmin()])
        below, above = halves(node.x[j], node.lower[j], node.upper[j], integer=True)
        return Separation(node.value, j, bool(node.x[j] > below + 0.5), bound, bound, below, above)

    def _probe_box(self, lower: Floats, upper: Floats, variable: int) -> tuple[float, float]:
        state, solvers, node = self._state, self._solvers, self._node
        cutoff, propagates = state.incumbents.cutoff, solvers.features.propagation
        changed = np.array([variable])
        if propagates and solvers.propagator.tighten(lower, upper, cutoff, changed) >= cutoff:
            return math.inf, cutoff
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
