"""A model's objective and rows at many points at once."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints
from bbbx.compiled._decorators import kernel
from bbbx.model._model import Model

_WORK_OF_ENTRY = 8  # of a point or its rows, which NumPy passes over several times


class Batch(NamedTuple):
    points: Floats
    objective: Floats
    rows: Floats


def evaluate(model: Model, points: Floats) -> Batch:
    values, rows = model.evaluator.values_at(points), np.zeros((len(points), model.rows))
    rows[:, : model.nonlinear_rows] = values[:, 1:]
    _add_products(*model.linear_pattern, model.linear_values, model.nonlinear_rows, points, rows)
    return Batch(points, values[:, 0], rows)


def work_of_point(model: Model) -> int:
    """In the units of `Stats.work`."""
    entries = _WORK_OF_ENTRY * (model.size + 4 * model.rows) + 2 * len(model.linear_values)
    return model.evaluator.value_work + entries


@kernel
def _add_products(
    rows: Ints, columns: Ints, values: Floats, first: int, points: FloatMatrix, out: FloatMatrix
) -> None:
    for k in range(len(points)):
        for entry in range(len(values)):
            out[k, first + rows[entry]] += values[entry] * points[k, columns[entry]]
