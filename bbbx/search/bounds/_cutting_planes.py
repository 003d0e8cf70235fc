"""Solve a convex node by cutting planes (Kelley, 1960), where Newton's steps make no headway.

That is at a kink which cannot be lifted, such as a repeated eigenvalue, and beside a singular
matrix. Each tangent plane holds on the whole box, so all nodes share them in a cut pool.
The functions run in XLA, where there are no intervals, so a plane gets an allowance for rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, ULP
from bbbx.compiled._deadline import is_past
from bbbx.lp._program import (
    MODEL,
    PERMANENT,
    TANGENT,
    drop_slack_rows,
    empty_program,
    rows_of,
    with_rows,
)
from bbbx.lp._relaxation import LPRelaxation, Rounds
from bbbx.lp._rows import Rows
from bbbx.lp._safe_bound import certify_plane, integer_spans
from bbbx.model._model import Model
from bbbx.plugins._protocols import Outcome
from bbbx.result._values import Stats
from bbbx.search.bounds._certificate import Plane

# These guide the choice of the planes. Whichever are chosen, their bound holds.
_MOST_VARIABLES, _MOST_ROWS = 300, 600
_RECALLED = 10  # planes that are taken from the pool in one round
_POOL_LIFE = 3000  # rounds
_PIVOTS = 20_000
#: The gap at which a solve ends, as a share of the value: always, and while x is fractional.
_GAP, _ROUGH_GAP = 1e-8, 1e-3
#: While x is fractional, it also ends once the gap is this share of the value's way to the cutoff.
_CUTOFF_GAP = 0.5
_FRACTIONAL, _LEAST_UNIT = 1e-4, 1e-3
#: A point that yields no plane is moved by these shares towards the middle of the box.
_RETREATS = (0.0, 1e-3, 0.03, 0.5, 1.0)
_WORK_OF_ROUND = 150_000


class KelleyLimits(NamedTuple):
    """The most linear programs of a solve, and the most once x is fractional."""

    rounds: int
    rough_rounds: int


ROOT, NODE, PROBE = KelleyLimits(500, 150), KelleyLimits(500, 12), KelleyLimits(1, 1)


class Found(NamedTuple):
    """`SOLVED` at a fractional x says only that more planes are not worth their time."""

    outcome: Outcome
    x: Floats
    plane: Plane
    pivots: int
    work: int


def suits(model: Model) -> bool:
    """Whether a model runs in XLA, is small enough for dense planes, and has finite bounds."""
    is_small = model.size <= _MOST_VARIABLES and model.rows <= _MOST_ROWS
    is_bounded = np.isfinite(model.upper - model.lower)[model.evaluator.nonlinear].all()
    return bool(model.evaluator.value_program.callback and is_small and is_bounded)


class CuttingPlanes(LPRelaxation):
    """The program's last column stands for the objective. A solve starts where the last ended.

    Each of the model's functions must be convex where it has a bound.
    """

    pause, entry_work = 5000, 0

    def __init__(self, model: Model, deadline: Callable[[], float]) -> None:
        program = empty_program(model.size + 1, 0, 0, model.size)
        program.cost[-1], program.lower[-1], program.upper[-1] = 1.0, -math.inf, math.inf
        program = with_rows(program, Rows.linear(model), MODEL, age=PERMANENT, exact=True)
        super().__init__(program, _WORK_OF_ROUND, _POOL_LIFE)
        self._model, self._deadline = model, deadline
        self._spans = integer_spans(model.integer, model.lower, model.upper)
        # What the last solve has shown, and the point to end on.
        self._plane, self._x = Plane(-math.inf, np.zeros(model.size), False, 0.0, 0.0), program.x

    def solve(
        self, lower: Floats, upper: Floats, start: Floats, cutoff: float, effort: KelleyLimits
    ) -> Found:
        program, stats, x = self.program, Stats(), start.clip(lower, upper)
        program.lower[:-1], program.upper[:-1] = lower, upper
        program.unit[:-1] = _power_of_two(np.minimum(upper - lower, 1e3 * (1.0 + np.abs(x))))
        drop_slack_rows(program, 0, 0)
        if not (rows_of(program).column == len(x)).any():
            self._cut_near(x, -math.inf, lower, upper)
        rounds = self._rounds(lower, upper, cutoff, effort)
        outcome, bound, _ = self.solve_and_cut(
            rounds, cutoff, _PIVOTS, math.inf, stats, lambda: None
        )
        if outcome is not Outcome.INFEASIBLE and bound >= cutoff:
            outcome = Outcome.CUT_OFF
        elif outcome is Outcome.CUT_OFF:  # it has not stood up
            outcome = Outcome.FAILED
        return Found(outcome, self._x, self._plane, stats.pivots, stats.work)

    def _prove(self, is_ray: bool, most: float) -> float:
        program, proof = self.program, self.proof
        least = certify_plane(program, program.lower, program.upper, self._spans, proof, is_ray)
        self._x, self.value = program.x[:-1].copy(), math.inf if is_ray else float(program.x[-1])
        self._plane = Plane(least, proof.slope[:-1].copy(), is_ray, self.value, self.value)
        return self._plane.bound

    def _rounds(self, lower: Floats, upper: Floats, cutoff: float, effort: KelleyLimits) -> Rounds:
        """New planes are dear, so they are taken only where the pool has none that cuts."""
        for turn in range(1, effort.rounds):
            if is_past(self._deadline()):
                return
            drop_slack_rows(self.program, len(lower), len(lower) + _RECALLED)
            if not self.recall(_RECALLED, Stats()):
                end = self._refine(self._x, lower, upper, cutoff, turn >= effort.rough_rounds)
                if end is not None:
                    self._x = end
                    return
            yield True

    def _refine(
        self, x: Floats, lower: Floats, upper: Floats, cutoff: float, is_late: bool
    ) -> Floats | None:
        """Add the planes at the program's solution. Return the point to end on, if it is time."""
        estimate = self.value
        point, value, violation = self._cut_near(x, estimate, lower, upper)
        enough = _GAP * abs(value)
        if (np.abs(point - np.rint(point))[self._model.integer] > _FRACTIONAL).any():
            if is_late:
                return point
            room = _CUTOFF_GAP * (cutoff - value) if cutoff < math.inf else 0.0
            enough = max(_ROUGH_GAP * abs(value), room)
        is_close = value - estimate <= enough and violation <= FEASIBILITY / 10
        return point if is_close or math.isnan(value) else None

    def _cut_near(
        self, x: Floats, estimate: float, lower: Floats, upper: Floats
    ) -> tuple[Floats, float, float]:
        """Where planes were taken, and the value and violation there. Those are NaN if none was."""
        middle = np.where(upper - lower < math.inf, lower / 2 + upper / 2, x)
        for share in _RETREATS:
            point = (x + share * (middle - x)).clip(lower, upper)
            if found := self._cut(point, -math.inf if share else estimate):
                self._set_unit(min(abs(found[0]), abs(estimate) or math.inf))
                return point, *found
        return x, math.nan, math.nan

    def _cut(self, x: Floats, t: float) -> tuple[float, float] | None:
        """Add the planes at x that cut off (x, t). None if there are none to be trusted.

        Return the objective, and the largest violation of a nonlinear row.
        """
        model, evaluator, k = self._model, self._model.evaluator, self._model.nonlinear_rows
        if evaluator.outline and evaluator.outline.is_ill_conditioned(x):
            return None
        values, slopes = evaluator.values(x), np.zeros((k + 1, model.size + 1))
        slopes[evaluator.jacobian_pattern] = evaluator.jacobian(x)
        if not math.isfinite(values.sum() + slopes.sum()):
            return None
        slopes[0, -1] = -1.0
        excess = np.append(values[1:] - model.row_upper[:k], model.row_lower[:k] - values[1:])
        is_cut = np.append(values[0] > t, excess > 0.0)
        slopes, height = np.vstack([slopes, -slopes[1:]])[is_cut], np.append(values[0], excess)
        terms, height = slopes[:, :-1] * x, height[is_cut]
        allowance = (len(x) + 2) * ULP * (np.abs(height) + np.abs(terms).sum(axis=1))
        limit, (row, column) = terms.sum(axis=1) - height + allowance, np.nonzero(slopes)
        self.add_cuts(Rows.of(row, column, slopes[row, column], limit), TANGENT)
        return float(values[0]), float(excess.max(initial=0.0))

    def _set_unit(self, size: float) -> None:
        """The objective's unit is its size, unless that is next to nothing beside its slopes."""
        rows, unit = rows_of(self.program), self.program.unit
        is_objective = rows.column == len(unit) - 1
        swings = rows.total(np.abs(rows.value) * unit[rows.column] * ~is_objective)
        least = swings[rows.row[is_objective]].min() if is_objective.any() else 0.0
        unit[-1] = _power_of_two(max(size, _LEAST_UNIT * least))


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.ldexp(1.0, np.frexp(sizes)[1])
