"""Keep a few paths, and give the work to the one with the weakest bound.

One path leaves the root's second wing for last: its bound rises late, and it can spend long under
a poor early choice. Some paths in turn come close to a best-first search, in bounded memory.
"""

import math

from bbbx.search.method._sweep import Sweep
from bbbx.search.state._path import Path, open_wings, split_off

_MOST_PATHS = 64


def turn_to_the_weakest(sweep: Sweep) -> None:
    """Make the open wing with the least bound the next to be walked or, with no room, its path."""
    paths = [sweep.path, *sweep.waiting]
    places = [(*_weakest_wing(path), place) for place, path in enumerate(paths)]
    bound, depth, side, place = min(places)
    if bound >= sweep.progress.incumbents.cutoff:
        return
    if len(paths) < _MOST_PATHS and depth < open_wings(paths[place])[-1][0]:
        split_off(paths[place], depth, side, sweep.waiting)
        place = len(paths)
    if place:
        sweep.take_up(place - 1)


def _weakest_wing(path: Path) -> tuple[float, int, int]:
    wings = ((path[depth].wings[side].bound, depth, side) for depth, side in open_wings(path))
    return min(wings, default=(math.inf, 0, 0))
