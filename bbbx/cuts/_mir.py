"""Complemented mixed-integer rounding of one equation (Marchand and Wolsey's c-MIR).

Each variable is replaced by its distance t ≥ 0 from one end, which gives Σ g·t = β. Divided by δ,
with f₀ the fraction of β/δ, that implies Σ F(g/δ)·t ≤ ⌊β/δ⌋. For an integer t,
F(g) = ⌊g⌋ + max(0, frac(g) − f₀)/(1 − f₀), and for a real one F(g) = min(0, g)/(1 − f₀).

Since t ≥ 0, the cut stays valid if each g and each F is rounded down, and β up. Until then, every
sum carries a bound on its own rounding error.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import MIR_CLEARANCE, MIR_RELATIVE_CLEARANCE
from bbbx.compiled._compensated import sum_error
from bbbx.compiled._decorators import inlined, record, routine
from bbbx.lp._outward import product_error, sum_up
from bbbx.operators._outward import product_down, quotient_down, sum_down

#: A smaller f₀ gives a weak cut, and a larger one magnifies errors. A big M needs one near 1.
_LEAST_FRACTION, _MOST_FRACTION = 0.01, 1.0 - 1e-6
#: A sum this small beside its last term is set to zero, and counts as error instead.
_CANCELLED = 1e-14
#: A variable is inside its range if it is this far from the ends.
INSIDE = 1e-6
_DIVISORS = 8
#: A variable is not complemented to an end that is further than this from the point.
_FARTHEST_END = 1e3


@record
class SparseVector:
    """A sparse vector, and the constant on the other side of its equation or inequality."""

    value: Floats
    error: Floats  # how far each value may be from the exact one
    listed: Mask
    support: Ints
    length: int = 0
    constant: float = 0.0
    constant_error: float = 0.0
    magnitude: float = 0.0  # the sum of the sizes of the constant's terms


def new_vector(size: int) -> SparseVector:
    return SparseVector(
        np.zeros(size), np.zeros(size), np.zeros(size, np.bool_), np.zeros(size, np.int64)
    )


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
class MirRow:
    """Σ weight·t ≤ constant, for the distances t from `end[:count]`. The first `reals` are real."""

    ends: Ends
    integers: SparseVector
    end: Ints
    weight: Floats
    count: int = 0
    reals: int = 0
    constant: float = 0.0
    magnitude: float = 0.0
    divisor: float = 0.0


@inlined
def _opposite(end: int) -> int:
    """The other end of the same variable."""
    return end ^ 1


@routine
def clear(vector: SparseVector) -> None:
    for k in range(vector.length):
        vector.value[vector.support[k]] = vector.error[vector.support[k]] = 0.0
        vector.listed[vector.support[k]] = False
    vector.length = 0
    vector.constant = vector.constant_error = vector.magnitude = 0.0


@routine
def _error_of(total: float, a: float, b: float, a_error: float) -> float:
    """The most by which total + a·b is off, through its rounding and through the error of a."""
    rounding = sum_up(abs(product_error(a, b)), abs(sum_error(total, a * b)))
    return sum_up(rounding, -product_down(-a_error, abs(b)))


@routine
def add(vector: SparseVector, j: int, a: float, b: float, a_error: float) -> None:
    """Add a·b to entry j."""
    if not vector.listed[j]:
        vector.listed[j] = True
        vector.support[vector.length] = j
        vector.length += 1
    total = vector.value[j] + a * b
    error = sum_up(vector.error[j], _error_of(vector.value[j], a, b, a_error))
    if abs(total) <= _CANCELLED * abs(a * b):
        total, error = 0.0, sum_up(error, abs(total))
    vector.value[j], vector.error[j] = total, error


@routine
def add_constant(vector: SparseVector, a: float, b: float, a_error: float) -> None:
    error = _error_of(vector.constant, a, b, a_error)
    vector.constant_error = sum_up(vector.constant_error, error)
    vector.constant += a * b
    vector.magnitude += abs(a * b)


@routine
def _substitute(mir: MirRow, j: int, a: float, error: float) -> None:
    """Write a·x_j in the distance from its nearer end. A tie gives it a positive weight."""
    if a == 0.0 and error == 0.0:
        return
    ends = mir.ends
    lead = ends.distance[2 * j] - ends.distance[2 * j + 1]
    end = 2 * j + (1 if lead > INSIDE or (lead >= -INSIDE and a > 0.0) else 0)
    weight = a if end % 2 else -a
    add_constant(mir.integers, weight, ends.offset[end], error)
    if ends.slope[end] != 0.0:
        add(mir.integers, ends.switch[end], -weight, ends.slope[end], error)
    switched = ends.slope[end] != 0.0 or ends.slope[_opposite(end)] != 0.0
    if (
        switched or ends.offset[end] + ends.offset[_opposite(end)] != 0.0
    ):  # else the distance is always 0
        mir.end[mir.count], mir.weight[mir.count] = end, sum_down(weight, -error)
        mir.count += 1


@routine
def _load(mir: MirRow, equation: SparseVector, sign: float) -> None:
    integers = mir.integers
    clear(integers)
    integers.constant, integers.magnitude = sign * equation.constant, equation.magnitude
    integers.constant_error = equation.constant_error
    mir.count = 0
    for k in range(equation.length):
        j = equation.support[k]
        if mir.ends.integer[j]:
            add(integers, j, equation.value[j], sign, equation.error[j])
        else:
            _substitute(mir, j, sign * equation.value[j], equation.error[j])
    mir.reals = mir.count
    for k in range(integers.length):
        j = integers.support[k]
        _substitute(mir, j, integers.value[j], integers.error[j])
        integers.magnitude += abs(integers.value[j])
    mir.constant = sum_up(integers.constant, integers.constant_error)
    mir.magnitude = integers.magnitude


@routine
def _steps(mir: MirRow, divisor: float) -> tuple[float, float]:
    """⌊β/δ⌋ and 1 − f₀."""
    steps = -quotient_down(-mir.constant, divisor)
    return np.floor(steps), sum_down(np.ceil(steps), -steps)


@routine
def _coefficient(mir: MirRow, k: int, divisor: float, room: float) -> float:
    """F(g), where `room` is 1 − f₀. For an integer it is max(⌊g⌋, ⌈g⌉ − (⌈g⌉ − g)/room)."""
    g = quotient_down(mir.weight[k], divisor)
    if k < mir.reals:
        return 0.0 if g >= 0.0 else quotient_down(g, room)
    ramp = sum_down(np.ceil(g), quotient_down(sum_down(g, -np.ceil(g)), room))
    return ramp if ramp > np.floor(g) else np.floor(g)


@routine
def _depth(mir: MirRow, divisor: float) -> float:
    """How far the cut with this divisor is from the point, or 0 if it is not safe."""
    whole, room = _steps(mir, divisor)
    safe = room * divisor >= MIR_CLEARANCE + MIR_RELATIVE_CLEARANCE * mir.magnitude
    if not (safe and _LEAST_FRACTION <= 1.0 - room <= _MOST_FRACTION):
        return 0.0
    violation, norm = -whole, 1e-12
    for k in range(mir.count):
        coefficient = _coefficient(mir, k, divisor, room)
        violation += coefficient * mir.ends.distance[mir.end[k]]
        norm += coefficient * coefficient
    return violation / math.sqrt(norm)


@routine
def _try_divisor(mir: MirRow, divisor: float, best: float) -> float:
    depth = _depth(mir, divisor)
    if depth > best:
        mir.divisor = divisor
        return depth
    return best


@routine
def _complement(mir: MirRow, k: int) -> None:
    """Measure an integer variable from its other end. Its range is short, and so is exact."""
    end, offset = mir.end[k], mir.ends.offset
    term = product_down(mir.weight[k], offset[end] + offset[_opposite(end)])
    mir.constant = sum_up(mir.constant, -term)
    mir.magnitude += abs(term)
    mir.end[k], mir.weight[k] = _opposite(end), -mir.weight[k]


@routine
def choose(mir: MirRow, equation: SparseVector, sign: float) -> float:
    """Find a good divisor and good ends for sign·equation, and return the depth of its cut."""
    _load(mir, equation, sign)
    ends, best, tried = mir.ends, 0.0, 0
    for k in range(mir.reals, mir.count):
        if ends.distance[mir.end[k]] > INSIDE and mir.weight[k] != 0.0 and tried < _DIVISORS:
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
        if (
            ends.distance[end] > INSIDE
            and ends.distance[_opposite(end)] < _FARTHEST_END
            and tried < 4 * _DIVISORS
        ):
            _complement(mir, k)
            depth, tried = _depth(mir, mir.divisor), tried + 1
            if depth > best:
                best = depth
            else:
                _complement(mir, k)
    return best


@routine
def write(mir: MirRow, cut: SparseVector) -> None:
    """Write the chosen cut in the equation's own variables."""
    ends, (whole, room) = mir.ends, _steps(mir, mir.divisor)
    clear(cut)
    add_constant(cut, whole, 1.0, 0.0)
    for k in range(mir.count):
        end, coefficient = mir.end[k], _coefficient(mir, k, mir.divisor, room)
        add(cut, end // 2, coefficient, 1.0 if end % 2 else -1.0, 0.0)
        add_constant(cut, -coefficient, ends.offset[end], 0.0)
        if ends.slope[end] != 0.0:
            add(cut, ends.switch[end], coefficient, ends.slope[end], 0.0)
