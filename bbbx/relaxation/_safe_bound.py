"""What a linear program's multipliers prove, however they were found (Neumaier and Shcherbina).

For any y, cost·x = y·(A·x) + (cost − Aᵀy)·x. The rows bound the first part, and the box the second.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR, LARGEST_BOUND, ROUNDINGS_OF_DATA, ULP
from bbbx.compiled._compensated import add_product
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.operators._outward import INF
from bbbx.relaxation._lifted import LiftedConstraints
from bbbx.simplex._program import LinearProgram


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


@kernel
def fix_by_reduced_costs(
    lifted: LiftedConstraints,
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
            reach = np.floor(reach) if lifted.graph.integer[j] else reach
            if reach < min(width, lifted.graph.largest):
                if proof.slope[j] > 0.0:
                    upper[j] = start + reach
                else:
                    lower[j] = start - reach
                changed[count] = j
                count += 1
    return count
