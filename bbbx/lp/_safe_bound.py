"""What a linear program's multipliers prove, however they were found (Neumaier and Shcherbina).

For any y, cost·x = y·(A·x) + (cost − Aᵀy)·x. The rows bound the first part, and the box the second.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import (
    COEFFICIENT_ERROR,
    FEASIBILITY,
    LARGEST_AUXILIARY,
    LARGEST_BOUND,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.compiled._compensated import add_product
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.lp._program import LinearProgram
from bbbx.operators._outward import INF

_ATTEMPTS = 3  # at a plane, where there are infinite ranges


@record
class Certificate:
    #: cost − Aᵀy, what its sum has rounded away, and the size of its terms.
    slope: Floats
    remainder: Floats
    terms: Floats
    #: What the rounding of the coefficients can do to it.
    error: Floats
    #: For each column, how far below its value at x its part of the bound is.
    loss: Floats
    bound: float = 0.0


def certificate_for(columns: int) -> Certificate:
    return Certificate(*(np.zeros(columns) for _ in range(5)))  # type: ignore[arg-type]


@routine
def _least_at(slope: float, error: float, noise: float, end: float, is_far: bool) -> float:
    """The least that a slope within the error gives at one end of a range."""
    if is_far and slope * math.copysign(1.0, end) >= -noise:
        return INF  # it is not the lower end
    return slope * end - error * abs(end) if math.isfinite(end) else -INF


@kernel
def certify(
    lp: LinearProgram, lower: Floats, upper: Floats, proof: Certificate, ray: bool
) -> float:
    """A bound of cost·x over the rows and a box. For a ray: inf if they have no point, or −inf."""
    slope, remainder, terms = proof.slope, proof.remainder, proof.terms
    share = ROUNDINGS_OF_DATA * ULP + COEFFICIENT_ERROR if ray else COEFFICIENT_ERROR
    total = rest = size = 0.0
    for j in range(len(slope)):
        slope[j], remainder[j] = 0.0 if ray else lp.cost[j], 0.0
        terms[j], proof.error[j] = abs(slope[j]), ULP * abs(slope[j])
    for i in range(lp.rows):
        y = lp.y[i]
        side = lp.row_lower[i] if y > 0.0 else lp.row_upper[i]
        if y != 0.0 and math.isfinite(side):
            doubt = ULP / 2 if lp.exact[i] and not ray else share
            (total, rest), size = add_product(total, rest, y, side), size + doubt * abs(y * side)
            for e in range(lp.start[i], lp.start[i + 1]):
                j = lp.index[e]
                slope[j], remainder[j] = add_product(slope[j], remainder[j], -y, lp.value[e])
                terms[j] += abs(y * lp.value[e])
                proof.error[j] += doubt * abs(y * lp.value[e])
    for j in range(len(slope)):
        slope[j] += remainder[j]
        proof.loss[j] = 0.0
        if terms[j] != 0.0:
            error, noise = proof.error[j] + ULP * abs(slope[j]), COEFFICIENT_ERROR * terms[j]
            x = min(max(lp.x[j], lower[j]), upper[j])
            far = LARGEST_BOUND * max(1.0, abs(x)) if j >= lp.own else INF
            least = min(
                slope[j] * x - error * abs(x),
                _least_at(slope[j], error, noise, lower[j], lower[j] <= -far),
                _least_at(slope[j], error, noise, upper[j], upper[j] >= far),
            )
            proof.loss[j] = slope[j] * x - least
            total, rest = add_product(total, rest, 1.0, least if math.isfinite(terms[j]) else -INF)
    bound = total + rest - size - ULP * abs(total)
    proof.bound = bound if math.isfinite(bound) else -INF
    return (INF if proof.bound > 0.0 else -INF) if ray else proof.bound


@routine
def _ease_multipliers(lp: LinearProgram, proof: Certificate) -> None:
    """Lower the multipliers that, by a rounding error, push a column to an infinite bound."""
    for i in range(lp.rows):
        share = 0.0
        for e in range(lp.start[i], lp.start[i + 1] if lp.y[i] != 0.0 else 0):
            j = lp.index[e]
            if proof.loss[j] == math.inf and lp.y[i] * lp.value[e] * proof.slope[j] < 0.0:
                share = max(share, 4 * abs(proof.slope[j]) / proof.terms[j])
        lp.y[i] *= max(1.0 - share, 0.0)


@kernel
def certify_plane(
    lp: LinearProgram, lower: Floats, upper: Floats, spans: Floats, proof: Certificate, ray: bool
) -> float:
    """The least of a plane over a box. Its slope may carry it `spans` along each of the variables.

    The plane lies below the cost or, for a ray, below the violation beyond the tolerance. All rows
    must hold wherever it is carried.
    """
    for attempt in range(_ATTEMPTS):
        if attempt:
            _ease_multipliers(lp, proof)
        certify(lp, lower, upper, proof, ray)
        if proof.bound > -INF:
            break
    least = proof.bound
    for i in range(lp.rows if ray else 0):
        least -= FEASIBILITY * abs(lp.y[i])
    for j in range(len(spans)):
        least -= 2 * proof.error[j] * spans[j]
        # On a range without end, the bound has counted a slope within rounding as 0. Make it so:
        # reduced-cost fixing measures from the end that a slope points to, which must be finite.
        if upper[j] - lower[j] == INF and abs(proof.slope[j]) <= COEFFICIENT_ERROR * proof.terms[j]:
            proof.slope[j] = 0.0
    return least


def integer_spans(integer: Mask, lower: Floats, upper: Floats) -> Floats:
    """The finite ranges of the integer variables, and 0 for the others."""
    return np.where(integer & (upper - lower < INF), upper - lower, 0.0)


@kernel
def fix_by_reduced_costs(
    integer: Mask,
    proof: Certificate,
    lower: Floats,
    upper: Floats,
    most: float,
    changed: Ints,
) -> int:
    """Drop the values at which the last bound passes `most`. Return how many columns changed."""
    room, count = most - proof.bound + COEFFICIENT_ERROR * (abs(most) + abs(proof.bound)), 0
    for j in range(len(lower) if 0.0 <= room < INF else 0):
        steepness = abs(proof.slope[j]) - 2 * COEFFICIENT_ERROR * proof.terms[j]
        width = upper[j] - lower[j]
        start = lower[j] if proof.slope[j] > 0.0 else upper[j]
        if steepness > 0.0 and steepness * width > 1.05 * room and math.isfinite(start):
            reach = room / steepness
            reach += 4 * ULP * (reach + abs(start))
            reach = np.floor(reach) if integer[j] else reach
            if reach < min(width, LARGEST_AUXILIARY):
                if proof.slope[j] > 0.0:
                    upper[j] = start + reach
                else:
                    lower[j] = start - reach
                changed[count] = j
                count += 1
    return count
