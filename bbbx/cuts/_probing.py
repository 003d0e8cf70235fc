"""Probing: fix each Boolean both ways, propagate, and note what follows in an implication graph.

Literal 2y + v is the statement that Boolean y has the value v.
"""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import FEASIBILITY, HELD_RANGE
from bbbx.compiled._deadline import is_past
from bbbx.interval._propagate import Propagator
from bbbx.lp._rows import caps_of, first_of_each, opposite
from bbbx.model._model import Model
from bbbx.presolve._boxes import Box

#: Functions of more operations than this are not propagated through.
_EFFORT = 200
#: The Booleans that are probed, times the size of the model.
_WORK = 10_000_000
#: Probing ends once it has noted this many implications.
_MOST_IMPLICATIONS = 200_000
_PASSES = 2
#: A cap must fall by this share of its size to be noted.
_NOTABLE = 1e-4


class Implications(NamedTuple):
    """What holds at every feasible point below the cutoff."""

    #: A box that also holds the points that are feasible only within the tolerance.
    box: Box
    caps: Floats
    #: Where `literal[k]` is true, `end[k]` has the lower cap `cap[k]`. Sorted by end, literal.
    literal: Ints
    end: Ints
    cap: Floats

    def only(self, kept: Mask) -> "Implications":
        return self._replace(literal=self.literal[kept], end=self.end[kept], cap=self.cap[kept])

    def caps_under(self, literal: Ints, end: Ints) -> Floats:
        """The cap of each end where its literal is true."""
        width = len(self.caps)
        # One sorted key for each (end, literal), and a last one that no search can pass.
        keys = np.append(self.end * width + self.literal, width**2)
        wanted = end * width + literal
        place = np.searchsorted(keys, wanted)
        return np.where(keys[place] == wanted, np.append(self.cap, 0.0)[place], self.caps[end])


def truth(literal: Ints, x: Floats) -> Floats:
    """How true each literal is at a point, from 0 to 1."""
    return np.where(literal % 2 == 1, x[literal // 2], 1.0 - x[literal // 2])


def switches(implications: Implications, x: Floats) -> Ints:
    """For each variable, the truest literal that holds it, or -1."""
    other = implications.caps_under(implications.literal, opposite(implications.end))
    holds = np.flatnonzero(implications.cap + other <= HELD_RANGE)
    holds = holds[
        first_of_each(implications.end[holds] // 2, -truth(implications.literal[holds], x))
    ]
    literal = np.full(len(x), -1)
    literal[implications.end[holds] // 2] = implications.literal[holds]
    return literal


class _Prober:
    """Integer variables are narrowed within the tolerance, as in the search.

    Real ones are narrowed exactly where that agrees, or each cut would be loose by the tolerance.
    """

    def __init__(self, model: Model, box: Box, cutoff: float) -> None:
        self._integers, self._cutoff = np.flatnonzero(model.integer), cutoff
        self._tolerant = Propagator(model, _EFFORT, FEASIBILITY)
        self._exact = Propagator(model, _EFFORT, 0.0)
        self._model = model
        #: The tolerant box and the exact one, each as its lower and upper bounds.
        self.boxes = np.array([box, box])

    def settle(self) -> bool:
        """Propagate through every row. False if no point is left."""
        model = self._model
        self.boxes[1] = np.where(model.integer, self.boxes[0], [model.lower, model.upper])
        if not self._narrow(self.boxes, None):
            return False
        self.boxes[1] = np.clip(self.boxes[1], *self.boxes[0])
        return True

    def _narrow(self, boxes: Floats, changed: Ints | None) -> bool:
        tolerant, exact = boxes[0], boxes[1]
        if self._tolerant.tighten(tolerant[0], tolerant[1], self._cutoff, changed) == np.inf:
            return False
        empty = self._exact.tighten(exact[0], exact[1], self._cutoff, changed) == np.inf
        if empty or (exact != tolerant).any(axis=0)[self._integers].any():
            boxes[1] = tolerant
        return True

    def outcomes(self, y: int) -> dict[int, Floats]:
        """The boxes that follow from each literal of y that can be true."""
        found = {}
        for value in (0, 1):
            boxes = self.boxes.copy()
            boxes[:, :, y] = value
            if self._narrow(boxes, np.array([y])):
                found[2 * y + value] = boxes
        return found

    def keep_hull(self, first: Floats, second: Floats) -> None:
        np.minimum(first[:, 0], second[:, 0], out=self.boxes[:, 0])
        np.maximum(first[:, 1], second[:, 1], out=self.boxes[:, 1])

    def booleans(self) -> Ints:
        lower, upper = self.boxes[0][:, self._integers]
        return self._integers[(lower == 0.0) & (upper == 1.0)]


def probe(model: Model, box: Box, cutoff: float, deadline: float) -> Implications | None:
    """None if no feasible point is below the cutoff."""
    prober = _Prober(model, box, cutoff)
    if not prober.settle():
        return None
    size = model.size + len(model.linear_values) + len(model.evaluator.value_program.code)
    allowed, implied = _WORK // size, {}
    for _ in range(_PASSES):
        booleans, noted = prober.booleans(), 0
        for y in booleans[:allowed].tolist():
            if noted > _MOST_IMPLICATIONS or is_past(deadline):
                break
            if prober.boxes[0, 0, y] == prober.boxes[0, 1, y]:
                continue
            allowed -= 1
            if not (outcomes := prober.outcomes(y)):
                return None
            prober.keep_hull(outcomes[min(outcomes)], outcomes[max(outcomes)])
            for literal, boxes in outcomes.items():
                sides, variables = np.nonzero(boxes[1] != prober.boxes[1])
                caps = boxes[1, sides, variables] * (2 * sides - 1)
                implied[literal] = 2 * variables + 1 - sides, caps
                noted += len(caps)
        if len(prober.booleans()) == len(booleans):
            break
    return _implications(prober, implied)


def _implications(prober: _Prober, implied: dict[int, tuple[Ints, Floats]]) -> Implications:
    literal = np.repeat(np.array(list(implied), np.int64), [len(e) for e, _ in implied.values()])
    end = np.concatenate([np.zeros(0, np.int64), *(ends for ends, _ in implied.values())])
    cap = np.concatenate([np.zeros(0), *(caps for _, caps in implied.values())])
    caps = caps_of(*prober.boxes[1])
    notable = caps[end] - cap > _NOTABLE * np.maximum(np.abs(cap), 1e-2)
    kept = np.flatnonzero(notable & np.isin(literal // 2, prober.booleans()))
    kept = kept[np.lexsort((literal[kept], end[kept]))]
    return Implications(Box(*prober.boxes[0].copy()), caps, literal[kept], end[kept], cap[kept])
