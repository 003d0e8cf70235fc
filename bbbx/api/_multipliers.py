"""The multipliers of the user's own rows at the best point, with the integer variables held."""

import contextlib

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.compiled._deadline import is_past
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Outcome
from bbbx.presolve._lift_kinks import lift
from bbbx.problem._instance import Instance
from bbbx.result._values import Multipliers
from bbbx.search.state._original import OriginalSolver
from bbbx.search.strategy._search import Search

_LEAST_SECONDS = 5.0  # for them, after a search that was shorter
_SMALL = 1000  # variables and rows, up to which a step of GRG takes no time to speak of


def allow_time(search: Search, is_interrupted: bool) -> bool:
    """Limit the solve for the multipliers to the time that the search took. Say whether to try it.

    After Ctrl-C it has only a moment, as at a time limit, which is too short to prepare a large
    model or to compile anything.
    """
    limits, model = search.state.limits, search.solvers.original
    limits.end_within(0.0 if is_interrupted else max(limits.elapsed, _LEAST_SECONDS))
    if not (is_interrupted and model.rows) or model.integer.all():
        return True
    is_on_tape = not (model.evaluator.value_program.callback or model.evaluator.callback_work)
    return is_on_tape and search.state.stats.nodes > 0 and model.size + model.rows <= _SMALL


def multipliers(instance: Instance, search: Search) -> Multipliers | None:
    best, model = search.incumbents.best, instance.model
    if best is None or search.unbounded:
        return None
    flat: Floats | None = np.zeros(model.rows)
    if model.rows and not model.integer.all():
        flat = _by_constraint(search, model, search.solvers.original_solver.solve(best.x))
        if flat is None:
            with contextlib.suppress(OutOfTime):
                flat = _at_kink(model, best.x, search)
    if flat is None:
        return None
    return Multipliers(*instance.split(instance.sign * flat[: instance.constraint_count] + 0.0))


def _by_constraint(search: Search, model: Model, answer: Answer) -> Floats | None:
    if answer.outcome is not Outcome.SOLVED or answer.multipliers is None:
        return None
    return search.solvers.postsolve.multipliers(model, answer.multipliers)


def _at_kink(model: Model, x: Floats, search: Search) -> Floats | None:
    """With its kinks lifted, a model has multipliers where its own gradients give none.

    Presolve's model will not do: its tighter bounds would take the multipliers of the rows.
    """
    limits = search.state.limits
    if is_past(limits.deadline) or not (lifting := lift(model, limits.deadline)):
        return None
    solver = OriginalSolver(lifting.model, search.solvers.solver, limits)
    return _by_constraint(search, lifting.model, solver.solve(lifting.record.forward(x)))
