"""A generated problem as formulas, from which come both its `Problem` and its optimum."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY
from bbbx.problem._problem import Problem
from bbbx.problem._variables import Variable
from bbbx.testing._case import Case
from bbbx.testing._formula import Formula, evaluate


@dataclass
class ProblemBuilder:
    """Minimise `objective`, or maximise its negative. The last `reals` variables are continuous."""

    lower: list[int]
    upper: list[int]
    objective: Formula
    convex: bool
    inequalities: list[Formula] = field(default_factory=list)
    equalities: list[Formula] = field(default_factory=list)
    maximize: bool = False
    reals: int = 0
    #: Given rows of values of the integer variables, the best continuous values for each.
    complete: Callable[[Floats], Floats] | None = None

    @property
    def integers(self) -> int:
        return len(self.lower) - self.reals

    def case(self) -> Case:
        objective, sign = self.objective, -1.0 if self.maximize else 1.0
        problem = Problem(
            lambda x: sign * objective(x),
            Variable(self.lower, self.upper, integer=np.arange(len(self.lower)) < self.integers),
            inequalities=_stacked(self.inequalities),
            equalities=_stacked(self.equalities),
            maximize=self.maximize,
        )
        best = self.best()
        optimum = None if best is None else sign * float(objective(best))
        return Case(problem, optimum, self.convex, str(self), solution=best)

    def points(self) -> Floats:
        """Each integer point, feasible or not, with its best continuous values."""
        lower, upper = (np.array(side[: self.integers]) for side in (self.lower, self.upper))
        points = np.indices(tuple(upper - lower + 1), float).reshape(self.integers, -1).T + lower
        return points if self.complete is None else np.hstack([points, self.complete(points)])

    def best(self) -> Floats | None:
        points = self.points()
        for row in self.inequalities:
            points = points[row(points) <= FEASIBILITY]
        for row in self.equalities:
            points = points[np.abs(row(points)) <= FEASIBILITY]
        return points[self.objective(points).argmin()] if len(points) else None

    def __str__(self) -> str:
        ranges = [
            f"x{j} ∈ {{{low}..{high}}}" if j < self.integers else f"x{j} ∈ [{low}, {high}]"
            for j, (low, high) in enumerate(zip(self.lower, self.upper, strict=True))
        ]
        goal = f"max -({self.objective})" if self.maximize else f"min {self.objective}"
        rows = [f"{row} ≤ 0" for row in self.inequalities]
        rows += [f"{row} = 0" for row in self.equalities]
        return "; ".join([goal, *rows, ", ".join(ranges)])


def _stacked(rows: list[Formula]) -> Callable[[Any], Any] | None:
    return (lambda x: evaluate(rows, x)) if rows else None
