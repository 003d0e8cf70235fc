"""What is done to the linear program before and after each solve."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR, FEASIBILITY, INTEGRALITY
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._nogoods import assume
from bbbx.outer._conflicts import Conflicts, learn
from bbbx.outer._tangents import BlockTangents, separate
from bbbx.relaxation._safe_bound import Certificate, certify
from bbbx.simplex._program import LinearProgram, move_row

#: The solves in a row at which a tangent may be slack before it is dropped.
_LIFE = 30
_ATTEMPTS = 3  # at a bound, where there are infinite ranges
#: At a whole point, a tangent is added if it is missed by this share of its scale.
_LEAST_DEPTH = 1e-8


@record
class State:
    program: LinearProgram
    tangents: BlockTangents
    proof: Certificate
    spare: Certificate
    conflicts: Conflicts
    integers: Ints
    #: The integer and the nonlinear variables. What a node's box says of another, the rows imply.
    narrows: Mask
    prices: Floats  # for each block, how the bound rises with it
    permanent: int  # the rows before the tangents
    #: The sources of the last solution's tight rows, in order.
    tight: Ints


@kernel
def set_box(s: State, lower: Floats, upper: Floats) -> None:
    lp = s.program
    for j in range(len(lower)):
        root_lower, root_upper = s.tangents.lower[j], s.tangents.upper[j]
        lp.lower[j] = lower[j] if s.narrows[j] or root_lower == -math.inf else root_lower
        lp.upper[j] = upper[j] if s.narrows[j] or root_upper == math.inf else root_upper


@kernel
def set_start(s: State, lower: Floats, upper: Floats, x: Floats, basic: Mask, tight: Ints) -> None:
    """Take a box, and an earlier solution's basis. Some of its tangents may be gone."""
    set_box(s, lower, upper)
    lp, place = s.program, 0
    for j in range(len(x)):
        lp.x[j], lp.basic[j] = x[j], basic[j]
    for i in range(lp.rows):
        while place < len(tight) and tight[place] < lp.source[i]:
            place += 1
        lp.row_basic[i] = place == len(tight) or tight[place] != lp.source[i]


@routine
def _ease_multipliers(s: State) -> None:
    """Lower the multipliers that, by a rounding error, push a column to an infinite bound."""
    lp, proof = s.program, s.proof
    for i in range(lp.rows):
        share = 0.0
        for e in range(lp.start[i], lp.start[i + 1] if lp.y[i] != 0.0 else 0):
            j = lp.index[e]
            if proof.loss[j] == math.inf and lp.y[i] * lp.value[e] * proof.slope[j] < 0.0:
                share = max(share, 4 * abs(proof.slope[j]) / proof.terms[j])
        lp.y[i] *= max(1.0 - share, 0.0)


@routine
def _level_endless(s: State) -> None:
    """On a range without end, the bound has counted a slope within rounding as 0. Make it so.

    Reduced-cost fixing measures from the end that a slope points to, which must be finite.
    """
    lp, proof = s.program, s.proof
    for j in range(s.tangents.size):
        is_noise = abs(proof.slope[j]) <= COEFFICIENT_ERROR * proof.terms[j]
        if is_noise and lp.upper[j] - lp.lower[j] == math.inf:
            proof.slope[j] = 0.0


@routine
def _for_any_integers(s: State, proof: Certificate, is_ray: bool) -> float:
    """The bound, lowered so that it may be carried along any integer variable by its slope.

    A ray must show the rows to be violated by more than the tolerance.
    """
    lp, t, least = s.program, s.tangents, proof.bound
    for i in range(lp.rows if is_ray else 0):
        least -= FEASIBILITY * abs(lp.y[i])
    for j in s.integers:
        if t.upper[j] - t.lower[j] < math.inf:
            least -= 2 * proof.error[j] * (t.upper[j] - t.lower[j])
    return least


@routine
def _analyse(s: State, is_ray: bool, most: float, cutoff: float) -> None:
    """Learn from a refusal, if it also stands on the root's ranges of the real variables."""
    lp, t, c = s.program, s.tangents, s.conflicts
    for j in range(len(lp.x)):
        c.lower[j] = t.lower[j] if j < t.size else lp.lower[j]
        c.upper[j] = t.upper[j] if j < t.size else lp.upper[j]
    for j in s.integers:
        c.lower[j], c.upper[j] = lp.lower[j], lp.upper[j]
    certify(lp, c.lower, c.upper, s.spare, is_ray)
    room = _for_any_integers(s, s.spare, is_ray) - most
    if room > 0.0:
        assume(c.nogoods, cutoff)
        learn(c, s.integers, s.spare.slope, room, t.lower, t.upper)


@routine
def _take_stock(s: State) -> int:
    """Price the blocks, list the tight rows, and drop old tangents. Return how many are tight."""
    lp, count, old = s.program, 0, 0
    for k in range(len(s.prices)):
        j = s.tangents.size + k
        s.prices[k] = max(s.proof.slope[j], 0.0) if lp.lower[j] < lp.upper[j] else 0.0
    for i in range(lp.rows):
        s.tight[count] = lp.source[i]
        count += not lp.row_basic[i]
    is_crowded = 10 * lp.rows > 9 * len(lp.y) or 10 * lp.start[lp.rows] > 9 * len(lp.index)
    for i in range(s.permanent, lp.rows):
        s.prices[lp.index[lp.start[i]] - s.tangents.size] += abs(lp.y[i])
        lp.age[i] = lp.age[i] + 1 if lp.row_basic[i] else 0
        old += lp.age[i] > _LIFE
    if is_crowded or 10 * old > lp.rows + 100:
        kept = s.permanent
        for i in range(s.permanent, lp.rows):
            if lp.age[i] <= (1 if is_crowded else _LIFE):
                move_row(lp, i, kept)
                kept += 1
        lp.rows = kept
    return count


@routine
def _is_integral(s: State) -> bool:
    lp, x = s.program, s.program.x
    for j in s.integers:
        if lp.lower[j] < x[j] < lp.upper[j] and abs(x[j] - np.rint(x[j])) > INTEGRALITY:
            return False
    return True


@kernel
def conclude(
    s: State, is_ray: bool, most: float, cutoff: float, refines: bool, depth: float
) -> tuple[float, float, int, bool, int, float]:
    """Bound the cost by the multipliers. Unless that reaches `most`, add the tangents that cut.

    Return the bound, the cost at the solution, the number of tight rows, whether the solution is
    whole, and the number and worth of the new tangents.
    """
    lp, value = s.program, 0.0
    for attempt in range(_ATTEMPTS):
        if attempt:
            _ease_multipliers(s)
        certify(lp, lp.lower, lp.upper, s.proof, is_ray)
        if s.proof.bound > -math.inf:
            break
    _level_endless(s)
    least = _for_any_integers(s, s.proof, is_ray)
    if least > 0.0 if is_ray else least >= most:
        _analyse(s, is_ray, 0.0 if is_ray else most, cutoff)
    for j in range(len(lp.x)):
        value += lp.cost[j] * lp.x[j]
    if least >= most or not refines:
        return least, value, 0, False, 0, 0.0
    tight, is_integral = _take_stock(s), _is_integral(s)
    added, worth = separate(s.tangents, lp, lp.x, _LEAST_DEPTH if is_integral else depth, s.prices)
    return least, value, tight, is_integral, added, worth
