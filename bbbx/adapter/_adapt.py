"""Answer requests with a general local solver, whose own verdicts are never used."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from bbbx.adapter._descent import Descent, LocalSolver
from bbbx.adapter._lagrangian import excess, lagrangian_bound, violation
from bbbx.adapter._polish import usable
from bbbx.adapter._reduction import Reduction
from bbbx.adapter._tolerances import (
    ACCEPTABLE,
    ANSWER_NUDGE,
    DIVERGING,
    NEGLIGIBLE_VIOLATION,
    WELL_INSIDE,
)
from bbbx.adapter._views import Elastic, Restricted, clip, inward
from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Outcome, Request

_RANDOM_STARTS = 20


def adapt(model: Model, solver: LocalSolver) -> Callable[[Request], Answer]:
    """Make what `Backend.prepare` returns from `solver`, a function from `Task` to `Attempt`.

    The solver only has to descend. Around it, this removes fixed variables and redundant rows,
    finds a start where the functions are defined, scales, polishes the answer with Newton's
    method, runs a phase 1 to show infeasibility, and decides the outcome from the KKT conditions.
    """
    return functools.partial(_answer, model, solver)


def _answer(model: Model, solver: LocalSolver, request: Request) -> Answer:
    descent = Descent(solver, request.deadline)
    with np.errstate(all="ignore"):
        answer = _NodeSolve(model, request, descent).run()
    answer.iterations = descent.iterations
    if answer.outcome is Outcome.SOLVED:
        answer.warm = np.copy(answer.multipliers)  # type: ignore[arg-type]
    return answer


@dataclasses.dataclass(slots=True)
class _NodeSolve:
    model: Model
    request: Request
    descent: Descent

    def run(self) -> Answer:
        model, request = self.model, self.request
        start = clip(np.nan_to_num(request.start, posinf=0, neginf=0), request.lower, request.upper)
        first = self._optimise(model, start, request.warm)
        if first.outcome is not Outcome.FAILED or self.descent.late:
            return first
        if np.array_equal(request.lower, request.upper):
            return first
        nearest = self._least_violation(start)
        if nearest.outcome is Outcome.INFEASIBLE:
            return nearest
        assert nearest.x is not None
        second = self._optimise(_widened(model, nearest.x), nearest.x, None)
        return first if second.multipliers is None else second

    def _optimise(self, rows: Model, start: Floats, warm: Floats | None) -> Answer:
        """Phase 2, on `rows`: the model itself, or the model with slightly wider rows."""
        reduction = Reduction(rows, self.request.lower, self.request.upper)
        x = self._defined(start, reduction.lower, reduction.upper)
        misses = np.where(
            reduction.open, 0, excess(rows.constraints(x), rows.row_lower, rows.row_upper)
        )
        if misses.max(initial=0.0) > FEASIBILITY:
            return self._conflict(reduction, x, int(np.argmax(misses)))
        if not self._is_defined(x):
            return Answer(Outcome.FAILED, x)
        problem = reduction.problem(x)
        if not len(problem.free):
            return self._judge(x, reduction.complete(x, np.zeros(rows.rows)), 0.0)

        def lift(x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
            point = problem.point(x)
            return point, reduction.complete(point, problem.multipliers(multipliers))

        def cuts_off(x: Floats, multipliers: Floats) -> bool:
            if self.request.cutoff == math.inf:
                return False
            if self.model.objective(problem.point(x)) < self.request.cutoff:
                return False
            return self._cuts_off(*lift(x, usable(problem, multipliers)))

        warm = None if warm is None else warm[problem.rows]
        end = self.descent.run(problem, x[problem.free], warm, cuts_off)
        return self._judge(*lift(end.x, end.multipliers), end.error)

    def _judge(self, x: Floats, multipliers: Floats, error: float) -> Answer:
        feasible = violation(self.model, x) <= FEASIBILITY
        if feasible and error <= ACCEPTABLE:
            return Answer(Outcome.SOLVED, self._differentiable(x), multipliers)
        if self._cuts_off(x, multipliers):
            return Answer(Outcome.CUT_OFF, x, multipliers)
        diverges = feasible and self._diverges(x)
        return Answer(Outcome.UNBOUNDED if diverges else Outcome.FAILED, x, multipliers)

    def _diverges(self, x: Floats) -> bool:
        """Whether x has gone far toward an infinite bound, and the objective has fallen for it."""
        model, request = self.model, self.request
        far = np.isinf(np.where(x > 0, request.upper, request.lower)) & (np.abs(x) >= DIVERGING)
        start = clip(request.start, request.lower, request.upper)
        return bool(far.any()) and not model.objective(x) >= model.objective(start)

    def _cuts_off(self, x: Floats, multipliers: Floats) -> bool:
        cutoff = self.request.cutoff
        return (
            cutoff < math.inf
            and lagrangian_bound(self.model, self.request, x, multipliers) >= cutoff
        )

    def _conflict(self, reduction: Reduction, x: Floats, row: int) -> Answer:
        """A row that the tightened box cannot meet, with the rows that tightened it, is a proof."""
        multipliers = np.zeros(self.model.rows)
        multipliers[row] = (
            1.0 if self.model.constraints(x)[row] > self.model.row_upper[row] else -1.0
        )
        multipliers = reduction.complete(x, multipliers, 0.0)
        if self._proves_infeasible(x, multipliers):
            return Answer(Outcome.INFEASIBLE, x, multipliers)
        return Answer(Outcome.FAILED, x)

    def _proves_infeasible(self, x: Floats, multipliers: Floats) -> bool:
        bound = lagrangian_bound(self.model, self.request, x, multipliers, 0.0)
        return bool(bound > FEASIBILITY * np.abs(multipliers).sum())

    def _least_violation(self, start: Floats) -> Answer:
        """Phase 1. Its outcome is INFEASIBLE, or else FAILED with the point that it reached."""
        model, lower, upper = self.model, self.request.lower, self.request.upper
        # The start may be a stationary point of the violation, as 0 is for x² ≥ 1.
        x = self._defined(inward(start, lower, upper, WELL_INSIDE), lower, upper)
        if not self._is_defined(x):
            # Linear rows often mark out where the functions are defined, as in log(a − b).
            answer = self._phase_one(x, model.nonlinear_rows)
            assert answer.x is not None
            x = self._defined(answer.x, lower, upper)
            if answer.outcome is Outcome.INFEASIBLE or not np.isfinite(model.constraints(x)).all():
                return answer
        return self._phase_one(x, 0)

    def _phase_one(self, x: Floats, first_row: int) -> Answer:
        model, request = self.model, self.request
        problem = Restricted(model, request.lower, request.upper, np.arange(first_row, model.rows))
        elastic = Elastic(problem)
        start = elastic.start(x[problem.free])
        if start[-1] == 0:
            return Answer(Outcome.FAILED, x)
        end = self.descent.run(elastic, start)
        x = problem.point(end.x[:-1])
        multipliers = problem.multipliers(elastic.multipliers(end.multipliers))
        infeasible = self._proves_infeasible(x, multipliers)
        return Answer(Outcome.INFEASIBLE if infeasible else Outcome.FAILED, x, multipliers)

    def _is_defined(self, x: Floats) -> bool:
        return bool(np.isfinite(self.model.evaluator.values(x)).all())

    def _defined(self, start: Floats, lower: Floats, upper: Floats) -> Floats:
        """A point of the box at which every function has a value, or failing that the start."""
        start = clip(start, lower, upper)
        return next(filter(self._is_defined, _starts(start, lower, upper)), start)

    def _differentiable(self, x: Floats) -> Floats:
        """x, or a point just beside it if a derivative, which the bound needs, is missing at x."""
        evaluator, request = self.model.evaluator, self.request
        free = (request.lower < request.upper)[evaluator.jacobian_pattern.columns]
        for point in (x, inward(x, request.lower, request.upper, ANSWER_NUDGE)):
            smooth = np.isfinite(evaluator.jacobian(point)[free]).all()
            if smooth and (point is x or violation(self.model, point) <= FEASIBILITY):
                return point
        return x


def _starts(start: Floats, lower: Floats, upper: Floats) -> Iterator[Floats]:
    yield start
    if np.array_equal(lower, upper):
        return
    for share in (WELL_INSIDE, 0.5):
        yield inward(start, lower, upper, share)
    random = np.random.default_rng(0)
    for reach in np.geomspace(1.0, 1e4, _RANDOM_STARTS):
        yield random.uniform(np.maximum(lower, start - reach), np.minimum(upper, start + reach))


def _widened(model: Model, x: Floats) -> Model:
    """The model with its rows moved to meet x, if x misses them by less than the tolerance.

    Such a node can be neither solved as it stands nor refused as infeasible.
    """
    if not NEGLIGIBLE_VIOLATION < violation(model, x) <= FEASIBILITY:
        return model
    values, equal = model.constraints(x), model.row_lower == model.row_upper
    return dataclasses.replace(
        model,
        row_lower=np.where(equal, values, np.minimum(model.row_lower, values)),
        row_upper=np.where(equal, values, np.maximum(model.row_upper, values)),
    )
