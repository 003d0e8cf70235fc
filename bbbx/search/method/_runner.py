"""Walk the end of a convex path in kernels, which return for each solve and for the criterion.

It takes the same steps as `TreeSearch` does, in a fraction of the time. It hands back whatever is
out of the ordinary: a long or wide wing, and a result that is neither a proof nor fractional.
"""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from bbbx.base._arrays import Floats
from bbbx.compiled._decorators import unchecked
from bbbx.search.method import _stack
from bbbx.search.method._branching import IntegerBrancher
from bbbx.search.method._glance import Glance
from bbbx.search.method._stack import LEVELS, Stack, stack_for
from bbbx.search.nodes._brief import without_candidates
from bbbx.search.nodes._nlp_bounder import NLPBounder
from bbbx.search.nodes._node_result import NodeResult
from bbbx.search.nodes._oa_bounder import OABounder
from bbbx.search.state._path import Level, Path, PrunedBound, StoredNode, Wing
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_stacks: WeakKeyDictionary[ModelSolvers, Stack] = WeakKeyDictionary()


class Unfinished(NamedTuple):
    """A node that has its result, in a wing of the path's last level."""

    wing: Wing
    node: StoredNode
    result: NodeResult


def stack_of(solvers: ModelSolvers) -> Stack:
    """All tree searches of a model share one, since it holds nothing between two runs."""
    if solvers not in _stacks:
        propagator = solvers.propagator
        _stacks[solvers] = stack_for(
            propagator.graph, propagator.functions, solvers.integers.indices
        )
    return _stacks[solvers]


class Runner:
    def __init__(
        self,
        state: SearchState,
        stack: Stack,
        bounder: NLPBounder | OABounder,
        branching: IntegerBrancher,
        closed: PrunedBound,
    ) -> None:
        self._state, self._stack, self._closed = state, stack, closed
        self._bounder, self._brancher = bounder, branching
        self._glance = Glance(branching.criterion, stack, state.pseudo_costs)
        #: The solution and the warm state of each level's node.
        self._starts: list[tuple[Floats, Any]] = [(stack.node_lower, None)] * LEVELS

    def run(self, path: Path, steps: int) -> tuple[int, Unfinished | None]:
        """Take up to this many steps under the last level. Return how many are left."""
        self._load(path[-1])
        try:
            steps, result = self._walk(steps, len(path))
        finally:
            self._store(path)
        if result is None:
            return steps, None
        stack, (_, side, *_, changed) = self._stack, self._stack.counts.tolist()
        box, start = (stack.node_lower.copy(), stack.node_upper.copy()), path[-1].node
        node = StoredNode(*box, start.x, math.nan, start.warm, stack.changed[:changed].copy())
        return steps, Unfinished(path[-1].wings[side], node, result)

    def _walk(self, steps: int, above: int) -> tuple[int, NodeResult | None]:
        stack, starts, state = self._stack, self._starts, self._state
        next_node, refuse = unchecked(_stack.next_node), unchecked(_stack.refuse)
        narrow_accepted, accept = unchecked(_stack.narrow_accepted), unchecked(_stack.accept)
        examine, branching = self._bounder.briefly, self._brancher
        incumbents, check_time = state.incumbents, state.limits.check_time
        total, count = state.pseudo_costs.total, state.pseudo_costs.count
        node = StoredNode(stack.node_lower, stack.node_upper, stack.node_lower)
        while True:
            variable, depth, bound, steps = next_node(
                stack, total, count, incumbents.cutoff, steps, branching.is_flat
            )
            if variable < 0:
                return steps, None
            check_time()
            node.x, node.warm = starts[depth]
            if isinstance(brief := examine(node, bound, variable), NodeResult):
                return steps, brief
            reason, bound, value, least, is_ray, slope, x, warm = brief
            cutoff = incumbents.cutoff
            if reason:
                refuse(stack, total, count, cutoff, value, bound, least, is_ray, slope)
                state.count_refused(reason, bound)
                continue
            if not (left := narrow_accepted(stack, total, count, cutoff, value, least, slope, x)):
                return steps, without_candidates(brief)
            starts[depth + 1] = x, warm
            if not branching.is_flat and (branch := self._glance.choose(left)):
                accept(stack, value, least, branch.variable, branch.up, False, bound, bound)
            else:
                node.value, node.x, node.warm = value, x, warm
                view = node, stack.candidates[:left], slope.copy(), bound, above + depth
                accept(stack, value, least, *branching.choose(*view))
            state.count_accepted(above + depth + 1)

    def _load(self, level: Level) -> None:
        stack, node = self._stack, level.node
        stack.counts[:], stack.closed[0] = 0, math.inf
        stack.lower[0], stack.upper[0], stack.value[0] = node.lower, node.upper, node.value
        changed, stack.unpropagated_count[0] = node.unpropagated, -1
        if changed is not None and len(changed) < len(stack.changed):
            stack.unpropagated[0, : len(changed)], stack.unpropagated_count[0] = (
                changed,
                len(changed),
            )
        stack.variable[0], stack.at[0] = level.variable, node.x[level.variable]
        stack.span[0], stack.wings[0] = level.span, [wing.fields() for wing in level.wings]
        self._starts[0] = node.x, node.warm

    def _store(self, path: Path) -> None:
        """The path changes last and in one step, so that Ctrl-C cannot lose a node."""
        stack, state, first = self._stack, self._state, path[-1]
        depth, _, without_solving, by_intervals, evaluations, _ = stack.counts.tolist()
        self._closed.include(float(stack.closed[0]))
        state.stats.bound_refusals += without_solving
        state.stats.evaluations += evaluations
        state.count_refused_by_intervals(by_intervals)
        parts = stack.variable, stack.wings, stack.span, stack.value, stack.unpropagated_count
        listed = zip(*(part[: depth + 1].tolist() for part in parts), strict=True)
        levels = []
        for place, (variable, wings, span, value, changed) in enumerate(listed):
            (x, warm), node = self._starts[place], first.node
            if place:
                box = stack.lower[place].copy(), stack.upper[place].copy()
                node = StoredNode(*box, x, value, warm, stack.unpropagated[place, :changed].copy())
            levels.append(Level(node, variable, [Wing(*wing) for wing in wings], tuple(span)))
        path[-1:] = levels
