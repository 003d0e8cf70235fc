"""The multipliers of the user's own rows at the best point, with the integer variables held."""

import contextlib
import time

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Outcome
from bbbx.presolve._lift_kinks import lift
from bbbx.problem._instance import Instance
from bbbx.result._values import Multipliers
from bbbx.search.state._original import OriginalSolver
from bbbx.search.strategy._search import Search
from bbbx.tape._program import execute


def multipliers(instance: Instance, search: Search) -> Multipliers | None:
    best, model = search.incumbents.best, instance.model
    if best is None or search.unbounded:
        return None
    flat: Floats | None = np.zeros(model.rows)
    if model.rows and not model.integer.all():
        flat = _by_constraint(model, search.tools.original_solver.solve(best.x))
        if flat is None:
            with contextlib.suppress(OutOfTime):
                flat = _at_kink(model, best.x, search)
    if flat is None:
        return None
    return Multipliers(*instance.split(instance.sign * flat[: instance.constraint_count] + 0.0))


def _by_constraint(model: Model, answer: Answer) -> Floats | None:
    if answer.outcome is not Outcome.SOLVED or answer.multipliers is None:
        return None
    flat, is_own = np.zeros(model.rows), model.origin >= 0
    flat[model.origin[is_own]] = answer.multipliers[is_own]
    return flat


def _at_kink(model: Model, x: Floats, search: Search) -> Floats | None:
    """With its kinks lifted, a model has multipliers where its own gradients give none.

    Presolve's model will not do: its tighter bounds would take the multipliers of the rows.
    """
    limits = search.progress.limits
    if time.monotonic() >= limits.deadline or not (lifting := lift(model, limits.deadline)):
        return None
    kinks = np.empty(len(lifting.extension.outputs))
    execute(lifting.extension, x.copy(), kinks)
    solver = OriginalSolver(lifting.model, search.tools.solver, limits)
    return _by_constraint(lifting.model, solver.solve(np.append(x, kinks)))
