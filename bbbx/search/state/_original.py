"""Solve the user's own model, and not presolve's, with the integer variables held."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.interval._sizes import Terms
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES
from bbbx.plugins._protocols import Answer, Outcome, Request
from bbbx.plugins._registry import resolve
from bbbx.search.bounds._node_solver import NodeSolver
from bbbx.search.state._limits import Limits

_GRACE = 0.02  # seconds past the deadline, for the multipliers of the best point
_SHARES = (0.9, 0.3, 0.01)
_AT_KINKS, _NEAR_MISS = 8, 20  # linearisations
_TOO_LATE = 0.2  # seconds past it, after which they are not begun: the steps are slow

Solve = Callable[[Request], Answer]


class OriginalSolver:
    """It uses GRG, whatever the backend: that of the nodes' solver, if the models are the same."""

    def __init__(self, model: Model, node_solver: NodeSolver, limits: Limits) -> None:
        self._model, self._node_solver, self._limits = model, node_solver, limits
        self._grg = resolve("backend", "grg").target
        #: The best point is solved for the audit, as a local optimum, and for its multipliers.
        self._last = b"", Answer(Outcome.FAILED)

    def solve(self, x: Floats) -> Answer:
        if time.monotonic() > self._limits.deadline + _TOO_LATE:
            return Answer(Outcome.FAILED)
        if (key := x.tobytes()) != self._last[0]:
            self._last = key, self._exact(self._request(x))
        return self._last[1]

    def solve_within_tolerance(self, x: Floats) -> Answer:
        """The same with the rows widened, by as small a share of their tolerances as will do."""
        request, answer = replace(self._request(x), exacting=True), Answer(Outcome.FAILED)
        tolerances = Terms(self._model, request.start).tolerances()
        for share in _SHARES:
            closer = self._with_margins(-share * tolerances, max_iterations=_NEAR_MISS)(request)
            if closer.outcome is not Outcome.SOLVED:
                break
            answer = closer
        return answer

    def solve_inside(self, x: Floats, margins: Floats) -> Answer:
        """The same, as exactly as can be, with each row's bounds drawn in by its margin."""
        request = replace(self._request(x), exacting=True)
        return self._with_margins(margins)(request)

    def _request(self, x: Floats) -> Request:
        model, x = self._model, x.copy()
        lower, upper = (np.where(model.integer, x, bound) for bound in (model.lower, model.upper))
        deadline = max(self._limits.deadline, time.monotonic() + _GRACE)
        return Request(lower, upper, x, deadline=deadline)

    @cached_property
    def _exact(self) -> Solve:
        original, solver = self._model, self._node_solver
        is_same = (
            solver.backend.target == self._grg
            and solver.model.evaluator is original.evaluator
            and solver.model.linear_values is original.linear_values
            and np.array_equal(solver.model.row_lower, original.row_lower)
            and np.array_equal(solver.model.row_upper, original.row_upper)
        )
        if is_same:
            return solver.backend_solver
        # It starts at a solution. If that is on a kink, more steps would only zigzag across it.
        has_kinks = np.isin(original.evaluator.value_program.code[:, 0], CHOICES).any()
        grg = replace(self._grg, max_iterations=_AT_KINKS) if has_kinks else self._grg
        return grg.prepare(original)

    def _with_margins(self, margins: Floats, **settings: Any) -> Solve:
        model = self._model
        lower, upper = model.row_lower + margins, model.row_upper - margins
        grg = replace(self._grg, **settings)
        return grg.prepare(replace(model, row_lower=lower, row_upper=upper))
