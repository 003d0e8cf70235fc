"""Node selection: keep a few paths, and give the work to the one with the weakest bound.

One path leaves the root's second wing for last: its bound rises late, and it can spend long under
a poor early choice. Some paths in turn come close to a best-first search, in bounded memory.
"""

from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._path import Path, open_bound, open_wings, split_off

_MOST_PATHS = 64
_DIVING = 0.6  # the share of the nodes that are accepted. In a whole tree it is about a half.


class NodeSelector:
    def __init__(self, tree: TreeSearch) -> None:
        self._tree, self._seen = tree, (0, 0)
        #: The waiting paths by their identity, each with its bound when it was last looked at.
        self._known: dict[int, tuple[Path, float]] = {}

    def _is_diving(self) -> bool:
        """A convex tree search that has accepted most nodes since the last turn is near a leaf."""
        stats, (nodes, accepted) = self._tree.state.stats, self._seen
        self._seen = stats.nodes, stats.accepted
        is_convex = self._tree.solvers.presolved.convex and self._tree.mode is Mode.INTEGER
        return is_convex and stats.accepted - accepted > _DIVING * (stats.nodes - nodes)

    def turn(self) -> None:
        """Walk the open wing with the least bound next or, with no room for it, its path."""
        tree, known = self._tree, self._known
        if self._is_diving():
            return
        waiting = [known.get(id(path)) or (path, open_bound(path)) for path in tree.waiting]
        self._known = {id(entry[0]): entry for entry in waiting}
        bounds = [open_bound(tree.path), *(bound for _, bound in waiting)]
        place = bounds.index(min(bounds))
        path = tree.waiting[place - 1] if place else tree.path
        self._known.pop(id(path), None)
        if bounds[place] >= tree.state.incumbents.cutoff or not (wings := open_wings(path)):
            return
        depth, side = min(wings, key=lambda at: path[at[0]].wings[at[1]].bound)
        if len(bounds) < _MOST_PATHS and depth < wings[-1][0]:
            split_off(path, depth, side, tree.waiting)
            place = len(bounds)
        if place:
            tree.take_up(place - 1)
