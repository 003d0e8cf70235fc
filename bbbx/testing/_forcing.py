"""Make small problems reach the techniques that only a long search uses."""

import contextlib
from collections.abc import Iterator
from unittest.mock import patch

from bbbx.cuts import _root_solver
from bbbx.search.strategy import _deepening, _search, _tightening


@contextlib.contextmanager
def forced_cuts() -> Iterator[None]:
    """Have every solve probe, tighten and separate at its root, and keep any cut that helps at all.

    Otherwise a search turns to cuts only after about 0.05 s of work, which few test problems need.
    This holds for all threads of the process until the block ends. `classic` never has cuts.
    """
    with (
        patch.object(_search, "_WORK_BEFORE_CUTS", 0),
        patch.object(_root_solver, "_SHARE_OF_GAP", 0.0),
    ):
        yield


@contextlib.contextmanager
def forced_tangents() -> Iterator[None]:
    """Have every convex solve begin as a long one goes on.

    Its nodes are bounded by tangents if its functions allow that, and it learns from their
    conflicts. This too holds for all threads, and not for `classic`.
    """
    with patch.object(_tightening, "_LARGE", 0):
        yield


@contextlib.contextmanager
def forced_deepening() -> Iterator[None]:
    """Give all of a time limit to tree searches under a rising ceiling, once the cuts are made."""
    with forced_cuts(), patch.multiple(_deepening, _SHARE=1.0, _IN_SIGHT=2.0):
        yield
