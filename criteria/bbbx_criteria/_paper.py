"""The five criteria of §I.11. f is the fractional part; A and B are the pseudo-costs."""

import numpy as np

from bbbx import Branch, Node
from bbbx.kernels import Floats


def nearest_integer(node: Node) -> Branch:
    """Criterion 1: the variable closest to an integer, towards that integer."""
    f = node.fraction[node.candidates]
    best = np.argmax(np.abs(f - 0.5))
    return Branch(int(node.candidates[best]), bool(f[best] > 0.5))


def nearest_half(node: Node) -> Branch:
    """Criterion 2: the variable closest to a half, towards the nearer integer."""
    f = node.fraction[node.candidates]
    best = np.argmin(np.abs(f - 0.5))
    return Branch(int(node.candidates[best]), bool(f[best] > 0.5))


def pseudo_cost(node: Node) -> Branch:
    """Criterion 3: the largest max(A, B), away from that maximum."""
    down, up = node.down_cost[node.candidates], node.up_cost[node.candidates]
    return _cheaper_wing(node, np.maximum(down, up), down, up)


def degradation(node: Node) -> Branch:
    """Criterion 4: the largest max(A·f, B·(1 − f)), away from that maximum."""
    down, up = _expected_rises(node)
    return _cheaper_wing(node, np.maximum(down, up), down, up)


def max_min(node: Node) -> Branch:
    """A stand-in for criterion 5: the largest min(A·f, B·(1 − f)), the cheaper wing first."""
    down, up = _expected_rises(node)
    return _cheaper_wing(node, np.minimum(down, up), down, up)


def _expected_rises(node: Node) -> tuple[Floats, Floats]:
    f = node.fraction[node.candidates]
    return node.down_cost[node.candidates] * f, node.up_cost[node.candidates] * (1 - f)


def _cheaper_wing(node: Node, score: Floats, down: Floats, up: Floats) -> Branch:
    best = np.argmax(score)
    return Branch(int(node.candidates[best]), bool(up[best] < down[best]))
