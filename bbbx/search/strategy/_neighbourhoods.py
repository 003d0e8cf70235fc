"""The heuristics. Each picks a part of the root box, which a short sweep then searches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import INTEGRALITY
from bbbx.search.strategy._neighbours import Neighbours

#: In RINS, a variable that agrees with the incumbent still has this much of a chance to be free.
_AGREEING = 0.01


@dataclass(frozen=True)
class Situation:
    """What a heuristic goes by. It narrows `lower` and `upper` in place."""

    lower: Floats
    upper: Floats
    #: The integer variables that are not fixed.
    integers: Ints
    #: The solution of a relaxation, or a random point.
    x: Floats
    #: The best point. Without one, this is x.
    incumbent: Floats
    #: The share of the integer variables to leave free.
    share: float
    random: np.random.Generator
    neighbours: Callable[[], Neighbours]

    @property
    def count(self) -> int:
        return max(2, math.ceil(self.share * len(self.integers)))

    def hold_all_but(self, free: Ints) -> None:
        """Fix the other integer variables as they are in the incumbent."""
        held = np.setdiff1d(self.integers, free, assume_unique=True)
        lower, upper = self.lower, self.upper
        lower[held] = upper[held] = np.clip(self.incumbent[held], lower[held], upper[held])


class Heuristic(NamedTuple):
    name: str
    narrow: Callable[[Situation], None]
    #: The criterion of its sweep. None is that of the pseudo-costs.
    criterion: str | None = None


def _diving(at: Situation) -> None:
    """The whole box: a short depth-first sweep is a dive with backtracking."""


def _rens(at: Situation, margin: int = 0) -> None:
    """The roundings of a relaxation's solution (Berthold), and `margin` more on each side."""
    integers, lower, upper = at.integers, at.lower, at.upper
    x = at.x[integers].clip(lower[integers], upper[integers])
    lower[integers] = np.maximum(lower[integers], np.floor(x + INTEGRALITY) - margin)
    upper[integers] = np.minimum(upper[integers], np.ceil(x - INTEGRALITY) + margin)


def _rins(at: Situation) -> None:
    """Free where a relaxation differs from the incumbent (Danna, Rothberg and Le Pape)."""
    distance = np.minimum(np.abs(at.x - at.incumbent)[at.integers], 1.0) + _AGREEING
    order = np.argsort(-distance * at.random.random(len(at.integers)))
    at.hold_all_but(at.integers[order[: at.count]])


def _gins(at: Situation) -> None:
    """Free some variables that share rows: SCIP's graph-induced neighbourhood search."""
    if len(at.integers):
        at.hold_all_but(at.neighbours().around(at.integers, at.count, at.incumbent, at.random))


#: These run once, from the solution at the root, which no early choice has spoiled. After the cuts,
#: a search that has its first points does not gain from another dive.
AT_A_NEW_ROOT = [Heuristic("RENS", _rens)]
AT_THE_ROOT = [Heuristic("fractional diving", _diving, "nearest-integer"), *AT_A_NEW_ROOT]
#: The heuristics of each other list take turns, so one that stands twice runs twice as often.
BEFORE_AN_INCUMBENT = [
    Heuristic("diving", _diving),
    Heuristic("wide RENS", partial(_rens, margin=1)),
]
AROUND_THE_INCUMBENT = [
    Heuristic("RINS", _rins),
    Heuristic("GINS", _gins),
    Heuristic("GINS", _gins),
    Heuristic("RINS", _rins, "nearest-integer"),
    Heuristic("GINS", _gins, "nearest-integer"),
]
