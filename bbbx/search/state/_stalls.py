"""Notice that a backend stalls at kinks, and from then on go by smoothing with continuation.

Newton's steps zigzag across a kink. The same problem with its kinks rounded off is solved in a few
steps, and its solution starts the next solve, in which they are sharper. The answer is a claim
about the true problem, and is checked like any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.base._tolerances import FEASIBILITY
from bbbx.model._model import Evaluator, Model
from bbbx.plugins._protocols import Answer, Backend, Outcome, Request
from bbbx.presolve._smoothing import smoothed

Solve = Callable[[Request], Answer]

_SMOOTHNESS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
_ROUGH, _FRACTIONAL = 1e-4, 1e-2  # the first is sharp enough while an integer is off by the second
_SHARP = 3e-4
_LINEARISATIONS = 80  # in one stage
_STALL = 250  # iterations, beyond one for each variable and row
_WASTED = 100_000_000  # the work of stalled solves that pays for smoothing the functions
_TRIAL = 8  # smoothed solves, after which they must have taken fewer iterations than the stalls


def _work_of_iteration(model: Model) -> int:
    """In the units of `Stats.work`."""
    entries = len(model.jacobian_pattern.rows) + len(model.evaluator.jacobian_program.code)
    return 1000 + 20 * (model.size + model.rows) + 10 * entries


class StallDetector:
    """What is known of one evaluator's stalls. All the models that have it share this."""

    def __init__(self) -> None:
        self.smooth: Evaluator | None = None
        self._is_decided = False
        #: The iterations of each stalled solve and of each smoothed one, until the trial is over.
        self._stalled: list[int] = []
        self._smoothed: list[int] = []

    def note_plain(self, model: Model, request: Request, answer: Answer) -> None:
        if answer.iterations < _STALL or self._is_decided:
            return
        if answer.iterations < _STALL + model.size + model.rows:
            return
        self._stalled.append(answer.iterations)
        if sum(self._stalled) * _work_of_iteration(model) >= _WASTED and not self.smooth:
            try:
                self.smooth = smoothed(model, request.start, request.deadline)
            except OutOfTime:
                return
            self._is_decided = self.smooth is None

    def note_smoothed(self, answer: Answer) -> None:
        if not self._is_decided:
            self._smoothed.append(answer.iterations)
            self._is_decided = len(self._smoothed) == _TRIAL
            if self._is_decided and np.mean(self._smoothed) > np.mean(self._stalled) / 2:
                self.smooth = None


class SmoothingSolver:
    """A backend's solver for one model. Probes and exacting solves stay as they are."""

    def __init__(
        self, plain: Solve, limited: Callable[[int], Backend], model: Model, stalls: StallDetector
    ) -> None:
        """`limited` gives the backend with a limit on its iterations."""
        self._plain, self._limited, self._model, self._stalls = plain, limited, model, stalls

    def __call__(self, request: Request) -> Answer:
        stalls = self._stalls
        if request.probe or request.exacting:
            return self._plain(request)
        if stalls.smooth is None:
            answer = self._plain(request)
            stalls.note_plain(self._model, request, answer)
        else:
            answer = self._by_continuation(request)
            stalls.note_smoothed(answer)
        return answer

    @cached_property
    def _smooth(self) -> Solve:
        model, functions = self._model, self._stalls.smooth
        assert functions is not None
        lower, upper = np.append(model.lower, 0.0), np.append(model.upper, 1.0)
        integer = np.append(model.integer, False)
        wider = replace(model, evaluator=functions, lower=lower, upper=upper, integer=integer)
        return self._limited(_LINEARISATIONS).prepare(wider)

    def _by_continuation(self, request: Request) -> Answer:
        """Much smoothing may lead out of a narrow valley. A good start then gets less of it."""
        answer = self._follow(request, _SMOOTHNESS)
        if answer.x is None:
            again = self._plain(request)
        elif not request.convex and self._is_better(request, answer.x):
            again = self._follow(request, [mu for mu in _SMOOTHNESS if mu <= _SHARP])
            again = again if again.x is not None else replace(answer, iterations=again.iterations)
        else:
            return answer
        return replace(again, iterations=again.iterations + answer.iterations)

    def _follow(self, request: Request, stages: Sequence[float]) -> Answer:
        """The answer of the last stage that is solved. It has no point if none is."""
        last, iterations = Answer(Outcome.FAILED), 0
        path: list[Floats] = []
        for smoothness in stages:
            lower, upper = (np.append(end, smoothness) for end in (request.lower, request.upper))
            start = _predicted(path, smoothness) if path else np.append(request.start, smoothness)
            stage = Request(lower, upper, start.clip(lower, upper), last.warm)
            stage.deadline, stage.convex = request.deadline, request.convex
            answer = self._smooth(stage)
            iterations += answer.iterations
            if answer.outcome is not Outcome.SOLVED or answer.x is None:
                break
            last, path = answer, [*path, answer.x]
            if request.rough and smoothness <= _ROUGH and self._is_fractional(answer.x[:-1]):
                break
        x = path[-1][:-1] if path else None
        return Answer(last.outcome, x, last.multipliers, iterations=iterations)

    def _is_better(self, request: Request, x: Floats) -> bool:
        """Whether the request's start is feasible, and clearly lower than x."""
        model, start = self._model, request.start.clip(request.lower, request.upper)
        rows, value = model.constraints(start), model.objective(x)
        misses = np.maximum(model.row_lower - rows, rows - model.row_upper)
        return bool((misses <= FEASIBILITY).all()) and model.objective(
            start
        ) < value - _SHARP * abs(value)

    def _is_fractional(self, x: Floats) -> bool:
        return bool((np.abs(x - np.rint(x))[self._model.integer] > _FRACTIONAL).any())


def _predicted(path: list[Floats], smoothness: float) -> Floats:
    """A solution's distance from its kinks is proportional to μ, which is its last entry."""
    if len(path) == 1:
        return path[0]
    before, last = path[-2:]
    return last + (last - before) * (smoothness - last[-1]) / (last[-1] - before[-1])
