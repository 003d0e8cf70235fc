"""The built-in separation criteria (§I.11), FIV rankers (§I.10) and splitters."""

from bbbx_criteria._paper import degradation, max_min, nearest_half, nearest_integer, pseudo_cost
from bbbx_criteria._rankers import by_index, by_reduced_gradient, fix_none
from bbbx_criteria._reliability import Reliability
from bbbx_criteria._splitters import Strong, most_violated, widest

__all__ = [
    "Reliability",
    "Strong",
    "by_index",
    "by_reduced_gradient",
    "degradation",
    "fix_none",
    "max_min",
    "most_violated",
    "nearest_half",
    "nearest_integer",
    "pseudo_cost",
    "widest",
]
