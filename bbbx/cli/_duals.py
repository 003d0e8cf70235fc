"""The duals that a modelling tool is sent: those of the rows, and those of the bounds."""

from typing import TYPE_CHECKING

import numpy as np

from bbbx.formats._sol import Duals
from bbbx.result._result import Result

if TYPE_CHECKING:
    from bbbx.formats._read import NLProblem


def duals_of(loaded: "NLProblem", result: Result) -> Duals | None:
    from bbbx.cli._bound_duals import bound_duals  # it imports JAX

    if result.multipliers is None:
        return None
    rows, bounds = loaded.duals(result.multipliers, result.x), bound_duals(loaded.problem, result)
    return Duals(rows, *(bounds or np.empty((2, 0))))
