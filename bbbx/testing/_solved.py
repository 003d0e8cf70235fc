"""A problem as formulas in its natural units, with a solution. It can grow and stay solved."""

from dataclasses import dataclass, field

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._formula import Formula, Ridge


@dataclass
class Solved:
    """Minimise `objective`. Its terms, and its variables' ranges, are roughly from 1 to 100."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    objective: Formula = field(default_factory=lambda: Formula(()))
    inequalities: list[Formula] = field(default_factory=list)
    equalities: list[Formula] = field(default_factory=list)
    #: A best point under the exact constraints. None if there is none.
    best: list[float] | None = field(default_factory=list)
    convex: bool = True

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def least(self) -> float | None:
        return None if self.best is None else float(self.objective(np.array(self.best, float)))

    @property
    def point(self) -> Floats:
        """The best point, or zeros."""
        return np.zeros(self.size) if self.best is None else np.array(self.best, float)

    def add(self, lower: float, upper: float, best: float, *, integer: bool = False) -> int:
        """Add a variable, and return its index."""
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        if self.best is not None:
            self.best.append(best)
        self.objective = self.objective.widened()
        self.inequalities = [row.widened() for row in self.inequalities]
        self.equalities = [row.widened() for row in self.equalities]
        return self.size - 1

    def linear(self, slopes: dict[int, float], constant: float = 0.0) -> Formula:
        """An affine function, from its slopes by variable."""
        return Formula(tuple(slopes.get(j, 0.0) for j in range(self.size)), constant)

    def ridge(
        self, shape: str, weight: float, slopes: dict[int, float], offset: float = 0.0
    ) -> Formula:
        """weight·shape(an affine function)."""
        ridge = Ridge(shape, weight, self.linear(slopes).linear, offset)
        return Formula((0,) * self.size, ridges=(ridge,))
