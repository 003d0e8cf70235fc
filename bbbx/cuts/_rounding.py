"""Complemented mixed-integer rounding of one equation (Marchand and Wolsey's c-MIR).

Each variable is replaced by its distance t ≥ 0 from one end, which gives Σ g·t = β. Divided by δ,
with f₀ the fraction of β/δ, that implies Σ F(g/δ)·t ≤ ⌊β/δ⌋. For an integer t,
F(g) = ⌊g⌋ + max(0, frac(g) − f₀)/(1 − f₀), and for a real one F(g) = min(0, g)/(1 − f₀).
"""

import math

import numpy as np

from bbbx._arrays import Floats, Ints, Mask
from bbbx._jit import record, routine

#: A smaller f₀ gives a weak cut, and a larger one magnifies errors. A big M needs one near 1.
_LEAST_FRACTION, _MOST_FRACTION = 0.01, 1.0 - 1e-6
#: β is this far below the next multiple of δ, plus this share of the sizes of the integer terms.
_CLEARANCE, _RELATIVE_CLEARANCE = 1e-5, 1e-7
#: A sum this small beside its last term is the rounding error of zero.
_CANCELLED = 1e-14
#: A variable is inside its range if it is this far from the ends.
INSIDE = 1e-6
_DIVISORS = 8


@record
class Vector:
    """A sparse vector, and the constant on the other side of its equation or inequality."""

    value: Floats
    listed: Mask
    support: Ints
    length: int = 0
    constant: float = 0.0
    magnitude: float = 0.0  # the sum of the sizes of the constant's terms


def new_vector(size: int) -> Vector:
    return Vector(np.zeros(size), np.zeros(size, np.bool_), np.zeros(size, np.int64))


@record
class Ends:
    """End e of a variable says ±x ≤ offset[e] + slope[e]·x[switch[e]], with `distance[e]` to spare.

    Only a real variable's end has a slope, and its switch is a Boolean.
    """

    integer: Mask
    offset: Floats
    slope: Floats
    switch: Ints
    distance: Floats


@record
class Rounding:
    """An equation in the distances from `end[:count]`. The first `reals` of them are real."""

    ends: Ends
    integers: Vector
    end: Ints
    weight: Floats
    count: int = 0
    reals: int = 0
    constant: float = 0.0
    magnitude: float = 0.0
    divisor: float = 0.0


@routine
def clear(vector: Vector) -> None:
    for k in range(vector.length):
        vector.value[vector.support[k]] = 0.0
        vector.listed[vector.support[k]] = False
    vector.length = 0
    vector.constant = vector.magnitude = 0.0


@routine
def add(vector: Vector, j: int, term: float) -> None:
    if not vector.listed[j]:
        vector.listed[j] = True
        vector.support[vector.length] = j
        vector.length += 1
    total = vector.value[j] + term
    vector.value[j] = total if abs(total) > _CANCELLED * abs(term) else 0.0


@routine
def add_constant(vector: Vector, term: float) -> None:
    vector.constant += term
    vector.magnitude += abs(term)


@routine
def _substitute(mir: Rounding, j: int, a: float) -> None:
    """Write a·x_j in the distance from its nearer end. A tie gives it a positive weight."""
    ends = mir.ends
    lead = ends.distance[2 * j] - ends.distance[2 * j + 1]
    end = 2 * j + (1 if lead > INSIDE or (lead >= -INSIDE and a > 0.0) else 0)
    weight = a if end % 2 else -a
    add_constant(mir.integers, weight * ends.offset[end])
    if ends.slope[end] != 0.0:
        add(mir.integers, ends.switch[end], -weight * ends.slope[end])
    if ends.slope[end] != 0.0 or ends.offset[end] + ends.offset[end ^ 1] != 0.0 or lead != 0.0:
        mir.end[mir.count], mir.weight[mir.count] = end, weight
        mir.count += 1


@routine
def _load(mir: Rounding, equation: Vector, sign: float) -> None:
    integers = mir.integers
    clear(integers)
    integers.constant, integers.magnitude = sign * equation.constant, equation.magnitude
    mir.count = 0
    for k in range(equation.length):
        j = equation.support[k]
        if mir.ends.integer[j]:
            add(integers, j, sign * equation.value[j])
        elif equation.value[j] != 0.0:
            _substitute(mir, j, sign * equation.value[j])
    mir.reals = mir.count
    for k in range(integers.length):
        j = integers.support[k]
        if integers.value[j] != 0.0:
            _substitute(mir, j, integers.value[j])
            integers.magnitude += abs(integers.value[j])
    mir.constant, mir.magnitude = integers.constant, integers.magnitude


@routine
def _coefficient(mir: Rounding, k: int, divisor: float, fraction: float) -> float:
    g = mir.weight[k] / divisor
    if k < mir.reals:
        return g / (1.0 - fraction) if g < 0.0 else 0.0
    whole = np.floor(g)
    return whole + (g - whole - fraction) / (1.0 - fraction) if g - whole > fraction else whole


@routine
def _depth(mir: Rounding, divisor: float) -> float:
    """How far the cut with this divisor is from the point, or 0 if it is not safe."""
    steps = mir.constant / divisor
    fraction = steps - np.floor(steps)
    safe = (1.0 - fraction) * divisor >= _CLEARANCE + _RELATIVE_CLEARANCE * mir.magnitude
    if not (safe and _LEAST_FRACTION <= fraction <= _MOST_FRACTION):
        return 0.0
    violation, norm = fraction - steps, 1e-12
    for k in range(mir.count):
        coefficient = _coefficient(mir, k, divisor, fraction)
        violation += coefficient * mir.ends.distance[mir.end[k]]
        norm += coefficient * coefficient
    return violation / math.sqrt(norm)


@routine
def _try_divisor(mir: Rounding, divisor: float, best: float) -> float:
    depth = _depth(mir, divisor)
    if depth > best:
        mir.divisor = divisor
        return depth
    return best


@routine
def _complement(mir: Rounding, k: int) -> None:
    """Measure an integer variable from its other end."""
    end, offset = mir.end[k], mir.ends.offset
    term = mir.weight[k] * (offset[end] + offset[end ^ 1])
    mir.constant -= term
    mir.magnitude += abs(term)
    mir.end[k], mir.weight[k] = end ^ 1, -mir.weight[k]


@routine
def choose(mir: Rounding, equation: Vector, sign: float) -> float:
    """Find a good divisor and good ends for sign·equation, and return the depth of its cut."""
    _load(mir, equation, sign)
    ends, best, tried = mir.ends, 0.0, 0
    for k in range(mir.reals, mir.count):
        if ends.distance[mir.end[k]] > INSIDE and tried < _DIVISORS:
            best = _try_divisor(mir, abs(mir.weight[k]), best)
            tried += 1
    if best == 0.0:
        return best
    divisor = mir.divisor
    for _ in range(3):
        divisor /= 2
        best = _try_divisor(mir, divisor, best)
    for k in range(mir.reals, mir.count):
        end = mir.end[k]
        if ends.distance[end] > INSIDE and ends.distance[end ^ 1] < 1e3 and tried < 4 * _DIVISORS:
            _complement(mir, k)
            depth, tried = _depth(mir, mir.divisor), tried + 1
            if depth > best:
                best = depth
            else:
                _complement(mir, k)
    return best


@routine
def write(mir: Rounding, cut: Vector) -> None:
    """Write the chosen cut in the equation's own variables."""
    ends, steps = mir.ends, mir.constant / mir.divisor
    clear(cut)
    add_constant(cut, np.floor(steps))
    cut.magnitude += mir.magnitude / mir.divisor / (1.0 - steps + np.floor(steps))
    for k in range(mir.count):
        end, coefficient = mir.end[k], _coefficient(mir, k, mir.divisor, steps - np.floor(steps))
        add(cut, end // 2, coefficient if end % 2 else -coefficient)
        add_constant(cut, -coefficient * ends.offset[end])
        if ends.slope[end] != 0.0:
            add(cut, ends.switch[end], coefficient * ends.slope[end])
