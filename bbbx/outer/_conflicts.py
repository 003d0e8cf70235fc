"""Conflict analysis: find a few of a refused node's bounds that are enough to refuse it.

The multipliers prove a plane for the whole root box. Each bound that is eased back to the root's
lowers that plane's minimum by its slope times the distance, and the cheapest go first.
"""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import FEW_ROUNDINGS, LARGEST_WHOLE
from bbbx.compiled._decorators import record, routine
from bbbx.interval._nogoods import LONGEST, Nogoods, add

#: A refusal that rests on more bounds is not analysed.
_MOST_REASONS = 100


@record
class Conflicts:
    nogoods: Nogoods
    #: The node's box for the integer variables, and the root's for the others.
    lower: Floats
    upper: Floats
    # The bounds on which the refusal rests, by falling `loss`.
    ends: Ints
    caps: Floats
    loss: Floats


def conflicts_for(nogoods: Nogoods, columns: int) -> Conflicts:
    box, reasons = np.zeros((2, columns)), np.zeros((2, _MOST_REASONS))
    return Conflicts(nogoods, box[0], box[1], np.zeros(_MOST_REASONS, np.int64), *reasons)


@routine
def learn(
    c: Conflicts, integers: Ints, slope: Floats, room: float, lower: Floats, upper: Floats
) -> None:
    """The plane is `room` above what refuses the box of `c`. The last two are the root's box."""
    count = 0
    for j in integers:
        is_lower = slope[j] > 0.0
        distance = c.lower[j] - lower[j] if is_lower else upper[j] - c.upper[j]
        if slope[j] != 0.0 and distance > 0.0:
            loss, cap = abs(slope[j]) * distance, -c.lower[j] if is_lower else c.upper[j]
            if count == len(c.ends) or abs(cap) >= LARGEST_WHOLE:
                return
            k, count = count, count + 1
            while k > 0 and c.loss[k - 1] < loss:
                c.ends[k], c.caps[k], c.loss[k] = c.ends[k - 1], c.caps[k - 1], c.loss[k - 1]
                k -= 1
            c.ends[k], c.caps[k], c.loss[k] = 2 * j + is_lower, cap, loss
    spent = 0.0
    while count > 0 and (spent + c.loss[count - 1]) * (1.0 + len(c.ends) * FEW_ROUNDINGS) < room:
        spent, count = spent + c.loss[count - 1], count - 1
    if count <= LONGEST:
        add(c.nogoods, c.ends[:count], c.caps[:count])
