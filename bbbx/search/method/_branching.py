"""Turn an accepted node into levels: one for each FIV, then one for the separation variable."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.search.bounds._certificate import Plane
from bbbx.search.method._node_view import NodeView, ask_criterion, ask_ranker, probed_bound
from bbbx.search.state._context import Context
from bbbx.search.state._path import Level, Path, StoredNode, Wing, separate


def bound_wing(context: Context, wing: Wing, plane: Plane, variable: int, at: float) -> None:
    """§I.7.A: carry a plane along a wing, from the value `at` where it has its minimum."""
    slope = float(plane.slope[variable])
    if not wing.is_open or not math.isfinite(slope):
        return
    rise = slope * ((wing.next if slope * wing.step > 0.0 else wing.last) - at) if slope else 0.0
    if context.options.refusal:
        context.stats.evaluations += 1
    else:
        rise = min(rise, 0.0)
    wing.bound = max(wing.bound, plane.bound_after(rise))


def _fiv_level(
    context: Context,
    node: StoredNode,
    pinned: Ints,
    variable: int,
    bound: float,
    plane: Plane | None,
) -> Level:
    """The FIV's present value is searched first, by the levels below. One wing remains."""
    value = float(np.rint(node.x[variable]))
    lower, upper = float(node.lower[variable]), float(node.upper[variable])
    wings = [Wing(value - 1, lower, -1, bound), Wing(value + 1, upper, 1, bound)]
    if plane:
        lowest = lower if plane.slope[variable] > 0.0 else upper
        for wing in wings:
            bound_wing(context, wing, plane, variable, lowest)
    return Level(node, variable, wings, value, pinned)


def levels_by_criterion(
    context: Context, node: StoredNode, candidates: Ints, plane: Plane, bound: float, depth: int
) -> Path:
    view = NodeView(context, node, candidates, plane.slope, depth)
    fivs = context.integers.fortuitous(node.x, node.lower, node.upper)
    order = np.array(ask_ranker(context, view, fivs) if len(fivs) else (), dtype=np.int64)
    variable, up = ask_criterion(context, view)
    levels = [
        _fiv_level(context, node, order[:place], fiv, bound, plane)
        for place, fiv in enumerate(order.tolist())
    ]
    level = separate(node, variable, up, bound)
    level.pinned = order
    for wing in level.wings:
        wing.bound = max(bound, probed_bound(view, variable, wing.step > 0))
    return [*levels, level]


def levels_without_criterion(context: Context, node: StoredNode, bound: float) -> Path:
    """Separate a node that has no fractional solution to go by. A leaf has no level.

    A variable that is not quite integral goes first: its rounding may be what spoiled the point.
    Otherwise the narrowest does, of those that keep the problem from being convex.
    """
    free = context.integers.free(node.lower, node.upper)
    if not len(free):
        return []
    needed = context.job.prepared.convex_once_fixed
    if needed is not None and needed[free].any() and math.isnan(node.value):
        free = free[needed[free]]
    x: Floats = node.x[free]
    offset = np.abs(x - np.rint(x))
    widths = node.upper[free] - node.lower[free]
    by_offset = offset.max() > 0.0 and not math.isnan(node.value)
    variable = int(free[offset.argmax() if by_offset else widths.argmin()])
    level = separate(node, variable, False, bound)
    if node.x[variable] > level.wings[0].next + 0.5:
        level.wings.reverse()
    return [level]
