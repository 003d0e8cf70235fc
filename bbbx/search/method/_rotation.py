"""Keep a few paths, and give the work to the one with the weakest bound.

One path leaves the root's second wing for last: its bound rises late, and it can spend long under
a poor early choice. Some paths in turn come close to a best-first search, in bounded memory.
"""

from bbbx.search.method._sweep import Sweep
from bbbx.search.state._path import Path, open_bound, open_wings, split_off

_MOST_PATHS = 64


class Rotation:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        #: The waiting paths by their identity, each with its bound when it was last looked at.
        self._known: dict[int, tuple[Path, float]] = {}

    def turn(self) -> None:
        """Walk the open wing with the least bound next or, with no room for it, its path."""
        sweep, known = self._sweep, self._known
        waiting = [known.get(id(path)) or (path, open_bound(path)) for path in sweep.waiting]
        self._known = {id(entry[0]): entry for entry in waiting}
        bounds = [open_bound(sweep.path), *(bound for _, bound in waiting)]
        place = bounds.index(min(bounds))
        path = sweep.waiting[place - 1] if place else sweep.path
        self._known.pop(id(path), None)
        if bounds[place] >= sweep.progress.incumbents.cutoff or not (wings := open_wings(path)):
            return
        depth, side = min(wings, key=lambda at: path[at[0]].wings[at[1]].bound)
        if len(bounds) < _MOST_PATHS and depth < wings[-1][0]:
            split_off(path, depth, side, sweep.waiting)
            place = len(bounds)
        if place:
            sweep.take_up(place - 1)
