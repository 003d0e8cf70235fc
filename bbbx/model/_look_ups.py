"""A model in which variables stand for what the user's functions read from tables and curves."""

from typing import NamedTuple

from bbbx.base._arrays import Floats
from bbbx.model._model import Model


class Table(NamedTuple):
    """`variable` is `values[key − its lower bound]`, where the key is an integer variable."""

    variable: int
    key: int
    values: Floats


class Curve(NamedTuple):
    """`variable` is a piecewise-linear function of `argument`, which the equality `row` defines."""

    variable: int
    argument: int
    row: int
    knots: Floats
    values: Floats
    #: Before the first knot, and after the last.
    end_slopes: tuple[float, float]


class LookUps(NamedTuple):
    """Nothing in the model ties the new variables, which follow the user's, to what they read."""

    model: Model
    tables: list[Table]
    curves: list[Curve]
