"""Look for feasible points near the solutions of linear relaxations."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.plugins._protocols import Outcome
from bbbx.search.nodes._repair import offer_from_inside
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_BESIDE_INPUTS = 0.2  # of their usual share, where the search finds points by itself
_SOLVE = 50_000  # the work around a solve
_ROUNDING_CREDIT = 5_000_000  # the work in hand from which a fractional solution is rounded


class LocalSolves:
    """Solve the model from the relaxation's point, with the integer variables held."""

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._solvers, self._size = state, solvers, solvers.model.size
        self._budget = state.scheduler.in_nodes
        self._earn(weight=0.0)  # the work so far was not this search's
        self._has_reals = not solvers.original.integer.all()

    def look_near(self, x: Floats, lower: Floats, upper: Floats, is_root: bool) -> None:
        solvers, incumbents, budget = self._solvers, self._state.incumbents, self._budget
        self._earn()
        x = x[: self._size]
        is_integral = not len(solvers.integers.fractional(x, lower, upper))
        if is_integral and solvers.relaxation.is_nearly_exact():
            incumbents.offer(x)
        if is_root or budget.credit >= (0.0 if is_integral else _ROUNDING_CREDIT):
            self._take_turn(x)

    def look_from(self, x: Floats, is_urgent: bool) -> None:
        """The same from a point that is whole where it must be, and that no relaxation gave."""
        self._earn(_BESIDE_INPUTS)
        if is_urgent or self._budget.credit >= 0.0:
            self._take_turn(x)

    def _earn(self, weight: float = 1.0) -> None:
        state = self._state
        self._budget.earn(state.stats.work - state.scheduler.work, state.incumbents.cutoff, weight)

    def _take_turn(self, x: Floats) -> None:
        state = self._state
        with state.scheduler.turn("local solve", self._budget, state.stats, state.incumbents):
            self._solve_from(x)

    def _solve_from(self, x: Floats) -> None:
        solvers, incumbents, model = self._solvers, self._state.incumbents, self._solvers.model
        x = np.where(model.integer, np.rint(x), x).clip(model.lower, model.upper)
        lower, upper = (np.where(model.integer, x, end) for end in (model.lower, model.upper))
        self._state.stats.work += _SOLVE
        if not self._has_reals:
            incumbents.offer(x)
            return
        box = lower.copy(), upper.copy()
        if model.integer.any() and solvers.propagator.tighten(*box, incumbents.cutoff) == math.inf:
            return
        self._state.stats.heuristic_solves += 1
        answer = solvers.solver.solve(
            solvers.node_problem(lower, upper, x, None, incumbents.cutoff)
        )
        if answer.x is None or incumbents.offer(answer.x) < math.inf:
            return
        if answer.outcome is Outcome.SOLVED and answer.value < incumbents.cutoff:
            offer_from_inside(incumbents, solvers, answer.x)
