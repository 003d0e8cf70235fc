"""Scans of a node's integer variables."""

import math
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import INTEGRALITY
from bbbx.compiled._decorators import kernel


@kernel
def fractional_among(integers: Ints, x: Floats, lower: Floats, upper: Floats, found: Ints) -> int:
    count = 0
    for j in integers:
        if lower[j] < x[j] < upper[j] and abs(x[j] - np.rint(x[j])) > INTEGRALITY:
            found[count] = j
            count += 1
    return count


@kernel
def _at_a_bound(integers: Ints, x: Floats, lower: Floats, upper: Floats, found: Ints) -> int:
    count = 0
    for j in integers:
        if lower[j] < upper[j] and min(x[j] - lower[j], upper[j] - x[j]) <= INTEGRALITY:
            found[count] = j
            count += 1
    return count


@kernel
def fix_by_reduced_costs(
    integers: Ints, slope: Floats, room: float, lower: Floats, upper: Floats, found: Ints
) -> int:
    """Drop the values at which a plane has risen by more than `room` above its minimum.

    List the variables whose bounds have changed, and count them.
    """
    count = 0
    for j in integers:
        start = lower[j] if slope[j] > 0.0 else upper[j]
        if math.isfinite(slope[j] * start) and abs(slope[j]) * (upper[j] - lower[j]) > room:
            steps = np.floor(room / abs(slope[j]))
            if slope[j] > 0.0:
                upper[j] = lower[j] + steps
            else:
                lower[j] = upper[j] - steps
            found[count] = j
            count += 1
    return count


class Integers:
    def __init__(self, indices: Ints) -> None:
        self.indices = indices
        self._found = np.empty(len(indices) + 1, dtype=np.int64)

    def fractional(self, x: Floats, lower: Floats, upper: Floats) -> Ints:
        return self._found[: fractional_among(self.indices, x, lower, upper, self._found)].copy()

    def any_fractional(self, x: Any, lower: Floats, upper: Floats) -> bool:
        return fractional_among(self.indices, x, lower, upper, self._found) > 0

    def free(self, lower: Floats, upper: Floats) -> Ints:
        return self.indices[lower[self.indices] < upper[self.indices]]

    def fortuitous(self, x: Floats, lower: Floats, upper: Floats) -> Ints:
        """The FIVs (§I.10): at a bound, without being fixed."""
        return self._found[: _at_a_bound(self.indices, x, lower, upper, self._found)].copy()
