"""Reliability branching: pseudo-costs where they have been observed, probes where not yet."""

import math
from dataclasses import dataclass

import numpy as np

from bbbx import Branch, InputError, Node


@dataclass(frozen=True)
class Reliability:
    """The largest product of the two wings' rises, probed until the pseudo-costs are reliable."""

    #: Observations of each wing after which a variable's pseudo-costs are trusted.
    observations: int = 2
    #: Probing ends after this many variables in a row have not beaten the best.
    lookahead: int = 4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int) or value < 0:
                raise InputError(f"reliability's {name} must be a whole number, not {value!r}")

    def __call__(self, node: Node) -> Branch:
        candidates = node.candidates
        f = node.x[candidates] % 1.0
        down, up = node.down_cost[candidates] * f, node.up_cost[candidates] * (1 - f)
        floor = 1e-6 * max(down.max(), up.max()) + 1e-30
        score = (down + floor) * (up + floor)
        doubtful = np.minimum(node.down_count, node.up_count)[candidates] < self.observations
        best, best_score, misses = 0, -1.0, 0
        for i in np.argsort(-score).tolist() if doubtful.any() else [score.argmax()]:
            if doubtful[i] and len(candidates) > 1:
                variable = int(candidates[i])
                for wing, rises in (
                    (f[i] < 0.5, up if f[i] < 0.5 else down),
                    (f[i] >= 0.5, down if f[i] < 0.5 else up),
                ):
                    rises[i] = node.probe(variable, wing) - node.value
                    if rises[i] == math.inf:
                        return Branch(variable, not wing)
                score[i] = (down[i] + floor) * (up[i] + floor)
            misses += 1
            if score[i] > best_score:
                best, best_score, misses = i, score[i], 0
            if misses >= self.lookahead:
                break
        return Branch(int(candidates[best]), bool(up[best] < down[best]))
