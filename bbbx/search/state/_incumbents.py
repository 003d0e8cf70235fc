"""The best points found, each checked against the user's own functions."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, GAP_SHARE, STEP_SHARE, TIED_VALUE
from bbbx.interval._jumps import Jumps
from bbbx.model._model import Model
from bbbx.search.state._options import Options

#: A flat point → its minimised objective and its largest violation.
Check = Callable[[Floats], tuple[float, float]]


def rounded(model: Model, x: Floats) -> Floats:
    """The model's own variables of a point, whole where they must be and within their bounds."""
    x = x[: model.size]
    return np.clip(np.where(model.integer, np.rint(x), x), model.lower, model.upper) + 0.0


def is_success(before: float, after: float, share: float = 1e-5) -> bool:
    """Whether a cutoff has fallen by more than this share."""
    return after + share * abs(after) < before


@dataclass(frozen=True, slots=True)
class Incumbent:
    x: Floats
    value: float


class Incumbents:
    """The `keep` best points that differ in their integer variables, the best first."""

    def __init__(
        self,
        model: Model,
        check: Check,
        options: Options,
        step: float = 0.0,
        jumps: Jumps | None = None,
    ) -> None:
        self.points: list[Incumbent] = []
        #: A node whose bound reaches this cannot improve on the points by more than the gap.
        self.cutoff = self._ceiling = math.inf
        #: Called after each new best point.
        self.on_improvement: Callable[[], None] | None = None
        #: The objective's values at feasible points differ by multiples of this, if it is not 0.
        self.step = step
        self._model, self._check, self._options, self._jumps = model, check, options, jumps

    @property
    def best(self) -> Incumbent | None:
        return self.points[0] if self.points else None

    def under(self, ceiling: float) -> "Incumbents":
        """A copy whose cutoff is no higher than this. A better point reaches the original too."""
        lower = copy.copy(self)
        lower.cutoff = lower._ceiling = min(self.cutoff, ceiling)
        lower.on_improvement = lambda: self.add(lower.points[0])
        return lower

    def cutoff_for(self, value: float) -> float:
        gap = GAP_SHARE * max(self._options.abs_gap, self._options.rel_gap * abs(value))
        return value - max(gap, STEP_SHARE * self.step)

    def cutoff_among(self, x: Floats) -> float:
        """The cutoff for the points that have the integer variables of x. Only one can be kept."""
        integer = self._model.integer
        twins = (p for p in self.points if np.array_equal(p.x[integer], x[: len(integer)][integer]))
        return min([self.cutoff, *(self.cutoff_for(twin.value) for twin in twins)])

    def offer(self, x: Floats, is_promising: bool = False) -> float:
        """Round a point, check it, and keep it if it is among the best.

        Return its value: inf if it is not feasible. A point that cannot be among the best is
        judged by the tape alone, unless a rounding may decide a jump there. The caller of one
        that `is_promising` has seen to that.
        """
        model = self._model
        x = rounded(model, x)
        if not np.isfinite(x).all():
            return math.inf
        in_doubt = self._jumps is not None and self._jumps.are_in_doubt(x)
        if len(self.points) == self._options.keep and not (in_doubt or is_promising):
            estimate, worst = model.objective(x), self.points[-1].value
            if estimate >= worst - TIED_VALUE * abs(worst):
                return estimate if self._meets_rows(x) else math.inf
        value, violation = self._check(x)
        if not (violation <= FEASIBILITY and math.isfinite(value)):
            return math.inf
        self.add(Incumbent(x, value))
        return value

    def _meets_rows(self, x: Floats) -> bool:
        model, rows = self._model, self._model.constraints(x)
        with np.errstate(invalid="ignore"):
            met = (rows >= model.row_lower - FEASIBILITY) & (rows <= model.row_upper + FEASIBILITY)
        return bool(met.all())

    def add(self, point: Incumbent) -> None:
        """Keep a point that has been checked, if it is among the best."""
        integer, previous = self._model.integer, self.best
        twins = [p for p in self.points if np.array_equal(p.x[integer], point.x[integer])]
        if twins and twins[0].value <= point.value:
            return
        others = [p for p in self.points if not twins or p is not twins[0]]
        self.points = sorted([*others, point], key=lambda p: p.value)[: self._options.keep]
        if len(self.points) == self._options.keep:
            self.cutoff = min(self._ceiling, self.cutoff_for(self.points[-1].value))
        if self.best is not previous and self.on_improvement:
            self.on_improvement()
