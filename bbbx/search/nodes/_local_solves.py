"""Look for feasible points near the solutions of linear relaxations."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.plugins._protocols import Outcome
from bbbx.search.nodes._repair import offer_from_inside
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_SHARE, _LEAST_SHARE = 1.0, 0.04  # of the other work: just after a success, and always
_FRUITLESS = 20  # solves without a success, after which the first share is a half
_SUCCESS = 1e-4  # the share by which the cutoff must fall
_BESIDE_INPUTS = 0.2  # of those shares, where the search finds points by itself
_SOLVE = 50_000  # the work around a solve
_ROUNDING_CREDIT = 5_000_000  # the work in hand from which a fractional solution is rounded


class LocalSolves:
    """Solve the model from the relaxation's point, with the integer variables held."""

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._solvers, self._size = state, solvers, solvers.model.size
        self._credit, self._seen, self._fruitless = 0.0, state.stats.work, 0
        self._has_reals = not solvers.original.integer.all()

    def look_near(self, x: Floats, lower: Floats, upper: Floats, is_root: bool) -> None:
        solvers, incumbents = self._solvers, self._state.incumbents
        self._earn()
        x, cutoff = x[: self._size], incumbents.cutoff
        is_integral = not len(solvers.integers.fractional(x, lower, upper))
        if is_integral and solvers.relaxation.is_nearly_exact() and incumbents.offer(x) == math.inf:
            self._credit = max(self._credit, 0.0) if self._fruitless < _FRUITLESS else self._credit
        is_due = is_root or self._credit >= (0.0 if is_integral else _ROUNDING_CREDIT)
        self._take_turn(x, is_due, cutoff)

    def look_from(self, x: Floats, is_urgent: bool) -> None:
        """The same from a point that is whole where it must be, and that no relaxation gave."""
        self._earn(_BESIDE_INPUTS)
        self._take_turn(x, is_urgent or self._credit >= 0.0, self._state.incumbents.cutoff)

    def _earn(self, weight: float = 1.0) -> None:
        share = _LEAST_SHARE + _SHARE / (1 + self._fruitless / _FRUITLESS)
        self._credit += weight * share * max(self._state.stats.work - self._seen, 0)

    def _take_turn(self, x: Floats, is_due: bool, cutoff: float) -> None:
        stats, incumbents = self._state.stats, self._state.incumbents
        if is_due:
            before = stats.work
            self._solve_from(x)
            self._credit -= stats.work - before
            self._fruitless += 1
        if is_success(cutoff, incumbents.cutoff, _SUCCESS):
            self._fruitless //= 2
        self._seen = stats.work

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
