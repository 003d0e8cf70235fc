"""The random choices behind a generated problem, laid out so that it shrinks well."""

from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import Floats


class Draws:
    """Every choice is one call `number(low, high)`, and the answer nearest zero is the simplest.

    Choices are made for all `most` variables, and used only for those that are kept. So shrinking
    can drop a variable without disturbing the rest of the problem.
    """

    def __init__(self, number: Callable[[int, int], int], most: int) -> None:
        self.number, self._most = number, most
        self._kept = [j for j in range(most) if number(0, 3)] or [0]
        #: How many integer variables the problem has.
        self.size = len(self._kept)

    def vector(self, low: int, high: int) -> tuple[int, ...]:
        """A number for each variable."""
        drawn = [self.number(low, high) for _ in range(self._most)]
        return tuple(drawn[j] for j in self._kept)

    def variable(self) -> int:
        """One of the variables."""
        drawn = self.number(0, self._most - 1)
        return sum(j < drawn for j in self._kept) % self.size

    def point(self, lower: list[int], upper: list[int], steps: int = 1) -> Floats:
        """A point of the box, on a grid of `steps` to the unit."""
        count = steps * np.subtract(upper, lower) + 1
        return lower + np.array(self.vector(0, 8 * steps)) % count / steps
