"""What is done to the linear program before and after each solve."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import INTEGRALITY
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.cuts._tangents import BlockTangents, add_tangents
from bbbx.interval._nogoods import assume
from bbbx.lp._program import TANGENT, LinearProgram, drop_slack_rows
from bbbx.lp._safe_bound import Certificate, certify_plane
from bbbx.outer._conflicts import Conflicts, learn

#: The solves in a row at which a tangent may be slack before it is dropped.
_LIFE = 30
#: At a whole point, a tangent is added if it is missed by this share of its scale.
_LEAST_DEPTH = 1e-8


@record
class State:
    tangents: BlockTangents
    proof: Certificate
    spare: Certificate
    conflicts: Conflicts
    integers: Ints
    spans: Floats  # as far as a bound may be carried along each variable
    #: The integer and the nonlinear variables. What a node's box says of another, the rows imply.
    narrows: Mask
    prices: Floats  # for each block, how the bound rises with it
    #: The identities of the last solution's tight rows, in rising order.
    tight: Ints
    #: With more tangents than this, a slack row is dropped almost at once.
    crowd: int


@kernel
def set_box(s: State, lp: LinearProgram, lower: Floats, upper: Floats) -> None:
    for j in range(len(lower)):
        root_lower, root_upper = s.tangents.lower[j], s.tangents.upper[j]
        lp.lower[j] = lower[j] if s.narrows[j] or root_lower == -math.inf else root_lower
        lp.upper[j] = upper[j] if s.narrows[j] or root_upper == math.inf else root_upper


@kernel
def set_start(
    s: State, lp: LinearProgram, lower: Floats, upper: Floats, x: Floats, basic: Mask, tight: Ints
) -> None:
    """Take a box, and an earlier solution's basis. Rows may have come and gone since."""
    set_box(s, lp, lower, upper)
    for j in range(len(x)):
        lp.x[j], lp.basic[j] = x[j], basic[j]
    place = 0
    for i in range(lp.rows):  # only the rows that the pool has brought back are out of order
        while place > 0 and tight[place - 1] >= lp.identity[i]:
            place -= 1
        while place < len(tight) and tight[place] < lp.identity[i]:
            place += 1
        lp.row_basic[i] = place == len(tight) or tight[place] != lp.identity[i]


@routine
def _analyse(s: State, lp: LinearProgram, is_ray: bool, most: float, cutoff: float) -> None:
    """Learn from a refusal, if it also stands on the root's ranges of the real variables."""
    t, c = s.tangents, s.conflicts
    for j in range(len(lp.x)):
        c.lower[j] = t.lower[j] if j < lp.own else lp.lower[j]
        c.upper[j] = t.upper[j] if j < lp.own else lp.upper[j]
    for j in s.integers:
        c.lower[j], c.upper[j] = lp.lower[j], lp.upper[j]
    room = certify_plane(lp, c.lower, c.upper, s.spans, s.spare, is_ray) - most
    if room > 0.0:
        assume(c.nogoods, cutoff)
        learn(c, s.integers, s.spare.slope, room, t.lower, t.upper)


@kernel
def prove(
    s: State, lp: LinearProgram, is_ray: bool, most: float, cutoff: float
) -> tuple[float, float]:
    """Return the least of the multipliers' plane, and the cost at the solution."""
    least, value = certify_plane(lp, lp.lower, lp.upper, s.spans, s.proof, is_ray), 0.0
    if least > 0.0 if is_ray else least >= most:
        _analyse(s, lp, is_ray, 0.0 if is_ray else most, cutoff)
    for j in range(len(lp.x)):
        value += lp.cost[j] * lp.x[j]
    return least, value


@routine
def _take_stock(s: State, lp: LinearProgram) -> tuple[int, int]:
    """Price the blocks, and list the tight rows. Return their number, and that of all tangents."""
    for k in range(len(s.prices)):
        j = lp.own + k
        s.prices[k] = max(s.proof.slope[j], 0.0) if lp.lower[j] < lp.upper[j] else 0.0
    count = tangents = 0
    for i in range(lp.rows):
        tangents += lp.origin[i] == TANGENT
        if not lp.row_basic[i] and count < len(s.tight):
            place, count = count, count + 1
            while place > 0 and s.tight[place - 1] > lp.identity[i]:
                s.tight[place], place = s.tight[place - 1], place - 1
            s.tight[place] = lp.identity[i]
            if lp.origin[i] == TANGENT:
                s.prices[lp.index[lp.start[i]] - lp.own] += abs(lp.y[i])
    return count, tangents


@routine
def _is_integral(s: State, lp: LinearProgram) -> bool:
    x = lp.x
    for j in s.integers:
        if lp.lower[j] < x[j] < lp.upper[j] and abs(x[j] - np.rint(x[j])) > INTEGRALITY:
            return False
    return True


@kernel
def refine(s: State, lp: LinearProgram, depth: float) -> tuple[int, bool, int, float]:
    """Drop the rows that have long been slack, and add the tangents that cut the solution off.

    Return the number of tight rows, whether the solution is whole, and the number and worth of the
    new tangents. The number is −1 if they need more room.
    """
    (tight, tangents), is_integral = _take_stock(s, lp), _is_integral(s, lp)
    if tangents > s.crowd:
        drop_slack_rows(lp, 1, 0)
    else:
        drop_slack_rows(lp, _LIFE, lp.rows // 10 + 10)
    depth = _LEAST_DEPTH if is_integral else depth
    added, worth = add_tangents(s.tangents, lp, lp.x, depth, s.prices)
    return tight, is_integral, -1 if lp.is_full[0] else added, worth
