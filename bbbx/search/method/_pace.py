"""The one loop that drives a tree search."""

import math
import time
from collections.abc import Callable

from bbbx.search.method._tree_search import TreeSearch

#: A round is to take this share of the work so far, but no more than this, in `Stats.work`.
_ROUND_SHARE, _ROUND_WORK = 0.2, 20_000_000
_FEWEST_NODES, _MOST_NODES = 4, 400

#: Takes a started tree search some way towards its end, in place of a round's nodes.
Walker = Callable[[TreeSearch], None]


def drive(
    tree: TreeSearch,
    until: Callable[[], bool] = lambda: False,
    before_round: Callable[[], None] = lambda: None,
    walker: Walker | None = None,
    nodes: float = math.inf,
) -> None:
    """Advance in rounds until the tree is finished, the condition holds or the nodes are used up.

    The clock can end a search, but only the work sets the length of a round. So a search takes
    the same course on every machine.
    """
    stats, run = tree.state.stats, 1
    while nodes > 0 and not tree.finished:
        tree.state.limits.check_time()
        before_round()
        if until():
            return
        if walker:
            walker(tree)
            continue
        before = stats.work
        tree.advance(int(min(run, nodes)))
        nodes -= run
        fitting = run * min(_ROUND_SHARE * stats.work, _ROUND_WORK) / max(stats.work - before, 1)
        run = min(max(int(fitting), _FEWEST_NODES), 2 * run, _MOST_NODES)


def walk_briefly(tree: TreeSearch, seconds: float, steps: float = math.inf) -> None:
    """Visit from 1 to `steps` nodes, until the time is used up or a new incumbent is found."""
    incumbents, end = tree.state.incumbents, time.monotonic() + seconds
    known = incumbents.points
    tree.advance(1)
    drive(tree, lambda: time.monotonic() >= end or incumbents.points is not known, nodes=steps - 1)
