"""A cheaper view of a node than `NodeView`, for the default criterion.

That criterion neither keeps nor changes a node's arrays, so it may read those of the stack.
"""

from bbbx.base._arrays import read_only
from bbbx.plugins._protocols import Branch
from bbbx.plugins._registry import Plugin, is_built_in
from bbbx.search.method._stack import Stack
from bbbx.search.state._pseudo_costs import PseudoCosts


class _WantsProbe(Exception):
    pass


class Glance:
    """The parts of `bbbx.Node` that it reads, for the node that `narrow_accepted` has listed."""

    def __init__(self, criterion: Plugin, stack: Stack, pseudo_costs: PseudoCosts) -> None:
        self._criterion = criterion.target
        self._applies = is_built_in("criterion", "reliability", criterion)
        self.candidates = self._listed = read_only(stack.candidates)
        self.x, (self.down_cost, self.up_cost) = read_only(stack.x), stack.costs
        self.down_count, self.up_count = pseudo_costs.down_count, pseudo_costs.up_count

    def choose(self, candidates: int) -> Branch | None:
        """The choice among so many candidates. None if it takes the whole view."""
        if not self._applies:
            return None
        self.candidates = self._listed[:candidates]
        try:
            return self._criterion(self)
        except _WantsProbe:
            return None

    def probe(self, variable: int, up: bool) -> float:
        raise _WantsProbe
