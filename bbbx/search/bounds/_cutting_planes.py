"""Solve a convex node by cutting planes (Kelley, 1960), where Newton's steps make no headway.

That is at a kink which cannot be lifted, such as a repeated eigenvalue, and beside a singular
matrix. Each tangent plane holds on the whole box, so all nodes share them. The linear program only
chooses points and weights: the bound is that of the planes' mixture.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import FEASIBILITY
from bbbx.compiled._deadline import is_past
from bbbx.compiled._decorators import kernel
from bbbx.model._model import Model
from bbbx.plugins._protocols import Outcome
from bbbx.search.bounds._certificate import Plane
from bbbx.search.bounds._plane_pool import PlanePool
from bbbx.simplex._program import LinearProgram, empty_program
from bbbx.simplex._solve import linear_solver

# These guide the choice of the planes. Whichever are chosen, their bound holds.
_MOST_VARIABLES, _MOST_ROWS = 300, 600
_RECALLED = 10  # planes that are taken from the pool in one round
_PIVOTS = 5000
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
    plane: Plane | None
    pivots: int
    work: int


def suits(model: Model) -> bool:
    """Whether a model runs in XLA, is small enough for dense planes, and has finite bounds."""
    is_small = model.size <= _MOST_VARIABLES and model.rows <= _MOST_ROWS
    is_bounded = np.isfinite(model.upper - model.lower)[model.evaluator.nonlinear].all()
    return bool(model.evaluator.value_program.callback and is_small and is_bounded)


def _program(columns: int, rows: int) -> LinearProgram:
    """Minimise the last column, on rows with upper bounds."""
    program = empty_program(columns, rows, rows * columns, columns - 1)
    program.cost[-1] = 1.0
    program.lower[:], program.upper[:], program.row_lower[:] = -math.inf, math.inf, -math.inf
    return program


class CuttingPlanes:
    """The program's last column stands for the objective. A solve starts where the last ended."""

    def __init__(self, model: Model, deadline: Callable[[], float]) -> None:
        self._model, self._deadline, self._pool = model, deadline, PlanePool(model)
        #: The pool's rows that are in the program.
        self._rows = np.arange(self._pool.linear)
        room = self._pool.linear + 3 * model.size + model.nonlinear_rows + 5 * _RECALLED
        self._program = _program(model.size + 1, room)
        self._solver = linear_solver(self._program)

    def solve(
        self, lower: Floats, upper: Floats, start: Floats, cutoff: float, effort: KelleyLimits
    ) -> Found:
        program, pool, x = self._program, self._pool, start.clip(lower, upper)
        program.lower[:-1], program.upper[:-1] = lower, upper
        program.unit[:-1] = _power_of_two(np.minimum(upper - lower, 1e3 * (1.0 + np.abs(x))))
        self._drop_slack_rows()
        if not pool.slopes[self._rows, -1].any():
            self._cut_near(x, -math.inf, lower, upper)
        outcome, plane, pivots, rounds = Outcome.FAILED, None, 0, 0
        while rounds < effort.rounds and not is_past(self._deadline()):
            outcome, steps = self._run()
            pivots, rounds, x = pivots + steps, rounds + 1, program.x[:-1].copy()
            weights, is_ray = -program.y[: len(self._rows)], outcome is Outcome.INFEASIBLE
            plane = pool.mixture(self._rows, weights, x, lower, upper, is_ray)
            if outcome is Outcome.SOLVED and plane.bound >= cutoff:
                outcome = Outcome.CUT_OFF
            if outcome is not Outcome.SOLVED or effort is PROBE:
                break
            if len(known := pool.violated(program.x, 100 * _GAP, _RECALLED)):
                self._include(known)
            elif (
                end := self._refine(x, lower, upper, cutoff, rounds >= effort.rough_rounds)
            ) is not None:
                x = end
                break
        return Found(outcome, x, plane, pivots, rounds * _WORK_OF_ROUND)

    def _refine(
        self, x: Floats, lower: Floats, upper: Floats, cutoff: float, is_late: bool
    ) -> Floats | None:
        """Add the planes at the program's solution. Return the point to end on, if it is time."""
        estimate = float(self._program.x[-1])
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
            if found := self._pool.cut(point, -math.inf if share else estimate):
                value, violation, rows = found
                self._include(np.array(rows, np.int64))
                self._set_unit(min(abs(value), abs(estimate) or math.inf))
                return point, value, violation
        return x, math.nan, math.nan

    def _set_unit(self, size: float) -> None:
        """The objective's unit is its size, unless that is next to nothing beside its slopes."""
        slopes, unit = self._pool.slopes[self._rows], self._program.unit
        swings = np.abs(slopes[slopes[:, -1] < 0.0, :-1]) @ unit[:-1]
        unit[-1] = _power_of_two(max(size, _LEAST_UNIT * swings.min() if len(swings) else 0.0))

    def _include(self, rows: Ints) -> None:
        if len(self._rows) + len(rows) > len(self._program.y):
            self._drop_slack_rows()
        rows = rows[: len(self._program.y) - len(self._rows)]
        self._program.row_basic[len(self._rows) :] = True
        self._rows = np.append(self._rows, rows)

    def _drop_slack_rows(self) -> None:
        is_slack = self._program.row_basic[: len(self._rows)]
        kept = ~is_slack | (self._rows < self._pool.linear)
        self._rows = self._rows[kept]
        self._program.row_basic[: len(self._rows)] = is_slack[kept]

    def _run(self) -> tuple[Outcome, int]:
        program, slopes, count = self._program, self._pool.slopes[self._rows], len(self._rows)
        rows, columns = np.nonzero(slopes)
        _set_rows(program, count)
        program.start[: count + 1] = np.searchsorted(rows, np.arange(count + 1))
        program.index[: len(rows)], program.value[: len(rows)] = columns, slopes[rows, columns]
        program.row_upper[:count] = self._pool.limits[self._rows]
        return self._solver(math.inf, _PIVOTS)[:2]


@kernel
def _set_rows(program: LinearProgram, count: int) -> None:
    program.rows = count


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.ldexp(1.0, np.frexp(sizes)[1])
