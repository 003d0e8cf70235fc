"""Close a small box of integers by evaluating all its points in one batch."""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, ROUNDINGS_OF_DATA, ULP
from bbbx.model._model import Model
from bbbx.result._visits import Reason
from bbbx.search.nodes._node_result import NodeResult, unsolved
from bbbx.search.state._batches import Batch, evaluate, work_of_point
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_MOST_WORK, _WORK_OF_BATCH = 20_000_000, 100_000


class _Epigraph(NamedTuple):
    """A continuous variable that the objective presses against a side of its one row."""

    variable: int
    cost: float
    row: int
    slope: float
    side: float


class Enumeration:
    """It works in the user's own variables, and each point that may count is checked."""

    def __init__(self, state: SearchState, solvers: ModelSolvers) -> None:
        self._state, self._model = state, (model := solvers.original)
        self._postsolve = solvers.postsolve
        reals = np.flatnonzero(~model.integer & (model.lower < model.upper))
        is_allowed = solvers.features.enumeration and solvers.spec.jumps is None
        self._epigraph = _epigraph(model, int(reals[0])) if is_allowed and len(reals) == 1 else None
        self._applies = is_allowed and (not len(reals) or self._epigraph is not None)
        self._work_of_point = work_of_point(model) if self._applies else 0

    def work(self, lower: Floats, upper: Floats) -> float:
        """What it would take to close a box: inf if that cannot be done."""
        if not self._applies:
            return math.inf
        return _WORK_OF_BATCH + float(self._counts(lower, upper).prod()) * self._work_of_point

    def _counts(self, lower: Floats, upper: Floats) -> Floats:
        lower, upper = self._postsolve.backward_box(lower, upper)
        return np.where(self._model.integer, upper - lower + 1, 1.0)

    def __call__(
        self, lower: Floats, upper: Floats, most_work: float = math.inf
    ) -> NodeResult | None:
        """The node's refusal, or None if that would take more work."""
        if not (work := self.work(lower, upper)) <= min(most_work, _MOST_WORK):
            return None
        self._state.stats.work += int(work)
        model, incumbents = self._model, self._state.incumbents
        lower, counts = self._postsolve.backward_box(lower, upper)[0], self._counts(lower, upper)
        free = np.flatnonzero(counts > 1)
        points = np.tile(np.where(model.integer, lower, model.lower), (int(counts.prod()), 1))
        points[:, free] += (
            np.indices(counts[free].astype(int).tolist()).reshape(len(free), len(points)).T
        )
        points, values, rows = self._evaluate(points)
        if self._epigraph and (values == -math.inf).any():
            return None

        sizes = np.abs(np.where(np.isfinite(rows), rows, 0.0)).max(axis=0)
        margin = 2 * FEASIBILITY + ROUNDINGS_OF_DATA * ULP * sizes
        may_hold = ((rows >= model.row_lower - margin) & (rows <= model.row_upper + margin)).all(
            axis=1
        )
        places, bound = np.flatnonzero(may_hold & (values < incumbents.cutoff)), math.inf
        for place in places[np.argsort(values[places], kind="stable")].tolist():
            if values[place] >= incumbents.cutoff:
                break
            self._state.limits.check_time()
            # A check may fail by a rounding in the epigraph's row, which rules nothing out.
            value = incumbents.offer_original(points[place], is_promising=True)
            bound = min(bound, value, values[place] if self._epigraph else math.inf)
        bound = min(bound, incumbents.cutoff)
        reason = Reason.TERMINAL if bound < math.inf else Reason.INFEASIBLE
        return unsolved(bound, reason)

    def _evaluate(self, points: Floats) -> Batch:
        if self._epigraph is None:
            return evaluate(self._model, points)
        model, (j, cost, row, slope, side) = self._model, self._epigraph
        points[:, j] = 0.0
        _, values, rows = evaluate(model, points)
        points[:, j] = ((side - rows[:, row]) / slope).clip(model.lower[j], model.upper[j])
        is_free = (
            np.isfinite(rows[:, row])
            & (model.lower[j] < points[:, j])
            & (points[:, j] < model.upper[j])
        )
        rows[:, row] = np.where(is_free, side, rows[:, row] + slope * points[:, j])
        return Batch(points, values + cost * points[:, j], rows)


def _epigraph(model: Model, j: int) -> _Epigraph | None:
    rows, columns = model.jacobian_pattern
    if (
        model.evaluator.nonlinear[j]
        or model.evaluator.value_program.callback
        or (columns == j).sum() != 1
    ):
        return None
    x, row = np.clip(0.0, model.lower, model.upper), int(rows[columns == j][0])
    cost, slope = float(model.gradient(x)[j]), float(model.jacobian(x)[columns == j][0])
    side = float((model.row_upper if cost * slope < 0.0 else model.row_lower)[row])
    is_pressed = cost * slope != 0.0 and math.isfinite(cost + slope + side)
    return _Epigraph(j, cost, row, slope, side) if is_pressed else None
