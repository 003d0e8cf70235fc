"""Walk a tree search for a short time, however long its nodes take."""

import math
import time

from bbbx.search.method._tree_search import TreeSearch

#: Steps between two looks at the clock: in Python, and in kernels while they are quick.
_LONGEST_RUN, _LONGEST_COMPILED_RUN = 8, 256


def walk_briefly(tree: TreeSearch, seconds: float, steps: float = math.inf) -> None:
    """Advance until the time or the steps are used up, or a new incumbent is found."""
    incumbents = tree.state.incumbents
    end, known, run = (
        time.monotonic() + seconds,
        incumbents.points,
        _LONGEST_RUN if tree.is_compiled else 1,
    )
    while steps > 0 and (tree.path or tree.waiting):
        began = time.monotonic()
        tree.advance(int(min(run, steps)))
        if (now := time.monotonic()) >= end or incumbents.points is not known:
            return
        is_quick = tree.is_compiled and now - began < seconds / 4
        steps, run = (
            steps - run,
            min(2 * run, _LONGEST_COMPILED_RUN if is_quick else max(run, _LONGEST_RUN)),
        )
