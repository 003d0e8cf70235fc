"""No-goods: sets of bounds on integer variables that no point below the cutoff meets together.

Conflict analysis learns them from refused nodes. Where a box meets all of one's bounds but the
last, propagation rules that one out.
"""

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, Ints, Mask
from bbbx.compiled._decorators import inlined, record, routine
from bbbx.interval._constraint_graph import ConstraintGraph, restrict
from bbbx.operators._outward import INF

#: The most bounds in a no-good. A longer one seldom applies again.
LONGEST = 16


@record
class Nogoods:
    """End 2j says that x_j ≤ cap, and end 2j + 1 that −x_j ≤ cap."""

    ends: IntMatrix
    caps: FloatMatrix
    lengths: Ints
    #: Whether each has narrowed a box since `turn` last passed it.
    used: Mask
    cutoff: float = INF  # below which they all hold
    count: int = 0
    turn: int = 0  # where the search for one to forget goes on


def room_for(count: int) -> Nogoods:
    shape = count, LONGEST
    return Nogoods(
        np.zeros(shape, np.int64), np.zeros(shape), np.zeros(count, np.int64), np.zeros(count, bool)
    )


@routine
def assume(pool: Nogoods, cutoff: float) -> None:
    """A worker's cutoff can rise again, if the caller has not accepted its point."""
    if cutoff > pool.cutoff:
        pool.count = 0
    pool.cutoff = cutoff


@routine
def add(pool: Nogoods, ends: Ints, caps: Floats) -> None:
    """With no room left, it replaces one that has not been used for a whole turn."""
    place = pool.count
    if place == len(pool.lengths):
        while pool.used[pool.turn]:
            pool.used[pool.turn], pool.turn = False, (pool.turn + 1) % place
        place, pool.turn = pool.turn, (pool.turn + 1) % place
    else:
        pool.count += 1
    pool.lengths[place], pool.used[place] = len(ends), False
    for k in range(len(ends)):
        pool.ends[place, k], pool.caps[place, k] = ends[k], caps[k]


@inlined
def _range(end: int, lower: Floats, upper: Floats) -> tuple[float, float]:
    j, sign = np.uint64(end >> 1), 1.0 - 2.0 * (end & 1)
    first, second = sign * lower[j], sign * upper[j]
    return min(first, second), max(first, second)


@inlined
def _is_idle(pool: Nogoods, i: int, lower: Floats, upper: Floats) -> bool:
    """Whether its first two bounds alone show that it has nothing to say about a box."""
    low, high = _range(pool.ends[i, 0], lower, upper)
    are_open = (high > pool.caps[i, 0]) & (
        _range(pool.ends[i, 1], lower, upper)[1] > pool.caps[i, 1]
    )
    return (pool.lengths[i] > 1) & ((low > pool.caps[i, 0]) | are_open)


@routine
def _open_bounds(pool: Nogoods, i: int, lower: Floats, upper: Floats) -> int:
    """How many of its bounds a box leaves open: 2 for more, or if it rules one out.

    Those are moved to the front, where the next box is likely to need them too.
    """
    ends, caps, count = pool.ends, pool.caps, 0
    for k in range(pool.lengths[i]):
        end, cap = ends[i, k], caps[i, k]
        low, high = _range(end, lower, upper)
        if high > cap:
            front = 0 if low > cap else count
            ends[i, k], caps[i, k], ends[i, front], caps[i, front] = (
                ends[i, front],
                caps[i, front],
                end,
                cap,
            )
            count += 1 + (low > cap)
            if count > 1:
                return 2
    return count


@routine
def revise(pool: Nogoods, graph: ConstraintGraph, lower: Floats, upper: Floats) -> bool:
    """Narrow a box, and wake the rows. False if it meets a whole no-good."""
    for i in range(pool.count):
        count = 2 if _is_idle(pool, i, lower, upper) else _open_bounds(pool, i, lower, upper)
        if count < 2:
            pool.used[i], end, beyond = True, pool.ends[i, 0], pool.caps[i, 0] + 1.0
            least, most = (-INF, -beyond) if end & 1 else (beyond, INF)
            if count == 0 or not restrict(graph, end >> 1, least, most, lower, upper):
                return False
    return True
