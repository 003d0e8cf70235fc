"""One local solve: scale, call the solver, polish, and go again while that helps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbbx.adapter._lagrangian import excess
from bbbx.adapter._polish import Iterate, polish, usable
from bbbx.adapter._tolerances import ACCEPTABLE, ACCURATE, CLOSE, GONE, STRANDED
from bbbx.adapter._views import Scaled, Subproblem, clip
from bbbx.base._arrays import Floats
from bbbx.compiled._deadline import is_past

_ROUNDS = 4
#: A polish that shrinks a variable by more than this factor is measured again in new units.
_LEAP = 1e3


@dataclass(frozen=True, slots=True)
class Task:
    """What `adapt` asks of a local solver: a well-scaled problem with no fixed variable."""

    problem: Subproblem
    #: A point within the bounds.
    start: Floats
    #: The multipliers of a nearby problem, or None for a cold start.
    multipliers: Floats | None
    #: When to return what there is, on the clock of `time.monotonic`.
    deadline: float
    #: Whether an iterate and its multipliers already reach the cutoff. If so, return them.
    cuts_off: Callable[[Floats, Floats], bool]

    def is_late(self) -> bool:
        """Whether the deadline has passed. It raises a Ctrl-C that other code has swallowed."""
        return is_past(self.deadline)


class Attempt(NamedTuple):
    """Where a local solver ended, converged or not. Multipliers have the signs of `bbbx.Answer`."""

    x: Floats
    multipliers: Floats
    iterations: int = 0


LocalSolver = Callable[[Task], Attempt]


def _polished(problem: Subproblem, x: Floats, multipliers: Floats) -> tuple[Scaled, Iterate]:
    """The polished point, in the units of the problem that comes with it."""
    scaled = Scaled(problem, x)
    given = Iterate(x / scaled.units, multipliers / scaled.multiplier_units, math.inf)
    polished = polish(scaled, given.x, given.multipliers)
    moved = polished.x * scaled.units
    if (np.abs(x) <= _LEAP * np.maximum(np.abs(moved), 1.0)).all():
        return scaled, polished
    # In the units of a point far out, every slope near the origin looks like 0.
    near = Scaled(problem, moved)
    multipliers = polished.multipliers * scaled.multiplier_units
    again = polish(near, moved / near.units, multipliers / near.multiplier_units)
    return (near, again) if again.error <= ACCEPTABLE else (scaled, given)


@dataclass(slots=True)
class Descent:
    """A local solver at work on one request."""

    solver: LocalSolver
    deadline: float
    iterations: int = 0
    _cut_off: bool = False  # whether the solver's last call was told to stop at the cutoff

    @property
    def late(self) -> bool:
        return is_past(self.deadline)

    def run(
        self,
        problem: Subproblem,
        x: Floats,
        multipliers: Floats | None = None,
        cuts_off: Callable[[Floats, Floats], bool] = lambda x, multipliers: False,
    ) -> Iterate:
        """Seek a KKT point. Scales that suit the start may not suit the end, hence the rounds."""
        best = Iterate(x, np.zeros(len(problem.row_lower)), math.inf)
        emphasis = 1.0
        for _ in range(_ROUNDS):
            if self.late:
                break
            start, cold = x, multipliers is None
            x, multipliers = self._call(Scaled(problem, x, emphasis), x, multipliers, cuts_off)
            if self.late or self._cut_off:
                return Iterate(x, multipliers, math.inf)
            scaled, polished = _polished(problem, x, multipliers)
            x, multipliers = polished.x * scaled.units, None
            if polished.error <= best.error or best.error > ACCEPTABLE:
                best = Iterate(x, polished.multipliers * scaled.multiplier_units, polished.error)
            misses = excess(scaled.values(polished.x)[1], scaled.row_lower, scaled.row_upper)
            close = polished.error <= CLOSE
            # Near the end, the slopes that remain are too slight to move a solver unless enlarged.
            emphasis = emphasis * 128 if close else 1.0
            stuck = cold and not close and np.array_equal(x, start)
            lost = misses.max(initial=0.0) > STRANDED or np.abs(x).max() > GONE
            if best.error <= ACCURATE or stuck or lost:
                break
        return best

    def _call(
        self,
        scaled: Scaled,
        x: Floats,
        multipliers: Floats | None,
        cuts_off: Callable[[Floats, Floats], bool],
    ) -> tuple[Floats, Floats]:
        units, multiplier_units = scaled.units, scaled.multiplier_units
        self._cut_off = False

        def stops(x: Floats, multipliers: Floats) -> bool:
            self._cut_off = cuts_off(x * units, multipliers * multiplier_units)
            return self._cut_off

        task = Task(
            scaled,
            x / units,
            None if multipliers is None else multipliers / multiplier_units,
            self.deadline,
            stops,
        )
        attempt = self.solver(task)
        self.iterations += attempt.iterations
        if np.isfinite(attempt.x).all():
            x = clip(attempt.x, scaled.lower, scaled.upper) * units
        return x, usable(scaled, attempt.multipliers) * multiplier_units
