"""Splitters: which range the global search cuts in two, and where."""

import math
from dataclasses import dataclass

from bbbx import Capabilities, InputError, RangeNode, Split


def most_violated(node: RangeNode) -> Split:
    """The range that the relaxation's priced violations are most due to."""
    variable = int(node.candidates[0])
    point = float(node.point[variable])
    return Split(variable, point, bool(node.x[variable] > point))


vars(most_violated)["capabilities"] = Capabilities(is_optional=True)


def widest(node: RangeNode) -> Split:
    """The middle of the candidate that has most left of its range at the root."""
    variable = int(node.candidates[node.width[node.candidates].argmax()])
    point = float(node.lower[variable] + node.upper[variable]) / 2
    return Split(variable, point, bool(node.x[variable] > point))


@dataclass(frozen=True)
class Strong:
    """Strong branching: probe both sides of the most violated ranges, and take the best product."""

    #: How many candidates are probed at each node.
    candidates: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.candidates, int) or self.candidates < 1:
            raise InputError(f"strong's candidates must be at least 1, not {self.candidates!r}")

    def __call__(self, node: RangeNode) -> Split:
        best, best_score, value = most_violated(node), 0.0, node.value
        if len(node.candidates) == 1 or not math.isfinite(value):
            return best
        floor = 1e-4 * min(node.cutoff - value, abs(value) or 1.0)
        for variable in node.candidates[: self.candidates].tolist():
            point = float(node.point[variable])
            down, up = (node.probe(variable, point, side) - value for side in (False, True))
            split = Split(variable, point, up < down)
            if max(down, up) == math.inf:
                return split
            score = (down + floor) * (up + floor) * node.violation[variable] ** 0.25
            if score > best_score:
                best, best_score = split, score
        return best
