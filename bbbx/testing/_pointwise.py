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
) -> dict[tuple[float, ...], float]:
    """The objective at each integer point of the box where row ≤ 0. NaN does not meet a row."""
    ranges = [range(low, high + 1) for low, high in zip(lower, upper, strict=True)]
    points = np.array(list(itertools.product(*ranges)), float)
    with float64(), np.errstate(all="ignore"):
        feasible = (x for x in points if row is None or float(row(x)) <= FEASIBILITY)
        return {tuple(x): float(objective(x)) for x in feasible}


def least_finite(values: dict[tuple[float, ...], float]) -> tuple[float | None, Any]:
    """The least finite value and its point, or None for both."""
    finite = [(value, point) for point, value in values.items() if math.isfinite(value)]
    return (min(finite)[0], np.array(min(finite)[1])) if finite else (None, None)
