"""The neighbourhoods of LNS. Each is a part of the root box, which a short search then explores."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import INTEGRALITY
from bbbx.model._model import Model

#: In RINS, a variable that agrees with the incumbent still has this much of a chance to be free.
_AGREEING = 0.01


class Neighbours:
    """Picks integer variables that belong together, from the rows that they share."""

    def __init__(self, model: Model) -> None:
        rows, columns = model.jacobian_pattern
        # A product in the objective or a row links its two variables as a row of its own would.
        first, second = model.hessian_pattern
        pairs = model.rows + np.flatnonzero(first != second)
        self._rows = np.concatenate([rows, pairs, pairs])
        self._columns = np.concatenate([columns, first[first != second], second[first != second]])
        self._size = model.size
        self._row_length = np.maximum(np.bincount(self._rows), 1)

    def around(self, integers: Ints, count: int, x: Floats, random: np.random.Generator) -> Ints:
        """Spread heat from a few variables along the rows, and take the warmest integer ones."""
        in_use = integers[x[integers] != 0]
        sources = random.choice(in_use if len(in_use) else integers, random.integers(1, 5))
        heat = np.zeros(self._size)
        heat[sources] = 1.0
        for _ in range(3 if len(self._rows) else 0):
            in_rows = np.bincount(self._rows, heat[self._columns]) / self._row_length
            heat += 0.3 * np.bincount(self._columns, in_rows[self._rows], self._size)
        warmth = (heat[integers] + 1e-9) * random.lognormal(sigma=0.5, size=len(integers))
        return integers[np.argsort(-warmth)[:count]]


@dataclass(frozen=True)
class Neighbourhood:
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


Narrowing = Callable[[Neighbourhood], None]


def rens(at: Neighbourhood) -> None:
    """The roundings of a relaxation's solution (Berthold)."""
    integers, lower, upper = at.integers, at.lower, at.upper
    x = at.x[integers].clip(lower[integers], upper[integers])
    lower[integers] = np.maximum(lower[integers], np.floor(x + INTEGRALITY))
    upper[integers] = np.minimum(upper[integers], np.ceil(x - INTEGRALITY) + 0.0)  # not −0


def rins(at: Neighbourhood) -> None:
    """Free where a relaxation differs from the incumbent (Danna, Rothberg and Le Pape)."""
    distance = np.minimum(np.abs(at.x - at.incumbent)[at.integers], 1.0) + _AGREEING
    order = np.argsort(-distance * at.random.random(len(at.integers)))
    at.hold_all_but(at.integers[order[: at.count]])


def gins(at: Neighbourhood) -> None:
    """Free some variables that share rows: SCIP's graph-induced neighbourhood search."""
    at.hold_all_but(at.neighbours().around(at.integers, at.count, at.incumbent, at.random))
