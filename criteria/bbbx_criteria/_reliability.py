"""Reliability branching: pseudo-costs where they have been observed, probes where not yet."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from bbbx import Branch, InputError, Node
from bbbx.kernels import FloatMatrix, Floats, Ints, kernel

_DOWN, _UP, _SCORE = range(3)  # the rows of a table with one column for each candidate


@kernel
def _tabulate(
    candidates: Annotated[Ints, "read-only"],
    x: Annotated[Floats, "read-only"],
    down_cost: Floats,
    up_cost: Floats,
    table: FloatMatrix,
) -> tuple[int, float]:
    """Fill in the expected rises and their products. Return the best, and the rises' floor."""
    floor, best = 1e-30, 0
    for i, j in enumerate(candidates):
        f = x[j] - math.floor(x[j])
        table[_DOWN, i], table[_UP, i] = down_cost[j] * f, up_cost[j] * (1 - f)
        floor = max(floor, 1e-6 * (table[_DOWN, i] + table[_UP, i]))
    for i in range(len(candidates)):
        table[_SCORE, i] = (table[_DOWN, i] + floor) * (table[_UP, i] + floor)
        best = i if table[_SCORE, i] > table[_SCORE, best] else best
    return best, floor


@dataclass(frozen=True)
class Reliability:
    """The largest product of the two wings' rises, probed until the pseudo-costs are reliable."""

    #: Observations of each wing after which a variable's pseudo-costs are trusted.
    observations: int = 4
    #: Probing ends after this many variables in a row have not beaten the best.
    lookahead: int = 8

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int) or value < 0:
                raise InputError(f"reliability's {name} must be a whole number, not {value!r}")

    def __call__(self, node: Node) -> Branch:
        candidates = node.candidates
        table = np.empty((3, len(candidates)))
        best, floor = _tabulate(candidates, node.x, node.down_cost, node.up_cost, table)
        if self.observations and len(candidates) > 1:
            counts = np.minimum(node.down_count, node.up_count)[candidates]
            if counts.min() < self.observations:
                best = self._probe(node, table, counts < self.observations, floor)
        return Branch(int(candidates[best]), bool(table[_UP, best] < table[_DOWN, best]))

    def _probe(self, node: Node, table: Floats, doubtful: np.ndarray, floor: float) -> int:
        """Replace guesses by probes, the most promising first, and return the best candidate."""
        best, best_score, misses = 0, -1.0, 0
        for i in np.argsort(-table[_SCORE]).tolist():
            if doubtful[i]:
                variable = int(node.candidates[i])
                for wing in (_UP, _DOWN) if table[_UP, i] > table[_DOWN, i] else (_DOWN, _UP):
                    table[wing, i] = node.probe(variable, wing == _UP) - node.value
                    if table[wing, i] == math.inf:
                        return i  # a refused wing: this level costs no more than one node
            score, misses = (table[_DOWN, i] + floor) * (table[_UP, i] + floor), misses + 1
            if score > best_score:
                best, best_score, misses = i, score, 0
            if misses >= self.lookahead:
                break
        return best
