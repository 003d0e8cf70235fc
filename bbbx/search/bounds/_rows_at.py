"""How a model's rows stand at a point."""

from typing import NamedTuple, Self

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.model._model import Model


class RowsAt(NamedTuple):
    #: By how much each row lies above (+) or below (−) its bounds. NaN where it is undefined.
    violations: Floats
    #: Σ |∂c/∂x_j·x_j|, which sets the size of a row's rounding error.
    terms: Floats
    #: Whether a row has a continuous variable.
    have_reals: Mask

    @classmethod
    def of(cls, model: Model, x: Floats) -> Self:
        (rows, columns), values = model.jacobian_pattern, model.constraints(x)
        inside = values.clip(model.row_lower, model.row_upper)
        sizes = np.nan_to_num(np.abs(model.jacobian(x) * x[columns]), posinf=0.0)
        return cls(
            np.where(values == inside, 0.0, values - inside),
            np.bincount(rows, sizes, model.rows).astype(np.float64),
            np.bincount(rows, ~model.integer[columns], model.rows) > 0,
        )
