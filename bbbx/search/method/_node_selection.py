"""Node selection: keep a few paths, and give the work to the one with the weakest bound.

One path leaves the root's second wing for last: its bound rises late, and it can spend long under
a poor early choice. Some paths in turn come close to a best-first search, in bounded memory.
"""

from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode

_MOST_PATHS = 64
_DIVING = 0.6  # the share of the nodes that are accepted. In a whole tree it is about a half.


class NodeSelector:
    def __init__(self, tree: TreeSearch) -> None:
        self._tree, self._seen = tree, (0, 0)

    def _is_diving(self) -> bool:
        """A convex tree search that has accepted most nodes since the last turn is near a leaf."""
        stats, (nodes, accepted) = self._tree.state.stats, self._seen
        self._seen = stats.nodes, stats.accepted
        is_convex = self._tree.solvers.presolved.convex and self._tree.mode is Mode.INTEGER
        return is_convex and stats.accepted - accepted > _DIVING * (stats.nodes - nodes)

    def turn(self) -> None:
        """Walk the open wing with the least bound next or, with no room for it, its path."""
        if self._is_diving():
            return
        tree = self._tree
        paths = [tree.path, *tree.waiting]
        bounds = [path.bound for path in paths]
        path = paths[place := bounds.index(min(bounds))]
        if bounds[place] >= tree.state.incumbents.cutoff or not (wings := path.open_wings()):
            return
        depth, side = min(wings, key=path.wing_bound)
        if len(paths) < _MOST_PATHS and depth < wings[-1][0]:
            path.split_off(depth, side, tree.waiting)
            place = len(paths)
        if place:
            tree.take_up(place - 1)
