"""The duals that a modelling tool is sent: those of the rows, and the reduced costs as those of
the bounds.
"""

import time

import numpy as np

from bbbx.adapter._lagrangian import transposed_product
from bbbx.base._arrays import Floats, Mask
from bbbx.base._errors import OutOfTime
from bbbx.base._tolerances import FEASIBILITY
from bbbx.formats._read import NLProblem
from bbbx.formats._sol import Duals
from bbbx.model._model import Model
from bbbx.plugins._protocols import Outcome, Request
from bbbx.plugins._registry import resolve
from bbbx.presolve._lift_kinks import Lifting, lift
from bbbx.problem._instance import instantiate
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import StoppedBy
from bbbx.tape._program import execute

#: The seconds for the solve at kinks, which starts at its own solution.
_AFTER_END, _AFTER_STOP = 5.0, 0.05


def duals_of(loaded: NLProblem, result: Result) -> Duals | None:
    if result.multipliers is None:
        return None
    rows, bounds = loaded.duals(result.multipliers, result.x), _bound_duals(loaded.problem, result)
    return Duals(rows, *(bounds or np.empty((2, 0))))


def _bound_duals(problem: Problem, result: Result) -> tuple[Floats, Floats] | None:
    """The objective's slope in each lower and upper bound, for a result that has multipliers.

    An integer variable is held as if both of its bounds were at its value.
    """
    assert result.multipliers is not None
    instance = instantiate(problem, retrace=False)
    model, x = instance.model, instance.flatten(result.x)
    given = np.concatenate([[], *(part for part in result.multipliers if part is not None)])
    is_own = (model.origin >= 0) & (model.origin < len(given))
    multipliers = np.zeros(model.rows)
    multipliers[is_own] = instance.sign * given[model.origin[is_own]] / model.row_scales[is_own]

    seconds = _AFTER_END if result.stopped_by is StoppedBy.FINISHED else _AFTER_STOP
    deadline = time.monotonic() + seconds
    try:
        lifting = None if model.integer.all() else lift(model, deadline)
        slopes = _at_kinks(lifting, x, deadline) if lifting else _slopes(model, x, multipliers)
    except OutOfTime:
        return None
    if slopes is None:
        return None
    lower = np.where((model.integer | _is_at(x, model.lower)) & ~(slopes <= 0.0), slopes, 0.0)
    upper = np.where((model.integer | _is_at(x, model.upper)) & ~(slopes >= 0.0), slopes, 0.0)
    lower, upper = (instance.sign * part[instance.own] + 0.0 for part in (lower, upper))
    return None if np.isnan(lower + upper).any() else (lower, upper)


def _is_at(x: Floats, bound: Floats) -> Mask:
    return np.abs(x - bound) <= FEASIBILITY * np.maximum(np.abs(x), 1.0)


def _slopes(model: Model, x: Floats, multipliers: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        rows = transposed_product(model.jacobian_pattern, model.jacobian(x), multipliers, len(x))
        return model.gradient(x) + rows


def _at_kinks(lifting: Lifting, x: Floats, deadline: float) -> Floats | None:
    """At a kink the gradient is that of one side. The lifted model's multipliers mix the sides."""
    lifted, kinks = lifting.model, np.empty(len(lifting.extension.outputs))
    execute(lifting.extension, x.copy(), kinks)
    start = np.append(x, kinks)
    lower, upper = (np.where(lifted.integer, start, b) for b in (lifted.lower, lifted.upper))
    solve = resolve("backend", "grg").target.prepare(lifted)
    answer = solve(Request(lower, upper, start, deadline=deadline))
    if answer.outcome is not Outcome.SOLVED:
        return None
    return _slopes(lifted, answer.x, answer.multipliers)[: len(x)]
