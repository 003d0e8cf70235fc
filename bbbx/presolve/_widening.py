"""Give the tolerance to the constraints that have only integer variables.

No continuous variable can make up for a rounding in their data, as when weights in float32 just
fit. With their bounds widened, every later proof covers the integer points that are accepted.
"""

from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, FEW_ROUNDINGS, GRID, RELATIVE_FEASIBILITY
from bbbx.model._model import Model


def integer_margins(model: Model) -> Floats:
    """For each constraint, by its origin, the most by which an accepted point may miss it.

    It is 0 if the constraint has a continuous variable, or if it is linear with its data on a grid
    that is coarser than the tolerance.
    """
    first, (rows, columns) = model.nonlinear_rows, model.linear_pattern
    values, bounds = model.linear_values, model.row_upper[first:]
    is_fine = _is_off_grid(bounds) | (np.bincount(rows, _is_off_grid(values), len(bounds)) > 0)
    widths = np.maximum(np.maximum(model.upper, -model.lower), 1.0)
    terms = np.bincount(rows, np.abs(values) * widths[columns], len(bounds))
    linear = np.where(is_fine, np.minimum(RELATIVE_FEASIBILITY * terms, FEASIBILITY), 0.0)
    margins = np.zeros(model.rows)
    margins[model.origin] = np.append(np.full(first, FEASIBILITY), linear) * model.integer_rows
    return margins


def _is_off_grid(numbers: Floats) -> np.ndarray:
    steps = numbers / GRID
    return np.abs(steps - np.rint(steps)) > FEW_ROUNDINGS * np.abs(steps)


def widened(model: Model, margins: Floats) -> Model:
    """The model with each row that stands for one of those constraints widened by its margin."""
    own = np.append(margins, 0.0)[model.origin]
    return replace(model, row_lower=model.row_lower - own, row_upper=model.row_upper + own)
