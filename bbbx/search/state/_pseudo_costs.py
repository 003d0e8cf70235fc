"""Pseudo-costs (§I.11): the observed rise of the objective for a unit move of each variable."""

import math

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, read_only
from bbbx.compiled._decorators import kernel


def add_observation(
    total: FloatMatrix, count: IntMatrix, variable: int, up: bool, rise: float, move: float
) -> None:
    if move > 1e-6 and math.isfinite(rise):
        total[int(up), variable] += max(rise, 0.0) / move
        count[int(up), variable] += 1


class PseudoCosts:
    """Row 0 of each array is for moves down, and row 1 for moves up."""

    def __init__(self, size: int) -> None:
        self.total = np.zeros((2, size))
        self.count = np.zeros((2, size), dtype=np.int64)
        self.down_count, self.up_count = map(read_only, self.count)

    def observe(self, variable: int, up: bool, rise: float, move: float) -> None:
        add_observation(self.total, self.count, variable, up, rise, move)

    def forget(self) -> None:
        self.total[:], self.count[:] = 0.0, 0

    def as_if_observed(self) -> "PseudoCosts":
        """A copy in which every variable has been observed, with its present means."""
        copy = PseudoCosts(self.total.shape[1])
        copy.count[:] = np.maximum(self.count, 1)
        copy.total[:] = np.array([self.means(up=False), self.means(up=True)]) * copy.count
        return copy

    def means(self, up: bool) -> Floats:
        """A variable not yet observed has the mean of those that were, or 1 before any is."""
        means = np.empty(len(self.up_count))
        fill_means(self.total, self.count, int(up), means)
        return means


@kernel
def fill_means(totals: FloatMatrix, counts: IntMatrix, side: int, means: Floats) -> None:
    total, count, overall, observed = totals[side], counts[side], 0.0, 0
    for j in range(len(means)):
        if count[j] > 0:
            means[j] = total[j] / count[j]
            overall += means[j]
            observed += 1
    for j in range(len(means)):
        if count[j] == 0:
            means[j] = overall / observed if observed > 0 else 1.0
