"""The end of a path as arrays, and the steps of a convex tree search on them.

The rules about a wing are those of `Wing`, compiled: a row of `Stack.wings` has the same fields.
"""

import math
from typing import Annotated, Any

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._constraint_graph import ConstraintGraph
from bbbx.interval._propagate import NonlinearRows, propagate
from bbbx.search.bounds._certificate import bound_after
from bbbx.search.state._integers import fractional_among, narrow_among
from bbbx.search.state._path import WING, Wing, first_values, next_side
from bbbx.search.state._pseudo_costs import add_observation, fill_means

_is_open = routine(Wing.is_open.fget)  # type: ignore[attr-defined]
_step_on, _close = routine(Wing.step_on), routine(Wing.close)
_shrink_to, _next_range = routine(Wing.shrink_to), routine(Wing.next_range)
_rise, _is_unusual = routine(Wing.rise), routine(Wing.is_unusual)
_next_side, _first_values = routine(next_side), routine(first_values)
_bound_after, _add_observation = routine(bound_after), routine(add_observation)

LEVELS = 64
#: Why `next_node` has returned, if not with a node.
ENDED, UNUSUAL = -1, -2
#: The places in `Stack.counts`.
DEPTH, SIDE, WITHOUT_SOLVING, BY_INTERVALS, EVALUATIONS, CHANGED = range(6)


@record
class Stack:
    graph: ConstraintGraph
    functions: NonlinearRows
    integers: Ints
    # For each level: its node, with the variables that are not yet propagated (−1 for all),
    lower: FloatMatrix
    upper: FloatMatrix
    value: Floats
    unpropagated: IntMatrix
    unpropagated_count: Ints
    # and its variable, with that variable's value at the node.
    variable: Ints
    at: Floats
    span: FloatMatrix
    wings: Annotated[Any, WING, 2]

    # The node under the last level that is being examined.
    node_lower: Floats
    node_upper: Floats
    changed: Ints
    # Once it is accepted, what a criterion goes by.
    candidates: Ints
    x: Floats
    slope: Floats
    costs: FloatMatrix  # the mean pseudo-costs, down and up

    counts: Ints
    closed: Floats  # one number: the least bound of what has been refused


def stack_for(graph: ConstraintGraph, functions: NonlinearRows, integers: Ints) -> Stack:
    size, room = len(graph.integer), len(integers) + 2
    return Stack(
        graph,
        functions,
        integers,
        lower=np.empty((LEVELS, size)),
        upper=np.empty((LEVELS, size)),
        value=np.empty(LEVELS),
        unpropagated=np.empty((LEVELS, room), np.int64),
        unpropagated_count=np.empty(LEVELS, np.int64),
        variable=np.empty(LEVELS, np.int64),
        at=np.empty(LEVELS),
        span=np.empty((LEVELS, 2)),
        wings=np.zeros((LEVELS, 2), WING),
        node_lower=np.empty(size),
        node_upper=np.empty(size),
        changed=np.empty(room, np.int64),
        candidates=np.empty(room, np.int64),
        x=np.empty(size),
        slope=np.empty(size),
        costs=np.empty((2, size)),
        counts=np.zeros(CHANGED + 1, np.int64),
        closed=np.empty(1),
    )


@routine
def _observe(s: Stack, total: FloatMatrix, count: IntMatrix, wing: Any, value: float) -> None:
    depth = s.counts[DEPTH]
    if wing.visited == 0 and value > -math.inf:
        rise, move = value - s.value[depth], abs(wing.next - s.at[depth])
        _add_observation(total, count, s.variable[depth], wing.step > 0, rise, move)


@routine
def _narrow_wing(s: Stack, wing: Any, cutoff: float) -> bool:
    """Put the rest of a wing in the node's box, and propagate. Return whether anything is left."""
    depth, lower, upper = s.counts[DEPTH], s.node_lower, s.node_upper
    variable, count, changed = s.variable[depth], s.unpropagated_count[depth], s.unpropagated[depth]
    for j in range(len(lower)):
        lower[j], upper[j] = s.lower[depth, j], s.upper[depth, j]
    lower[variable], upper[variable] = min(wing.next, wing.last), max(wing.next, wing.last)
    changed[max(count, 0)] = variable
    moved = s.integers if count < 0 else changed[: count + 1]
    bound = propagate(s.graph, s.functions, lower, upper, cutoff, moved, count < 0)
    wing.bound = max(wing.bound, bound)
    if wing.bound < cutoff:
        _shrink_to(wing, lower[variable], upper[variable])
    return wing.bound < cutoff


@kernel
def next_node(
    s: Stack, total: FloatMatrix, count: IntMatrix, cutoff: float, steps: int, is_flat: bool
) -> tuple[int, int, float, int]:
    """Take steps up to the next node that needs a solve, and put its box in place.

    Return its level's variable, or ENDED or UNUSUAL; that level; its bound; and the steps left.
    """
    while steps > 0 and s.counts[DEPTH] + 1 < LEVELS:
        depth, steps = s.counts[DEPTH], steps - 1
        first, second = s.wings[depth, 0], s.wings[depth, 1]
        side = _next_side(_is_open(first), _is_open(second), second.visited < first.visited)
        if side < 0:  # Rule 5
            if depth == 0:
                return ENDED, 0, 0.0, steps + 1
            s.counts[DEPTH] -= 1
            continue
        wing, variable, s.counts[SIDE] = s.wings[depth, side], s.variable[depth], side
        if wing.bound >= cutoff:  # Rule 3bis
            s.counts[WITHOUT_SOLVING] += 1
        elif _is_unusual(wing, is_flat):
            return UNUSUAL, depth, 0.0, steps + 1
        else:
            s.closed[0] = min(s.closed[0], cutoff)
            if _narrow_wing(s, wing, cutoff):  # Rules 2 and 3
                low, high = _next_range(wing)
                s.node_lower[variable], s.node_upper[variable] = low, high
                s.span[depth, 0], s.span[depth, 1] = low, high
                s.changed[0] = variable
                s.counts[CHANGED] = not wing.restricts and wing.next != wing.last
                return variable, depth, wing.bound, steps
            s.counts[BY_INTERVALS] += 1
            _observe(s, total, count, wing, cutoff)
        s.closed[0] = min(s.closed[0], wing.bound)
        _close(wing)
    return ENDED, s.counts[DEPTH], 0.0, steps


@routine
def _leave(s: Stack, wing: Any, least: float, is_ray: bool, slope: Floats, closing: float) -> None:
    """Step past the node, and bound the rest of its wing by its plane (§I.7.A).

    The wing closes if that plane rises along it, and reaches `closing` at the node.
    """
    depth = s.counts[DEPTH]
    along = slope[s.variable[depth]]
    _step_on(wing)
    if wing.restricts or not _is_open(wing):
        return
    if along * wing.step >= 0.0 and _bound_after(least, is_ray, 0.0) >= closing:
        _close(wing)
    elif math.isfinite(along):
        s.counts[EVALUATIONS] += 1
        bound = _bound_after(least, is_ray, _rise(wing, along, s.span[depth, 0]))
        wing.bound = max(wing.bound, bound)


@kernel
def refuse(
    s: Stack,
    total: FloatMatrix,
    count: IntMatrix,
    cutoff: float,
    value: float,
    bound: float,
    least: float,
    is_ray: bool,
    slope: Floats,
) -> None:
    """The node's bound has reached the cutoff. The last three are its plane."""
    wing = s.wings[s.counts[DEPTH], s.counts[SIDE]]
    _observe(s, total, count, wing, min(value, cutoff))
    s.closed[0] = min(s.closed[0], bound)
    _leave(s, wing, least, is_ray, slope, cutoff)


@kernel
def narrow_accepted(
    s: Stack,
    total: FloatMatrix,
    count: IntMatrix,
    cutoff: float,
    value: float,
    least: float,
    slope: Floats,
    x: Floats,
) -> int:
    """Fix variables by their reduced costs. Return how many candidates are left, and list them."""
    lower, upper = s.node_lower, s.node_upper
    if -math.inf < least < cutoff < math.inf:
        fixed = s.changed[s.counts[CHANGED] :]
        s.counts[CHANGED] += narrow_among(s.integers, slope, cutoff - least, lower, upper, fixed)
    candidates = fractional_among(s.integers, x, lower, upper, s.candidates)
    if candidates:
        _observe(s, total, count, s.wings[s.counts[DEPTH], s.counts[SIDE]], min(value, cutoff))
    for j in range(len(x)):
        s.x[j], s.slope[j] = x[j], slope[j]
    for side in range(2):
        fill_means(total, count, side, s.costs[side])
    return candidates


@kernel
def accept(
    s: Stack,
    value: float,
    least: float,
    variable: int,
    up: bool,
    restricts: bool,
    left_bound: float,
    right_bound: float,
) -> None:
    """Push the level of the node that `narrow_accepted` has listed."""
    depth, x = s.counts[DEPTH] + 1, s.x
    _leave(s, s.wings[depth - 1, s.counts[SIDE]], least, False, s.slope, math.nan)
    for j in range(len(x)):
        s.lower[depth, j], s.upper[depth, j] = s.node_lower[j], s.node_upper[j]
    s.unpropagated_count[depth] = s.counts[CHANGED]
    for place in range(s.counts[CHANGED]):
        s.unpropagated[depth, place] = s.changed[place]
    s.value[depth], s.variable[depth], s.at[depth] = value, variable, x[variable]
    s.span[depth, 0] = s.span[depth, 1] = math.nan
    lower, upper = s.node_lower[variable], s.node_upper[variable]
    left, right = s.wings[depth, int(up)], s.wings[depth, 1 - int(up)]
    left.next, right.next = _first_values(x[variable], lower, upper)
    left.last, left.step, left.bound = lower, -1, left_bound
    right.last, right.step, right.bound = upper, 1, right_bound
    for wing in (left, right):
        wing.visited, wing.refusals, wing.restricts = 0, 0, restricts
    s.counts[DEPTH] = depth
