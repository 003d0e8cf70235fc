"""The optimum by the user's plain call: un-jitted, in float64, one integer point at a time."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bbbx.base._tolerances import FEASIBILITY
from bbbx.tracing.lowering._float64 import float64

Function = Callable[[Any], Any]


def feasible_values(
    objective: Function, row: Function | None, lower: Sequence[int], upper: Sequence[int]
) -> list[float]:
    """The objective at each integer point of the box where row ≤ 0. NaN does not meet a row."""
    ranges = [range(low, high + 1) for low, high in zip(lower, upper, strict=True)]
    points = np.array(list(itertools.product(*ranges)), float)
    with float64(), np.errstate(all="ignore"):
        return [float(objective(x)) for x in points if row is None or float(row(x)) <= FEASIBILITY]


def least_finite(values: list[float]) -> float | None:
    return min(filter(math.isfinite, values), default=None)
