"""Continuous convex problems with answers known by algebra, each of a kind that trips backends."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bbbx.model._model import Model
from bbbx.problem._instance import instantiate
from bbbx.problem._problem import Problem
from bbbx.problem._variables import Real

Function = Callable[[Any], Any]


class Exercise(NamedTuple):
    """One P(S) in two variables. `optimum` is inf if it is infeasible, and −inf if unbounded."""

    name: str
    model: Model
    optimum: float
    lower: tuple[float, float] = (-5.0, -5.0)
    upper: tuple[float, float] = (5.0, 5.0)
    start: tuple[float, float] = (0.0, 0.0)


def _model(
    objective: Function, below: Function | None = None, equal: Function | None = None
) -> Model:
    problem = Problem(objective, Real(shape=2), inequalities=below, equalities=equal)
    return instantiate(problem).model


def _between(model: Model, lower: float, upper: float) -> Model:
    """A model of one row, with other bounds on that row."""
    return dataclasses.replace(model, row_lower=np.array([lower]), row_upper=np.array([upper]))


def _distance(x: Any) -> Any:
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def _disc(x: Any) -> Any:
    return x @ x - 1


def _line(x: Any) -> Any:
    return x[0] + x[1] - 1


@functools.cache
def exercises() -> tuple[Exercise, ...]:
    """Most seek the point of some set that is nearest to (3, 4)."""
    free, disc = _model(_distance), _model(_distance, _disc)
    line, whole = _model(_distance, equal=_line), ((-math.inf,) * 2, (math.inf,) * 2)
    repeated = _model(_distance, equal=lambda x: jnp.arange(1.0, 6.0) * _line(x))
    contradictory = _model(_distance, equal=lambda x: [_line(x), 2 * _line(x) - 1])
    apart = _model(_distance, lambda x: [_disc(x), 1 - _line(x)])
    switch = _model(_distance, lambda x: x[0] - 1000 * x[1])
    logarithm = _model(lambda x: 2 * x[0] - 7 * jnp.log(x[0]) + x[1] - jnp.sqrt(x[1]))
    small = _model(lambda x: 1e-6 * _distance(x), _disc)
    large = _model(lambda x: 1e9 * _distance(x), _disc)
    ray = _model(lambda x: x[1] ** 2 - x[0], lambda x: x[1] - x[0])
    return (
        Exercise("no rows", free, 0.0),
        Exercise("no rows and no bounds", free, 0.0, *whole),
        Exercise("active bounds", free, 5.0, (4, -5), (5, 2)),
        Exercise("a start outside the box", disc, 16.0, start=(70, -90)),
        Exercise("a nonlinear inequality", disc, 16.0),
        Exercise("an equality", line, 18.0),
        Exercise("a row at its lower bound", _between(line, 9.0, math.inf), 2.0, upper=(9, 9)),
        Exercise("a range at its upper bound", _between(line, -2.0, 3.0), 8.0),
        Exercise("a slack row", _between(line, -2.0, 8.0), 0.0),
        Exercise("a fixed variable", disc, 2.4**2 + 3.2**2, (0.6, -5), (0.6, 5)),
        Exercise("every variable fixed", line, 20.0, (1, 0), (1, 0)),
        Exercise("a row that a fixed variable makes a bound", switch, 25.0, (0, 0), (5, 0)),
        Exercise("more equalities than variables", repeated, 18.0),
        Exercise("NaN at the start", logarithm, 6.75 - 7 * math.log(3.5), (0, 0), (9, 4)),
        Exercise("a tiny objective", small, 16e-6),
        Exercise("a huge objective", large, 16e9),
        Exercise("a wide box", free, 0.0, (0, 0), (1e9, 1e9), (5e8, 5e8)),
        Exercise("a row that the bounds rule out", line, math.inf, (2, 0)),
        Exercise("a disc and a half-plane that do not meet", apart, math.inf),
        Exercise("contradictory equalities", contradictory, math.inf),
        Exercise("every variable fixed outside a row", disc, math.inf, (1, 1), (1, 1)),
        Exercise("an objective that falls without end", ray, -math.inf, *whole),
    )
