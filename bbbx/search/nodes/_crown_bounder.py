"""Bound a node of a network by the compiled search of its inputs.

That search gets a fixed amount of work at each node. The boxes that it leaves open are the node's
warm state, and are divided between its two wings, so none of the work is done twice.
"""

import math

import numpy as np

from bbbx.operators._operator import Op
from bbbx.plugins._protocols import Outcome
from bbbx.relaxation._input_search import CLOSED, FOUND, STUCK, InputSearch, OpenBoxes
from bbbx.relaxation._layers import Layers, layers_of
from bbbx.result._visits import Reason
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._local_solves import LocalSolves
from bbbx.search.nodes._node_result import NodeResult, Separation, unsolved
from bbbx.search.nodes._spatial_bounder import SpatialBounder
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_WORK, _WORK_OF_RUN = 10_000_000, 100_000  # at one node, and in Python for each run
_MOST_INPUTS, _MOST_ROWS = 12, 24
_LEAST_NEURONS, _NEURONS_PER_INPUT = 12, 2.8


def network_of(solvers: ModelSolvers) -> Layers | None:
    """The problem's layers, if it has few variables and many terms that are functions of sums.

    This search asks no criterion and no splitter, so both must have declared themselves optional.
    """
    spec, model = solvers.spec, solvers.model
    may_skip = spec.criterion.capabilities.is_optional and spec.splitter.capabilities.is_optional
    if not may_skip or solvers.options.keep > 1 or spec.lifted is None:
        return None
    if model.size > _MOST_INPUTS or model.rows > _MOST_ROWS or not (net := layers_of(spec.lifted)):
        return None
    op, a, b, _ = net.code.T
    is_activation = (op >= 0) & ~np.isin(op, (Op.MUL, Op.DIV, Op.SQUARE, Op.POW))
    operands = np.union1d(a[is_activation], b[is_activation])
    neurons = np.count_nonzero(np.diff(net.starts)[operands] > 1)
    return net if neurons >= max(_LEAST_NEURONS, _NEURONS_PER_INPUT * model.size) else None


class CrownBounder:
    """A node with a box that is too small to split, and yet open, gets its linear relaxation."""

    def __init__(self, state: SearchState, solvers: ModelSolvers, net: Layers) -> None:
        self._state, self._size, self._integer = state, net.inputs, net.integer
        self._search = InputSearch(net, solvers.model.evaluator.nonlinear)
        self._relaxing, self._local_solves = (
            SpatialBounder(state, solvers),
            LocalSolves(state, solvers),
        )

    def __call__(self, node: TreeNode, bound: float, separation: int | None) -> NodeResult:
        stats, incumbents = self._state.stats, self._state.incumbents
        boxes, most = self._boxes_of(node, bound), stats.work + _WORK
        while len(boxes.bound) == 1 or (len(boxes.bound) and stats.work < most):
            self._state.limits.check_time()
            cutoff = incumbents.cutoff
            ending, boxes, x, work = self._search.run(boxes, cutoff, most - stats.work)
            stats.work += work + _WORK_OF_RUN
            if ending in (FOUND, STUCK):
                incumbents.offer(x)
            if ending != CLOSED:
                self._local_solves.look_from(x, ending == STUCK or incumbents.cutoff < cutoff)
            if ending == STUCK and incumbents.cutoff == cutoff:
                node.warm = None if isinstance(node.warm, OpenBoxes) else node.warm
                return self._relaxing(node, bound, separation)
        stats.optimizations += 1
        if not len(boxes.bound):
            return unsolved(incumbents.cutoff, Reason.RELAXATION)
        bound = float(boxes.bound.min())
        point = np.concatenate([(boxes.lower[-1] + boxes.upper[-1]) / 2, node.x[self._size :]])
        answer = CheckedAnswer(Outcome.SOLVED, point, boxes, value=bound)
        return NodeResult(answer, bound, separation=self._separation(node, boxes))

    def _boxes_of(self, node: TreeNode, bound: float) -> OpenBoxes:
        lower, upper = node.lower[: self._size], node.upper[: self._size]
        if not isinstance(node.warm, OpenBoxes):
            return OpenBoxes(lower[None], upper[None], np.array([bound]))
        lower, upper = np.maximum(node.warm.lower, lower), np.minimum(node.warm.upper, upper)
        inside = (lower <= upper).all(axis=1)
        return OpenBoxes(lower[inside], upper[inside], np.maximum(node.warm.bound[inside], bound))

    def _separation(self, node: TreeNode, boxes: OpenBoxes) -> Separation:
        """The split that made the first box still parts it from all the others."""
        lower, upper, bounds = boxes
        is_above = lower[0] > upper[1:].max(axis=0)
        j = int(np.argmax(is_above | (upper[0] < lower[1:].min(axis=0))))
        up = not is_above[j]  # the others go first
        left, right = (slice(1), slice(1, None)) if up else (slice(1, None), slice(1))
        node.lower[j], node.upper[j] = lower[:, j].min(), upper[:, j].max()
        ends = upper[left, j].max(), lower[right, j].min()
        self._state.stats.splits += 1
        return Separation(math.nan, j, up, bounds[left].min(), bounds[right].min(), *ends)
