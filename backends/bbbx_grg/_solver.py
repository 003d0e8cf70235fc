"""Answer requests with the compiled solver: warm first, then cold, within the deadline."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bbbx import Answer, Model, Outcome, Pattern, Request
from bbbx.kernels import Floats, Ints
from bbbx_grg import _state
from bbbx_grg._iterate import iterate
from bbbx_grg._scaling import Scales, first_scales, scales_at
from bbbx_grg._setup import build
from bbbx_grg._start import COLD, CURRENT, RESUMED, SAVED, WARM
from bbbx_grg._tolerances import NOISE

_FAILED = Outcome.FAILED  # looked up once, since that is slow in Python 3.11
_COLD_ATTEMPTS = 4
_DIGITS = 10  # in which two points must agree to be one
_CYCLE = 24  # linearisations, after which a solve that is at the same point again is in a cycle
_WARM_ITERATIONS = 60  # a warm start that needs more is not worth keeping


class Basis(NamedTuple):
    """The warm state: each column's status, and the multipliers that weigh the Hessian."""

    status: Ints
    multipliers: Floats


def _cold_starts(request: Request) -> Iterator[Floats]:
    """The requested start, then points inside the box and by its finite bounds, then any."""
    lower, upper = request.lower, request.upper
    start = np.clip(request.start, lower, upper)
    yield start
    width = np.minimum(upper - lower, 2 * np.maximum(1.0, np.abs(start)))
    yield np.clip(start, lower + width / 100, upper - width / 100)
    if start.any():
        yield np.clip(np.zeros_like(start), lower + width / 100, upper - width / 100)
    nearest = np.where(np.isinf(lower), upper, lower)
    if (far := np.isfinite(nearest) & np.isinf(upper - lower) & (start != nearest)).any():
        inside = np.clip(nearest, lower + 1e-2, upper - 1e-2)
        yield np.where(far, inside, start)
    random = np.random.default_rng(0)
    for spread in (1, 1, 4, 16):
        low, high = (
            np.maximum(lower, start - spread * width),
            np.minimum(upper, start + spread * width),
        )
        yield low + (high - low) * random.random(len(low))  # `uniform` refuses [0, −0]


def _without_fixed(model: Model, request: Request) -> Model:
    """The model with the fixed variables' terms moved into the bounds of the linear rows.

    A big M among them would set the row's scale. The sums are taken in extended precision.
    """
    rows, columns = model.linear_pattern
    fixed, moved = (request.lower == request.upper)[columns], np.zeros(model.rows, np.longdouble)
    terms = model.linear_values[fixed].astype(np.longdouble) * request.lower[columns[fixed]]
    np.add.at(moved, model.nonlinear_rows + rows[fixed], terms)
    return replace(
        model,
        lower=request.lower,
        upper=request.upper,
        row_lower=(model.row_lower - moved).astype(np.float64),
        row_upper=(model.row_upper - moved).astype(np.float64),
        linear_pattern=Pattern(rows[~fixed], columns[~fixed]),
        linear_values=model.linear_values[~fixed],
    )


class _Cycles:
    """Notices that a solve keeps coming back to a point, as it may across a kink in a row."""

    def __init__(self) -> None:
        self._first_seen: dict[int, int] = {}

    def include(self, x: Floats, majors: int) -> bool:
        """Note a point at which the solve has paused. Rounding errors make no new one."""
        digits, powers = np.frexp(np.where(np.abs(x) > NOISE * np.abs(x).max(initial=0.0), x, 0.0))
        point = hash((digits.round(_DIGITS).tobytes(), powers.tobytes()))
        return majors - self._first_seen.setdefault(point, majors) > _CYCLE


class SparingSolver:
    """For a model whose Hessian is dear: Newton's steps only where a proof depends on them."""

    def __init__(self, model: Model, max_iterations: int, max_superbasics: int) -> None:
        self._nonlinear = model.evaluator.nonlinear
        self._solver = cache(partial(Solver, model, max_iterations, max_superbasics))

    def __call__(self, request: Request) -> Answer:
        newton = request.convex and (request.lower < request.upper)[self._nonlinear].any()
        return self._solver(bool(newton))(request)


class Solver:
    def __init__(
        self, model: Model, max_iterations: int, max_superbasics: int, newton: bool = True
    ) -> None:
        self._model, self._evaluator, self._newton = model, model.evaluator, newton
        self._max_iterations, self._max_superbasics = max_iterations, max_superbasics
        self._lay_out(model, first_scales(model, newton))
        self._empty = Basis(self._work.status.copy(), self._work.multipliers.copy())

    def _lay_out(self, model: Model, scales: Scales) -> None:
        self._work = build(model, scales, self._max_superbasics, self._newton)
        self._current: Basis | None = None  # what the working state ended on
        self._saved: Basis | None = None  # what its snapshot holds

    def __call__(self, request: Request) -> Answer:
        return self._refine(request) if request.exacting else self._solve(request)

    def _refine(self, request: Request) -> Answer:
        """Solve in units that suit this node and this start."""
        model, work = _without_fixed(self._model, request), self._work
        start = np.clip(request.start, request.lower, request.upper)
        multipliers = np.nan_to_num(work.multipliers) if self._newton else None
        self._lay_out(model, scales_at(model, start, multipliers))
        answer = self._solve(request)
        self._work, self._current, self._saved = work, None, None
        return answer

    def _solve(self, request: Request) -> Answer:
        answer, iterations, attempts = None, 0, 0
        if request.warm is not None:
            answer = self._attempt(request, request.start, request.warm)
            if answer and (answer.outcome is not _FAILED or request.probe):
                return answer
        if (request.lower > request.upper).any():
            return Answer(Outcome.INFEASIBLE)
        for start in _cold_starts(request):
            iterations += answer.iterations if answer else 0
            answer = self._attempt(request, start, None)
            attempts += answer is not None
            if answer and (self._is_final(request, answer) or attempts == _COLD_ATTEMPTS):
                break
            if request.is_late():
                break
        answer = answer or Answer(Outcome.FAILED)
        answer.iterations += iterations
        return answer

    def _is_final(self, request: Request, answer: Answer) -> bool:
        """A local minimum of the violation is no reason to give up on a non-convex problem."""
        if answer.outcome is Outcome.INFEASIBLE and not request.convex:
            return answer.multipliers is None or not answer.multipliers[: self._work.k].any()
        return answer.outcome is not Outcome.FAILED

    def _attempt(self, request: Request, start: Floats, warm: Basis | None) -> Answer | None:
        """One run from one start: None if the functions are undefined there."""
        work, limit = self._work, self._max_iterations
        if warm is None:
            held = COLD
        else:
            held = SAVED if warm is self._saved else CURRENT if warm is self._current else WARM
            limit = min(limit, _WARM_ITERATIONS)
        self._saved = self._current = None
        (status, multipliers), x, cycles = warm or self._empty, np.empty(work.n), None
        while True:
            code, iterations, majors = iterate(
                work,
                held,
                request.lower,
                request.upper,
                start,
                status,
                multipliers,
                request.cutoff,
                request.convex,
                request.rough,
                request.probe,
                request.exacting,
                limit,
                x,
            )
            self._evaluator.raise_pending()
            if code != _state.PAUSED or request.is_late():
                break
            held, cycles = RESUMED, cycles or _Cycles()
            if cycles.include(x, majors):
                break
        if code == _state.UNDEFINED:
            return None
        self._saved, outcome = warm, _state.OUTCOMES.get(code, _FAILED)
        answer = Answer(outcome, x, work.multipliers.copy(), None, iterations)
        if code == _state.DONE:
            answer.warm = self._current = Basis(work.status.copy(), work.multipliers.copy())
        elif code == _state.INFEASIBLE:
            answer.auxiliary = majors == 1 and warm is not None and request.separation is not None
        return answer
