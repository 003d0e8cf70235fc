"""Give the tolerance to the constraints that have only integer variables.

No continuous variable can make up for a rounding in their data, as when weights in float32 just
fit. With their bounds widened, every later proof covers the integer points that are accepted.
"""

from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import FEASIBILITY, FEW_ROUNDINGS, GRID, RELATIVE_FEASIBILITY
from bbbx.interval._sizes import Terms
from bbbx.model._model import Model
from bbbx.presolve._presolved import Context, PresolvedModel

_REACH = 1e3  # of a corner, from the point of the box that is nearest to 0
_GROWTH = 10.0  # allowed to a row's terms, from a corner to where the row is tight


def widen_integer_rows(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """Widen each row that stands for one of those constraints."""
    if not (margins := _margins(context.instance.model)).any():
        return presolved

    def widened(model: Model) -> Model:
        own = np.append(margins, 0.0)[model.origin]
        return replace(model, row_lower=model.row_lower - own, row_upper=model.row_upper + own)

    model = unshifted = widened(presolved.model)
    if presolved.unshifted is not presolved.model:
        unshifted = widened(presolved.unshifted)
    return replace(presolved, model=model, unshifted=unshifted)


def _margins(model: Model) -> Floats:
    """For each constraint, by its origin, by how much an accepted point may miss it.

    It is 0 if the constraint has a continuous variable, or if it is linear with its data on a grid
    that is coarser than the tolerance.
    """
    first, (rows, columns) = model.nonlinear_rows, model.linear_pattern
    if not (is_integral := model.integer_rows).any():
        return np.zeros(model.rows)
    values, bounds = model.linear_values, model.row_upper[first:]
    is_rough = _is_off_grid(values) | ~model.integer[columns]
    is_rough = _is_off_grid(bounds) | (np.bincount(rows, is_rough, len(bounds)) > 0)
    reach = np.maximum(np.maximum(model.upper, -model.lower), model.integer)
    linear = np.where(
        is_rough, np.bincount(rows, np.abs(values) * reach[columns], len(bounds)), 0.0
    )
    sizes = np.append(_curved_sizes(model, is_integral[:first]), linear)
    margins = np.zeros(model.rows)
    margins[model.origin] = np.minimum(RELATIVE_FEASIBILITY * sizes, FEASIBILITY) * is_integral
    return margins


@np.errstate(all="ignore")
def _curved_sizes(model: Model, wanted: Mask) -> Floats:
    """Of nonlinear rows, from the corner of the box at which each has the smaller terms.

    At the other, a limit such as a risk of 1e-7 may be far below the tolerance.
    """
    least, centre = np.full(len(wanted), np.inf), np.clip(0.0, model.lower, model.upper)
    for side in (-_REACH, _REACH) if wanted.any() else ():
        terms = Terms(model, np.clip(centre + side * model.integer, model.lower, model.upper))
        terms.use_secants(np.pad(wanted, (1, model.rows - len(wanted))), model.integer)
        sizes = terms.sizes()[1 : len(wanted) + 1]
        least = np.minimum(least, np.where(sizes > 0.0, sizes, np.inf))
    return np.where(least < np.inf, _GROWTH * least, 0.0)


def _is_off_grid(numbers: Floats) -> Mask:
    steps = numbers / GRID
    return np.abs(steps - np.rint(steps)) > FEW_ROUNDINGS * np.abs(steps)
