"""Sums of products that are never too small, and are as tight as one rounding allows.

A row with a big M is the small difference of huge terms. A plain sum loses that difference, and a
margin in proportion to the terms would drown it. So each rounding error is computed and kept.
"""

from typing import NamedTuple, Self

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import UNDERFLOW
from bbbx.compiled._compensated import fused, sum_error
from bbbx.compiled._decorators import kernel, routine
from bbbx.operators._outward import sum_down


@routine
def sum_up(a: float, b: float) -> float:
    return -sum_down(-a, -b)


@routine
def product_error(a: float, b: float) -> float:
    """The exact a·b less the rounded one, or more if that underflows."""
    product = a * b
    if abs(product) < UNDERFLOW:
        return UNDERFLOW if a != 0.0 and b != 0.0 else 0.0
    return fused(a, b, -product)


@routine
def add_product_up(rounded: Floats, lost: Floats, i: int, a: float, b: float) -> None:
    """Add a·b to line i of some `Sums`."""
    if a != 0.0 and b != 0.0:
        error = sum_up(product_error(a, b), sum_error(rounded[i], a * b))
        rounded[i], lost[i] = rounded[i] + a * b, sum_up(lost[i], error)


@kernel
def _accumulate(rounded: Floats, lost: Floats, line: Ints, a: Floats, b: Floats) -> None:
    for k in range(len(line)):
        add_product_up(rounded, lost, line[k], a[k], b[k])


class Sums(NamedTuple):
    """A running sum for each line. Its exact value is at most `rounded` + `lost`."""

    rounded: Floats
    lost: Floats

    @classmethod
    def of(cls, start: Floats) -> Self:
        return cls(np.array(start, np.float64), np.zeros(len(start)))

    def at(self, lines: Ints) -> Self:
        return type(self)(self.rounded[lines], self.lost[lines])

    def plus(self, line: Ints, a: Floats, b: Floats | float = 1.0) -> Self:
        """Add a[k]·b[k] to sum `line[k]`. Zero times infinity is zero."""
        sums = type(self)(self.rounded.copy(), self.lost.copy())
        factors = (np.full(len(line), factor, np.float64) for factor in (a, b))
        _accumulate(sums.rounded, sums.lost, np.array(line, np.int64), *factors)
        return sums

    def rounded_up(self) -> Floats:
        """A float that is no less than each sum: inf if that has met an infinity or a NaN."""
        with np.errstate(invalid="ignore", over="ignore"):
            total = self.rounded + self.lost
            part = total - self.rounded  # `sum_error`, for arrays
            short = (self.rounded - (total - part)) + (self.lost - part) > 0.0
            total[short] = np.nextafter(total[short], np.inf)
        return np.where(np.isfinite(total), total, np.inf)


def difference_up(a: Floats, b: Floats) -> Floats:
    """a − b, rounded up."""
    return Sums(a, -b).rounded_up()
