"""The best points found, each checked against the user's own functions."""

import copy
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import (
    ABSOLUTE_GAP,
    FEASIBILITY,
    FEW_ROUNDINGS,
    GAP_SHARE,
    ROUNDINGS_OF_DATA,
    STEP_SHARE,
    TIED_VALUE,
)
from bbbx.interval._jumps import Jumps
from bbbx.interval._sizes import objective_size, rounding_errors
from bbbx.model._model import Model
from bbbx.presolve._postsolve import Postsolve
from bbbx.search.state._options import Options
from bbbx.search.state._projection import projected

#: A flat point → its minimised objective and its largest violation.
Check = Callable[[Floats], tuple[float, float]]


def rounded(model: Model, x: Floats) -> Floats:
    """A point of the model, whole where it must be and within the bounds."""
    return np.clip(np.where(model.integer, np.rint(x), x), model.lower, model.upper) + 0.0


def is_success(before: float, after: float, share: float = 1e-5) -> bool:
    """Whether a cutoff has fallen by more than this share."""
    return after + share * abs(after) < before


@dataclass(frozen=True, slots=True)
class Incumbent:
    x: Floats
    value: float


class Incumbents:
    """The `keep` best points that differ in their integer variables, the best first.

    They are in the original variables, which are those of `model`.
    """

    def __init__(
        self,
        model: Model,
        postsolve: Postsolve,
        check: Check,
        options: Options,
        step: float = 0.0,
        jumps: Jumps | None = None,
    ) -> None:
        self.points: list[Incumbent] = []
        self.postsolve = postsolve
        #: A node whose bound reaches this cannot improve on the points by more than the gap.
        self.cutoff = self._ceiling = math.inf
        #: Called after each new best point.
        self.on_improvement: Callable[[], None] | None = None
        #: The objective's values at feasible points differ by multiples of this, if it is not 0.
        self.step = step
        #: The default is 0 at first, and follows the objective's size once `allow_gap` is called.
        self.abs_gap = options.abs_gap or 0.0
        self._follows_size, self._least_gap = False, 0.0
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
        gap = GAP_SHARE * max(self.abs_gap, self._options.rel_gap * abs(value))
        # Were it to overflow, a bound of −∞ would reach it.
        return max(value - max(gap, STEP_SHARE * self.step), -sys.float_info.max)

    def allow_gap(self, at_least: float = 0.0) -> None:
        """Stop holding out for a proof without the default absolute gap.

        A size is only an estimate, and most small problems are proved without one.
        """
        if self._options.abs_gap is None and not self._follows_size:
            self._follows_size, self._least_gap = True, at_least
            self._set_cutoff()

    def default_gap(self, x: Floats, value: float) -> float:
        """A share of the objective's terms at a point. It is 0 where the relative gap is wider."""
        if self._options.rel_gap * abs(value) >= ABSOLUTE_GAP:
            return 0.0
        rounding = ROUNDINGS_OF_DATA * rounding_errors(self._model, x)[0]
        return min(max(ABSOLUTE_GAP * objective_size(self._model, x), rounding), ABSOLUTE_GAP)

    def _set_cutoff(self) -> None:
        if self._follows_size and self.points:
            # What has been refused stays so, and so the cutoff may not rise.
            lacking = (self.points[0].value - self.cutoff) * (1 + FEW_ROUNDINGS) / GAP_SHARE
            ends = self.points[:1] + self.points[1:][-1:]
            gaps = (self.default_gap(point.x, point.value) for point in ends)
            self.abs_gap = min(max(self._least_gap, lacking, *gaps), ABSOLUTE_GAP)
        if len(self.points) == self._options.keep:
            self.cutoff = min(self._ceiling, self.cutoff_for(self.points[-1].value))

    def cutoff_among(self, x: Floats) -> float:
        """The cutoff for the points with the integer variables of a presolved one. One is kept."""
        integer, x = self._model.integer, self.postsolve.backward(x)
        twins = (p for p in self.points if np.array_equal(p.x[integer], x[integer]))
        return min([self.cutoff, *(self.cutoff_for(twin.value) for twin in twins)])

    def offer(self, x: Floats, is_promising: bool = False) -> float:
        """`offer_original`, for a point of the presolved model."""
        return self.offer_original(self.postsolve.backward(x), is_promising)

    def offer_original(self, x: Floats, is_promising: bool = False) -> float:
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
                return estimate if (model.violations(x) <= FEASIBILITY).all() else math.inf
        if (point := self.checked(x)) is None:
            return math.inf
        self.add(point)
        return point.value

    def checked(self, x: Floats) -> Incumbent | None:
        """An original point, rounded, if it is feasible or only a solver's noise away from that."""
        x = rounded(self._model, x)
        if not np.isfinite(x).all():
            return None
        near = projected(self._model, x)
        for point in (x,) if near is None else (near, x):
            value, violation = self._check(point)
            if violation <= FEASIBILITY and math.isfinite(value):
                return Incumbent(point, value)
        return None

    def add(self, point: Incumbent) -> None:
        """Keep a point that has been checked, if it is among the best."""
        integer, previous = self._model.integer, self.best
        twins = [p for p in self.points if np.array_equal(p.x[integer], point.x[integer])]
        if twins and twins[0].value <= point.value:
            return
        others = [p for p in self.points if not twins or p is not twins[0]]
        self.points = sorted([*others, point], key=lambda p: p.value)[: self._options.keep]
        self._set_cutoff()
        if self.best is not previous and self.on_improvement:
            self.on_improvement()
