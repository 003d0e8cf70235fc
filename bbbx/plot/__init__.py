"""Pictures of a search and of a study. They need matplotlib, from the `plot` extra.

Each function returns a matplotlib `Figure`, and needs no display. With `ax`, it draws there.
"""

from bbbx.plot._profile import profile
from bbbx.plot._progress import progress
from bbbx.plot._tree import tree

__all__ = ["profile", "progress", "tree"]
