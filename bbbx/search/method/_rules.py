"""The rules of §I.4 and §I.7.A, as kernels on a path. Every kind of tree search takes these steps.

`next_node` goes to a node and narrows its box. Once that is evaluated, either `refuse` leaves it,
or `narrow_accepted` and `accept` put its levels on the path. The same source also runs as plain
Python, as each function's `py_func`.

What domain reduction cuts away lies above the cutoff, which therefore goes into the closed bound.
"""

import math
from typing import Any

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._constraint_graph import ConstraintGraph
from bbbx.interval._propagate import NonlinearRows, propagate
from bbbx.search.bounds._certificate import bound_after
from bbbx.search.method._stall_limit import StallLimit, gives_up
from bbbx.search.state._integers import fix_by_reduced_costs, fractional_among
from bbbx.search.state._path import ALL_STALE, PathArrays, fill_box, halves, is_open
from bbbx.search.state._pseudo_costs import add_observation, fill_means

_halves, _bound_after = routine(halves), routine(bound_after)
_add_observation = routine(add_observation)

#: What `next_node` has come to: a node; a box that the caller is to propagate, and then `enter`;
#: the end of the path; or a wing to refuse, by its bound, by intervals or for stalling.
NODE, BOX, END, BY_BOUND, BY_INTERVALS, STALLED = range(6)
#: The places in `Walk.counts`.
STALE, EVALUATIONS, UNSOLVED_REFUSALS = range(3)
#: A walk of this many values is long, and a wing with this many more is wide.
_LONG_WALK, _WIDE = 8, 32


@record
class Walk:
    """What a tree search's steps go by, and the node that it is at."""

    graph: ConstraintGraph
    functions: NonlinearRows
    integers: Ints
    #: The variables that must be fixed for P(S) to be convex, if it `may_be_convex`.
    held: Ints
    may_be_convex: bool
    propagates: bool
    #: In the global search every wing restricts, and the caller propagates.
    is_spatial: bool
    fixes: bool
    #: Whether a plane may rise along a wing (§I.7.A).
    carries_planes: bool
    alternates: bool
    #: Whether the caller is to see, and make, even the refusals of Rule 3bis.
    reports: bool
    #: On a path that is shorter than this, a wide range of integers is cut in two and not walked.
    restricting_depth: int
    stall_limit: StallLimit
    cost_total: FloatMatrix
    cost_count: IntMatrix

    lower: Floats
    upper: Floats
    #: The variables whose bounds have moved since the box was propagated.
    stale: Ints
    # Once the node is accepted: its solution, its plane's slope, and what a criterion goes by.
    x: Floats
    slope: Floats
    candidates: Ints
    mean_costs: FloatMatrix
    # Room for the box of the level above.
    above_lower: Floats
    above_upper: Floats

    counts: Ints
    #: One number: the least bound of what has been refused or given up.
    closed: Floats

    #: Whether a walk has been long. A steep wing closes within a few nodes, and is best walked.
    is_flat: bool = False
    #: Whether the wing's next node has been entered, and whether its plane holds for all the wing.
    is_entered: bool = False
    is_convex: bool = False
    #: Whether the pseudo-costs are still to learn from this wing.
    is_news: bool = False


@routine
def _give_up(walk: Walk, bound: float) -> None:
    """Every part of the tree that is dropped comes here, with what is proved about it."""
    if bound < walk.closed[0]:
        walk.closed[0] = bound


@routine
def _close(wing: Any) -> None:
    wing.last = -wing.step * math.inf


@routine
def _current_wing(path: PathArrays) -> Any:
    depth = path.depth[0] - 1
    return path.wings[depth, path.levels[depth].side]


@routine
def _next_side(walk: Walk, first: Any, second: Any) -> int:
    """The wing to visit, or −1: the first until it closes, or else each in turn (§I.8)."""
    is_due = walk.alternates and second.visited < first.visited
    if is_open(second) and (is_due or not is_open(first)):
        return 1
    return 0 if is_open(first) else -1


@routine
def _turn_to_next_node(level: Any, wing: Any) -> None:
    other = wing.last if wing.restricts else wing.next
    level.low, level.high = min(wing.next, other), max(wing.next, other)


@routine
def _is_wide(walk: Walk, width: float, depth: int) -> bool:
    return walk.is_flat and width >= _WIDE and depth < walk.restricting_depth


@routine
def _propagate(walk: Walk, cutoff: float) -> float:
    """Feasibility-based bound tightening (FBBT). Return a bound of the objective."""
    count, walk.counts[STALE] = walk.counts[STALE], 0
    if not walk.propagates:
        return -math.inf
    moved = walk.integers if count == ALL_STALE else walk.stale[:count]
    graph, functions, everything = walk.graph, walk.functions, count == ALL_STALE
    return propagate(graph, functions, walk.lower, walk.upper, cutoff, moved, everything)


@kernel
def enter(walk: Walk, path: PathArrays, cutoff: float, bound: float) -> tuple[int, int, int, float]:
    """The rest of a wing is in the box, and propagation has given this bound. Go to its next node.

    Return as `next_node` does.
    """
    depth = path.depth[0] - 1
    level, wing, lower, upper = path.levels[depth], _current_wing(path), walk.lower, walk.upper
    j, walk.counts[STALE], walk.is_news = level.variable, 0, wing.visited == 0
    if walk.propagates:
        _give_up(walk, cutoff)
    wing.bound = bound = max(wing.bound, bound)
    if bound >= cutoff:
        return BY_INTERVALS, depth, j, bound
    wing.next, wing.last = (lower[j], upper[j]) if wing.step > 0 else (upper[j], lower[j])
    walk.is_entered, walk.is_convex = True, walk.may_be_convex and not wing.restricts
    for k in walk.held:
        walk.is_convex &= lower[k] == upper[k]
    _turn_to_next_node(level, wing)
    if level.high - level.low < upper[j] - lower[j] and not wing.restricts:
        lower[j], upper[j], walk.stale[0], walk.counts[STALE] = level.low, level.high, j, 1
        # A convex node leaves this to its successors: for its plane, its box must stay the wing's.
        if not walk.is_convex:
            bound = max(bound, _propagate(walk, cutoff))
    return NODE, depth, j, bound


@kernel
def next_node(walk: Walk, path: PathArrays, cutoff: float) -> tuple[int, int, int, float]:
    """Rules 1 to 5. Return what has come, its level with that one's variable, and its bound."""
    while True:
        depth = path.depth[0] - 1
        if depth < 0:
            return END, depth, -1, math.inf  # Rule 1
        side = _next_side(walk, path.wings[depth, 0], path.wings[depth, 1])
        if side < 0:
            path.depth[0] = depth  # Rule 5
            continue
        level, wing = path.levels[depth], path.wings[depth, side]
        j, level.side, walk.is_entered, walk.is_news = level.variable, side, False, False
        _turn_to_next_node(level, wing)
        if not wing.bound >= cutoff:
            break
        walk.counts[UNSOLVED_REFUSALS] += walk.carries_planes  # Rule 3bis
        if walk.reports:
            return BY_BOUND, depth, j, wing.bound
        refuse(walk, path, cutoff, wing.bound, wing.bound, -math.inf, False, walk.slope)
    if gives_up(walk.stall_limit, wing, cutoff):
        return STALLED, depth, j, wing.bound
    walk.is_flat |= wing.visited >= _LONG_WALK
    if _is_wide(walk, abs(wing.last - wing.next), depth + 1):
        path.wings[depth, 0].restricts = path.wings[depth, 1].restricts = True

    # Rules 2 and 3. All that is left of the wing is narrowed, so that its next plane holds for it.
    fill_box(path, depth, walk.lower, walk.upper)
    walk.lower[j], walk.upper[j] = min(wing.next, wing.last), max(wing.next, wing.last)
    if level.stale == ALL_STALE:
        walk.counts[STALE] = ALL_STALE
    else:
        count = level.end - level.stale
        for place in range(count):
            walk.stale[place] = path.changed[level.stale + place]
        walk.stale[count], walk.counts[STALE] = j, count + 1
    if walk.is_spatial:
        return BOX, depth, j, wing.bound
    return enter(walk, path, cutoff, _propagate(walk, cutoff))


@routine
def _observe(walk: Walk, path: PathArrays, value: float) -> None:
    """Update the pseudo-costs from the value of a wing's first node."""
    if walk.is_news and value > -math.inf:
        level, wing = path.levels[path.depth[0] - 1], _current_wing(path)
        rise, move = value - level.value, abs(wing.next - level.at)
        _add_observation(
            walk.cost_total, walk.cost_count, level.variable, wing.step > 0, rise, move
        )
    walk.is_news = False


@routine
def _carry_plane(
    walk: Walk, wing: Any, dual_bound: float, is_farkas: bool, slope: float, at: float
) -> None:
    """§I.7.A: bound a wing by a plane that has its minimum where the variable is `at`."""
    if is_open(wing) and math.isfinite(slope):
        lowest = wing.next if slope * wing.step > 0.0 else wing.last
        rise = slope * (lowest - at) if slope else 0.0
        walk.counts[EVALUATIONS] += walk.carries_planes
        rise = rise if walk.carries_planes else min(rise, 0.0)
        wing.bound = max(wing.bound, _bound_after(dual_bound, is_farkas, rise))


@routine
def _step_on(wing: Any) -> None:
    """Rule 4: past the variable's bound, a wing is no longer open."""
    wing.visited += 1
    if wing.restricts:
        _close(wing)
    else:
        wing.next += wing.step


@kernel
def refuse(
    walk: Walk,
    path: PathArrays,
    cutoff: float,
    value: float,
    bound: float,
    dual_bound: float,
    is_farkas: bool,
    slope: Floats,
) -> None:
    """Leave the node, or the whole wing if none was entered. The last three are its plane."""
    _give_up(walk, bound)
    if path.depth[0] == 0:
        return
    level, wing = path.levels[path.depth[0] - 1], _current_wing(path)
    _observe(walk, path, min(value, cutoff))
    if not walk.is_entered:
        _close(wing)
        return
    _step_on(wing)
    wing.refusals = wing.refusals + 1 if bound < cutoff else 0
    if walk.is_convex:
        along = slope[level.variable]
        if along * wing.step >= 0.0 and _bound_after(dual_bound, is_farkas, 0.0) >= cutoff:
            _close(wing)  # the plane rises along it, so the node's bound holds for the rest
        _carry_plane(walk, wing, dual_bound, is_farkas, along, level.low)


@kernel
def narrow_accepted(
    walk: Walk,
    path: PathArrays,
    cutoff: float,
    value: float,
    x: Floats,
    is_fractional: bool,
    dual_bound: float,
    slope: Floats,
) -> int:
    """Fix variables by their reduced costs. List the candidates that are left, and count them."""
    _observe(walk, path, min(value, cutoff))
    for j in range(len(walk.slope)):
        walk.x[j], walk.slope[j] = x[j], slope[j]
    if not is_fractional:
        return 0
    if walk.fixes and -math.inf < dual_bound < cutoff < math.inf:
        _give_up(walk, cutoff)
        box, fixed = (walk.lower, walk.upper), walk.stale[walk.counts[STALE] :]
        room = cutoff - dual_bound
        walk.counts[STALE] += fix_by_reduced_costs(walk.integers, slope, room, *box, fixed)
    for side in range(2):
        fill_means(walk.cost_total, walk.cost_count, side, walk.mean_costs[side])
    return fractional_among(walk.integers, x, walk.lower, walk.upper, walk.candidates)


@routine
def _note_change(path: PathArrays, end: int, j: int, lower: float, upper: float) -> int:
    """Write a bound change if there is room for it, and return the new end."""
    if end < len(path.changed):
        path.changed[end], path.ranges[end, 0], path.ranges[end, 1] = j, lower, upper
    return end + 1


@routine
def _note_box(walk: Walk, path: PathArrays) -> tuple[int, int]:
    """Write how the node's box differs from the last level's. Return its `stale` and its `end`."""
    depth, lower, upper = path.depth[0], walk.lower, walk.upper
    above_lower, above_upper, end = walk.above_lower, walk.above_upper, 0
    stale = walk.stale[: walk.counts[STALE]]
    if depth == 0:
        for j in range(len(lower)):
            path.lower[j], path.upper[j] = lower[j], upper[j]
    else:
        fill_box(path, depth - 1, above_lower, above_upper)
        for j in stale:  # these come last
            above_lower[j], above_upper[j] = lower[j], upper[j]
        end = path.levels[depth - 1].end
        for j in range(len(lower)):
            if lower[j] != above_lower[j] or upper[j] != above_upper[j]:
                end = _note_change(path, end, j, lower[j], upper[j])
    for j in stale:
        end = _note_change(path, end, j, lower[j], upper[j])
    return end - len(stale), end


@routine
def _open_wing(wing: Any, first: float, last: float, step: int, bound: float, whole: bool) -> None:
    wing.next, wing.last, wing.step, wing.bound = first, last, step, bound
    wing.visited, wing.refusals, wing.restricts = 0, 0, whole


@kernel
def accept(
    walk: Walk,
    path: PathArrays,
    x: Floats,
    bound: float,
    dual_bound: float,
    is_farkas: bool,
    value: float,
    variable: int,
    up: bool,
    left_bound: float,
    right_bound: float,
    below: float,
    above: float,
    fivs: Ints,
) -> bool:
    """Push the node's levels, as the last eight arguments say: they are a `Separation`.

    Return False, and change nothing, if the path has no room for them.
    """
    first, lower, upper = path.depth[0], walk.lower, walk.upper
    (stale, end), last = _note_box(walk, path), first + len(fivs)
    if last >= len(path.levels) or end + len(fivs) > len(path.changed):
        return False
    for depth in range(first, last + 1):
        level, j = path.levels[depth], variable if depth == last else fivs[depth - first]
        level.variable, level.at, level.value, level.number = j, x[j], value, -1
        level.stale, level.end, level.side = stale, end, 0
        left, right = path.wings[depth, 0], path.wings[depth, 1]
        if depth < last:
            # §I.10: a FIV's present value is searched first, by the levels below.
            level.low = level.high = lower[j] if x[j] - lower[j] < upper[j] - x[j] else upper[j]
            end = _note_change(path, end, j, level.low, level.high)
            _open_wing(left, level.low - 1, lower[j], -1, bound, False)
            _open_wing(right, level.low + 1, upper[j], 1, bound, False)
            at = lower[j] if walk.slope[j] > 0.0 else upper[j]
            for wing in (left, right):
                _carry_plane(walk, wing, dual_bound, is_farkas, walk.slope[j], at)
        else:
            level.low = level.high = math.nan
            if math.isnan(below):
                below, above = _halves(x[j], lower[j], upper[j], True)
            restricts = walk.is_spatial or _is_wide(walk, upper[j] - lower[j], first)
            _open_wing(right if up else left, below, lower[j], -1, left_bound, restricts)
            _open_wing(left if up else right, above, upper[j], 1, right_bound, restricts)
    if first:
        level, wing = path.levels[first - 1], _current_wing(path)
        _step_on(wing)
        wing.refusals = 0
        if walk.is_convex:
            _carry_plane(walk, wing, dual_bound, is_farkas, walk.slope[level.variable], level.low)
    path.depth[0] = last + 1
    return True
