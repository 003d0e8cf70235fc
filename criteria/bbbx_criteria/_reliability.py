"""Reliability branching: pseudo-costs where they have been observed, probes where not yet."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from bbbx import Branch, Capabilities, InputError, Node
from bbbx.kernels import FloatMatrix, Floats, Ints, kernel

_DOWN, _UP, _SCORE, _SEEN = range(4)  # the rows of a table with one column for each candidate


@kernel
def _tabulate(
    candidates: Annotated[Ints, "read-only"],
    x: Annotated[Floats, "read-only"],
    down_cost: Floats,
    up_cost: Floats,
    down_count: Annotated[Ints, "read-only"],
    up_count: Annotated[Ints, "read-only"],
    table: FloatMatrix,
) -> tuple[int, bool, int, float]:
    """Fill in the table.

    Return the best variable and its cheaper wing, the fewest observations, and the rises' floor.
    """
    floor, best, fewest = 1e-30, 0, down_count[candidates[0]]
    for i, j in enumerate(candidates):
        f = x[j] - math.floor(x[j])
        table[_DOWN, i], table[_UP, i] = down_cost[j] * f, up_cost[j] * (1 - f)
        table[_SEEN, i] = min(down_count[j], up_count[j])
        fewest = min(fewest, down_count[j], up_count[j])
        floor = max(floor, 1e-6 * (table[_DOWN, i] + table[_UP, i]))
    for i in range(len(candidates)):
        table[_SCORE, i] = (table[_DOWN, i] + floor) * (table[_UP, i] + floor)
        best = i if table[_SCORE, i] > table[_SCORE, best] else best
    return candidates[best], table[_UP, best] < table[_DOWN, best], fewest, floor


def _trusting(criterion: "Reliability") -> "Reliability":
    return replace(criterion, observations=0)


@dataclass(frozen=True)
class Reliability:
    """The largest product of the two wings' rises, probed until the pseudo-costs are reliable."""

    #: Observations of each wing after which a variable's pseudo-costs are trusted.
    observations: int = 4
    #: Probing ends after this many variables in a row have not beaten the best.
    lookahead: int = 8
    #: With more variables than this, probes are dear, and half of the observations are enough.
    large: int = 300

    capabilities = Capabilities(borrows_arrays=True, is_optional=True, without_probes=_trusting)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int) or value < 0:
                raise InputError(f"reliability's {name} must be a whole number, not {value!r}")

    def __call__(self, node: Node) -> Branch:
        candidates, x = node.candidates, node.x
        table = np.empty((4, len(candidates)))
        variable, up, fewest, floor = _tabulate(
            candidates, x, node.down_cost, node.up_cost, node.down_count, node.up_count, table
        )
        needed = self.observations if len(x) <= self.large else (self.observations + 1) // 2
        if fewest >= needed or len(candidates) == 1:
            return Branch(variable, up)
        best = self._probe(node, table, table[_SEEN] < needed, floor)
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
