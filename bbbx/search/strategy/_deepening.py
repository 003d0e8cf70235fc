"""Raise the bound before a time limit, by searches under a rising ceiling (iterative deepening).

Depth first, the bound stays near the root's until the tree is nearly done. A tree that refuses all
above a ceiling is far smaller, and when it ends, that ceiling is proved.
"""

import math
from dataclasses import replace

from bbbx.search.method._pace import drive
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.strategy._search import Search

#: The share of a time limit that goes to the bound, if less of the tree than the second is done.
_SHARE, _IN_SIGHT = 0.25, 0.6
_FIRST_STEP = 0.1  # of the gap
_GROWTH = 2.5  # of the work from one tree search to the next


def should_deepen(search: Search) -> bool:
    """Without a point, the time goes to finding one, or to proving that there is none."""
    limits, presolved = search.state.limits, search.solvers.presolved
    if limits.elapsed < (1.0 - _SHARE) * limits.seconds or not search.solvers.features.deepening:
        return False
    is_plain = presolved.convex and search.solvers.options.keep == 1 and not search.is_recorded
    return is_plain and search.incumbents.best is not None and search.share_done < _IN_SIGHT


def deepen(search: Search) -> None:
    """Go on until the time limit, unless a tree search fails to reach its ceiling."""
    incumbents, stats, bound = search.incumbents, search.state.stats, search.bound
    step, earlier_work = _FIRST_STEP * (incumbents.cutoff - bound), math.inf
    while 0.0 < step < math.inf and not search.is_settled:
        before, ceiling = stats.work, min(bound + step, incumbents.cutoff)
        if not (bound := _search_under(search, ceiling)) >= min(ceiling, incumbents.cutoff):
            return
        search.earlier_bound = max(search.earlier_bound, bound)
        # The work grows about exponentially with the ceiling.
        growth, earlier_work = (stats.work - before) / earlier_work, stats.work - before
        step *= min(max(math.log(_GROWTH) / math.log(max(growth, 1.01)), 0.5), 1.5)


def _search_under(search: Search, ceiling: float) -> float:
    state = replace(search.state, incumbents=search.incumbents.under(ceiling))
    tree = TreeSearch(state, search.solvers, Mode.INTEGER)
    box = tree.root_box()
    tree.start(*box, search.solvers.spec.start.clip(*box))
    drive(tree, before_round=search.observe)
    return min(tree.bound, ceiling)
