"""The built-in separation criteria (§I.11) and FIV rankers (§I.10)."""

from bbbx_criteria._paper import degradation, max_min, nearest_half, nearest_integer, pseudo_cost
from bbbx_criteria._rankers import by_index, by_reduced_gradient, fix_none
from bbbx_criteria._reliability import Reliability

__all__ = [
    "Reliability",
    "by_index",
    "by_reduced_gradient",
    "degradation",
    "fix_none",
    "max_min",
    "nearest_half",
    "nearest_integer",
    "pseudo_cost",
]
