"""Hold a backend's answers against algebra and against their own multipliers."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bbbx.adapter._lagrangian import lagrangian_bound, violation
from bbbx.base._tolerances import FEASIBILITY
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Backend, Outcome, Request
from bbbx.plugins._registry import Plugin, resolve
from bbbx.testing._case import Case
from bbbx.testing._checks import CheckError, check_search, chosen_cases, require
from bbbx.testing._exercises import Exercise, exercises

Solver = Callable[[Request], Answer]

_ACCURACY = 1e-6


def check_backend(backend: Any, cases: Iterable[Case] | None = None) -> None:
    """Raise `CheckError` unless a backend, given by name or as an object, keeps its protocol.

    It must solve some twenty small continuous problems, cold and warm, with multipliers that
    prove each outcome, and claim nothing false at a cutoff or a deadline. Then it serves whole
    searches on `cases`, or on a seeded set of the five plain kinds.
    """
    plugin = resolve("backend", backend)
    for exercise in exercises():
        try:
            _check_exercise(
                _Audited(plugin.target, everything=True).prepare(exercise.model), exercise
            )
        except Exception as failure:
            reason = failure if isinstance(failure, CheckError) else f"it raised {failure!r}"
            raise CheckError(f"backend {plugin.name!r} on {exercise.name}: {reason}") from failure
    audited = Plugin(plugin.name, _Audited(plugin.target, everything=False))
    for case in chosen_cases(cases):
        for classic in (True, False):
            check_search(case, "backend", audited, classic=classic)


def _check_exercise(solve: Solver, exercise: Exercise) -> None:
    lower, upper, start = (np.array(part, dtype=np.float64) for part in exercise[3:])
    request, optimum = Request(lower, upper, start, convex=True), exercise.optimum
    first = solve(request)
    _check_outcome(exercise, first, {_outcome(optimum)})
    late = solve(dataclasses.replace(request, deadline=time.monotonic() - 1))
    _check_outcome(exercise, late, {_outcome(optimum), Outcome.FAILED})
    if not math.isfinite(optimum):
        return
    assert first.x is not None
    kept, step = first.x.copy(), 0.1 * abs(optimum) or 0.1
    high = solve(dataclasses.replace(request, cutoff=optimum + step))
    _check_outcome(exercise, high, {Outcome.SOLVED})
    low = solve(dataclasses.replace(request, cutoff=optimum - step))
    _check_outcome(exercise, low, {Outcome.SOLVED, Outcome.CUT_OFF})
    # As in a search: a child starts from its parent, and then the parent's state is used again.
    warm = dataclasses.replace(request, start=kept.copy(), warm=first.warm)
    child = dataclasses.replace(warm, lower=lower.copy(), upper=upper.copy(), separation=0)
    child.lower[0] = child.upper[0] = np.clip(kept[0] + 0.25, lower[0], upper[0])
    require(solve(child).outcome != Outcome.FAILED, "it failed on a child, from a warm start")
    require(np.array_equal(first.x, kept), "a later solve changed the x of an earlier answer")
    _check_outcome(exercise, solve(warm), {Outcome.SOLVED})


def _outcome(optimum: float) -> Outcome:
    return {math.inf: Outcome.INFEASIBLE, -math.inf: Outcome.UNBOUNDED}.get(optimum, Outcome.SOLVED)


def _check_outcome(exercise: Exercise, answer: Answer, allowed: set[Outcome]) -> None:
    expected = " or ".join(sorted(allowed))
    require(answer.outcome in allowed, f"the outcome is {answer.outcome}, not {expected}")
    if answer.outcome == Outcome.SOLVED:
        assert answer.x is not None
        value, optimum = exercise.model.objective(answer.x), exercise.optimum
        close = abs(value - optimum) <= _ACCURACY * (abs(optimum) or 1.0)
        require(close, f"the objective is {value:.10g}, not {optimum:.10g}")


@dataclasses.dataclass(frozen=True)
class _Audited:
    """A backend whose every answer is checked.

    Unless `everything`, a claim is checked only for a convex request that is not rough or a probe.
    """

    backend: Backend
    everything: bool

    def prepare(self, model: Model) -> Solver:
        return functools.partial(self._solve, model, self.backend.prepare(model))

    def _solve(self, model: Model, solve: Solver, request: Request) -> Answer:
        before = np.array([request.lower, request.upper, request.start])
        answer = solve(request)
        after = np.array([request.lower, request.upper, request.start])
        require(np.array_equal(before, after, equal_nan=True), "it changed the request's arrays")
        require(isinstance(answer, Answer), f"it returned {answer!r}, not a bbbx.Answer")
        require(answer.outcome in tuple(Outcome), f"{answer.outcome!r} is not a bbbx.Outcome")
        if answer.outcome != Outcome.FAILED:
            _check_shapes(model, answer)
            if self.everything or (request.convex and not request.rough and not request.probe):
                _check_claim(model, request, answer)
        return answer


def _check_shapes(model: Model, answer: Answer) -> None:
    sizes = {"x": model.size, "multipliers": model.rows}
    for name in ["x"] if answer.outcome == Outcome.UNBOUNDED else sizes:
        values = getattr(answer, name)
        fits = np.shape(values) == (sizes[name],) and np.isfinite(values).all()
        require(fits, f"{answer.outcome} needs {sizes[name]} finite numbers as {name}: {values!r}")


def _check_claim(model: Model, request: Request, answer: Answer) -> None:
    x, multipliers, outcome = np.asarray(answer.x), np.asarray(answer.multipliers), answer.outcome
    if outcome in (Outcome.SOLVED, Outcome.UNBOUNDED):
        outside = np.maximum(request.lower - x, x - request.upper).max()
        require(outside <= FEASIBILITY, f"it says {outcome} at {x}, which is outside the box")
        missed = violation(model, x)
        require(
            missed <= FEASIBILITY, f"it says {outcome} at {x}, which misses a row by {missed:.3g}"
        )
    if outcome == Outcome.UNBOUNDED:
        return
    bound = lagrangian_bound(model, request, x, multipliers, float(outcome != Outcome.INFEASIBLE))
    evidence = (
        f"x = {x} and the multipliers {multipliers} give the bound {bound:.10g}. "
        "A multiplier's sign is + at its row's upper bound and − at its lower bound"
    )
    if outcome == Outcome.INFEASIBLE:
        require(
            bound > 0,
            f"it says infeasible without a proof, which needs a bound above 0: {evidence}",
        )
        return
    claimed = model.objective(x) if outcome == Outcome.SOLVED else request.cutoff
    holds = bound >= claimed - _ACCURACY * max(1.0, abs(claimed))
    require(holds, f"it says {outcome} at {claimed:.10g}, but {evidence}")
