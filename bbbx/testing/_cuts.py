"""Make small problems reach the cuts."""

import contextlib
from collections.abc import Iterator

from bbbx.cuts import _root_solver
from bbbx.search.strategy import _search


@contextlib.contextmanager
def forced_cuts() -> Iterator[None]:
    """Have every solve probe, tighten and separate at its root, and keep any cut that helps at all.

    Otherwise a search turns to cuts only after about 0.1 s of work, which few test problems need.
    This holds for all threads of the process until the block ends. `classic` never has cuts.
    """
    before = _search._WORK_BEFORE_CUTS, _root_solver._SHARE_OF_GAP
    _search._WORK_BEFORE_CUTS, _root_solver._SHARE_OF_GAP = 0, 0.0
    try:
        yield
    finally:
        _search._WORK_BEFORE_CUTS, _root_solver._SHARE_OF_GAP = before
