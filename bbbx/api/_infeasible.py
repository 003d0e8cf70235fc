"""`infeasible` is about the constraints, whereas a search also refuses an undefined objective."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from bbbx.api._phrases import listed
from bbbx.api._subproblems import without_objective
from bbbx.base._errors import ConvexityWarning, UndefinedObjective
from bbbx.interval._forward import enclose
from bbbx.model._model import Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.problem._instance import Instance
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import Status

_NAMED = 5  # variables, at most, in a message


def confirm_infeasible(
    result: Result, problem: Problem, instance: Instance, solve: Callable[[Problem], Result]
) -> Result:
    """Where the objective may be what ruled the points out, solve the constraints alone."""
    if _is_finite_throughout(instance.model):
        return result
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvexityWarning)  # the first solve has given it
        alone = solve(without_objective(problem))
    if alone.status is Status.INFEASIBLE:
        return result
    if alone.x is None:
        message = (
            "No point meets the constraints and has a finite objective. "
            "It is not proved that the constraints alone cannot hold."
        )
        return replace(result, status=Status.UNKNOWN, stopped_by=alone.stopped_by, message=message)
    x = instance.flatten(alone.x)
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(alone.x)])
    point = [f"{name} = {value:g}" for name, value in zip(instance.own_names, values, strict=True)]
    raise UndefinedObjective(
        "the objective is not finite at any point that meets the constraints. One such point has "
        f"{listed(point, _NAMED)}, where it is {instance.sign * instance.check(x)[0]}. "
        f"{instance.undefined_objective_cause()}".rstrip()
    )


@np.errstate(all="ignore")
def _is_finite_throughout(model: Model) -> bool:
    program = model.evaluator.value_program
    if (model.lower > model.upper).any():
        return True
    if model.evaluator.degree[0] <= 2:
        return math.isfinite(model.objective(np.clip(0.0, model.lower, model.upper)))
    if program.callback:
        return False
    low, high, flags = enclose(program, model.lower, model.upper).at(program.outputs[:1])
    return not flags[0] & MAYBE_NAN and math.isfinite(high[0] - low[0])
