"""A criterion and a ranker. pyproject.toml gives them the names that bbbx finds them by."""

from dataclasses import dataclass

import numpy as np

import bbbx


def narrowest(node: bbbx.Node) -> bbbx.Branch:
    """The fractional variable with the fewest values left, toward the nearer integer."""
    widths = (node.upper - node.lower)[node.candidates]
    variable = node.candidates[np.argmin(widths)]
    return bbbx.Branch(variable, up=node.fraction[variable] > 0.5)


@dataclass(frozen=True)
class Decided:
    """Fix only the FIVs that are pressed against their bound, the hardest pressed first."""

    threshold: float = 1e-3

    def __call__(self, node: bbbx.Node, fivs: np.ndarray) -> list[int]:
        pressure = np.abs(node.reduced_gradient)
        return sorted((j for j in fivs if pressure[j] > self.threshold), key=lambda j: -pressure[j])
