"""Bound a network's outputs by a plane in its inputs, by back-substitution (CROWN, Zhang et al.).

From the outputs down, each term is replaced by its line on the side that its coefficient needs.
Where a side has two lines, as under a ReLU, any mix of them holds. The mixes are improved by
subgradient steps, as in α-CROWN (Xu et al.), and the rows enter by Lagrange multipliers.
"""

import math

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints
from bbbx.base._tolerances import TINY
from bbbx.compiled._decorators import inlined, record, routine
from bbbx.relaxation._forms import Forms, line_at
from bbbx.relaxation._layers import LEAF, Layers, sum_at
from bbbx.relaxation._lifted import LINEAR

_MIXING_STEPS, _OVERSHOOT = 10, 1.5
_FAINT = 0.1  # the rise of a plane along an input, as a share of what its bound lacks
_TRACE = 1e-14  # the least weight of a row that may bind, relative to the objective's
_SWEEPS = 3  # over the multipliers


@record
class Planes:
    """Plane 0 lies under the Lagrangian, and plane i under row i. Each is slope·x + height."""

    slope: FloatMatrix
    height: Floats
    #: The weight of each output in the Lagrangian.
    multipliers: Floats
    #: For each column: its coefficient when it was replaced, the share of its second line on each
    #: side, and the bound's slope in that share.
    coefficient: Floats
    mix: FloatMatrix
    rate: Floats
    #: The columns at the corner where the plane is least, by their lines.
    value: Floats
    #: For each row that binds, the input whose slope its multiplier cancels; or −1.
    basic: Ints


def planes_for(net: Layers) -> Planes:
    count, outputs = len(net.code), len(net.code) - net.objective
    by_output = np.zeros((outputs, net.inputs)), np.zeros(outputs), np.zeros(outputs)
    return Planes(
        *by_output,
        np.zeros(count),
        np.zeros((count, 2)),
        np.zeros(count),
        np.zeros(count),
        np.full(outputs, -1),
    )


@routine
def _substitute(net: Layers, f: Forms, p: Planes, plane: int) -> float:
    """Make a plane, and return its least value in the box."""
    coefficient, columns, weights = p.coefficient, net.columns, net.weights
    for z in range(len(coefficient)):
        output = z - net.objective
        coefficient[z] = (
            0.0 if output < 0 else 1.0 * (output == plane) if plane else p.multipliers[output]
        )
    height = mass = 0.0
    for z in range(len(coefficient) - 1, net.inputs - 1, -1):
        weight, op = coefficient[z], net.code[z, 0]
        if weight == 0.0:
            continue
        mass += abs(weight) * f.mass[z]
        if op == LINEAR:
            height += weight * net.constant[z]
            for e in range(np.uint64(net.starts[z]), np.uint64(net.starts[z + 1])):
                coefficient[np.uint64(columns[e])] += weight * weights[e]
            f.work += net.starts[z + 1] - net.starts[z]
        elif op == LEAF:
            height += weight * (f.low[z] if weight > 0.0 else f.high[z])
        else:
            side = int(weight < 0.0)
            for place in range(f.counts[z, side]):
                share = weight * (p.mix[z, side] if place else 1.0 - p.mix[z, side])
                height += share * f.lines[z, side, place, 3]
                for operand in range(3):
                    coefficient[net.code[z, 1 + operand]] += (
                        share * f.lines[z, side, place, operand]
                    )
    least = 0.0
    for j in range(net.inputs):
        p.slope[plane, j], mass = coefficient[j], mass + abs(coefficient[j]) * f.mass[j]
        least += coefficient[j] * (f.low[j] if coefficient[j] > 0.0 else f.high[j])
    p.height[plane] = height - net.error * mass - TINY
    f.work += 8 * len(coefficient)
    return p.height[plane] + least if math.isfinite(mass) else -math.inf


@inlined
def _least_along(f: Forms, p: Planes, row: int, step: float) -> float:
    """The least value in the box of plane 0 plus a multiple of a row's."""
    least = p.height[0] + step * p.height[row]
    for j in range(p.slope.shape[1]):
        slope = p.slope[0, j] + step * p.slope[row, j]
        least += slope * (f.low[j] if slope > 0.0 else f.high[j])
    return least


@inlined
def _price_rows(net: Layers, f: Forms, p: Planes) -> None:
    """Coordinate ascent on the multipliers. Each is best at 0, or where a slope vanishes."""
    for _ in range(_SWEEPS if len(p.height) > 2 else 1):
        for row in range(1, len(p.height)):
            if f.high[net.objective + row] <= 0.0:
                continue
            # A trace of a row that may bind leaves coefficients by which to choose a split.
            least = best = (
                _TRACE * f.size[net.objective] / f.size[net.objective + row] - p.multipliers[row]
            )
            highest = _least_along(f, p, row, best)
            for j in range(net.inputs):
                step = -p.slope[0, j] / p.slope[row, j]
                if least < step < math.inf and _least_along(f, p, row, step) > highest:
                    best, highest, p.basic[row] = step, _least_along(f, p, row, step), j
            p.multipliers[row] += best
            p.basic[row] = p.basic[row] if best > least else -1
            p.height[0] += best * p.height[row]
            for j in range(net.inputs):
                p.slope[0, j] += best * p.slope[row, j]
            f.work += 2 * net.inputs**2


@inlined
def _find_corner(net: Layers, f: Forms, p: Planes, lacking: float) -> None:
    """Where the plane is least, on the rows that bind. A faint slope goes only part of the way."""
    value = p.value
    for j in range(net.inputs):
        half = (f.high[j] - f.low[j]) / 2
        pull = p.slope[0, j] * half / (_FAINT * lacking)
        value[j] = f.low[j] + half * (1.0 - min(max(pull, -1.0), 1.0))
    for row in range(1, len(p.height)):
        j, height = p.basic[row], p.height[row]
        if j >= 0:
            for k in range(net.inputs):
                height += p.slope[row, k] * value[k]
            value[j] = min(max(value[j] - height / p.slope[row, j], f.low[j]), f.high[j])


@inlined
def _improve_mixes(net: Layers, f: Forms, p: Planes, lacking: float) -> bool:
    """Take Polyak's step, unless no mix could gain what the bound lacks. Return whether it did."""
    value, norm, room = p.value, 0.0, 0.0
    for z in range(net.objective):
        op, p.rate[z], side = net.code[z, 0], 0.0, int(p.coefficient[z] < 0.0)
        if z < net.inputs:
            continue
        if op == LEAF:
            value[z] = f.high[z] if side else f.low[z]
        elif op == LINEAR:
            value[z] = sum_at(net, z, value)
        else:
            a, b, c = value[net.code[z, 1]], value[net.code[z, 2]], value[net.code[z, 3]]
            value[z] = line_at(f, z, side, 0, a, b, c)
            if f.counts[z, side] == 2:
                rise, mix = line_at(f, z, side, 1, a, b, c) - value[z], p.mix[z, side]
                value[z], rate = value[z] + mix * rise, p.coefficient[z] * rise
                gain = max(rate * (1.0 - mix), -rate * mix)
                if gain > 0.0:
                    p.rate[z], norm, room = rate, norm + rate * rate, room + gain
    f.work += len(net.columns) + 8 * len(value)
    if not room > lacking:
        return False
    for z in range(net.objective):
        side = int(p.coefficient[z] < 0.0)
        mix = p.mix[z, side] + _OVERSHOOT * lacking * p.rate[z] / norm
        p.mix[z, side] = 1.0 if mix > 1.0 else mix if mix > 0.0 else 0.0
    return True


@inlined
def _clip(
    net: Layers, f: Forms, p: Planes, plane: int, room: float, lower: Floats, upper: Floats
) -> None:
    """Drop the values at which a plane has risen by more than `room` above its least."""
    for j in range(net.inputs if room < math.inf else 0):
        slope = p.slope[plane, j]
        reach = room / abs(slope)
        reach += net.error * (reach + f.mass[j])
        if reach < f.high[j] - f.low[j]:
            reach = np.floor(reach) if net.integer[j] else reach
            if slope > 0.0:
                upper[j] = min(upper[j], f.low[j] + reach)
            else:
                lower[j] = max(lower[j], f.high[j] - reach)


@routine
def bound_and_clip(
    net: Layers, f: Forms, p: Planes, cutoff: float, lower: Floats, upper: Floats
) -> float:
    """Bound the box that was propagated, and trim what is infeasible or above the cutoff."""
    has_mixes, has_rows = False, False
    for z in range(net.inputs, net.objective):
        p.mix[z, 0], p.mix[z, 1] = f.best[z, 0], f.best[z, 1]
        has_mixes |= f.counts[z, 0] == 2 or f.counts[z, 1] == 2
    for row in range(len(p.height)):
        p.multipliers[row], p.basic[row] = row == 0, -1
        if row and f.high[net.objective + row] > 0.0:
            least, has_rows = _substitute(net, f, p, row), True
            if least > 0.0:
                return math.inf
            _clip(net, f, p, row, -least, lower, upper)
    bound = f.low[net.objective]
    for step in range(-int(has_rows), _MIXING_STEPS + 1):
        for row in range(1, len(p.height) if step > 0 else 0):
            if p.basic[row] >= 0:
                _substitute(net, f, p, row)
        least = _substitute(net, f, p, 0)
        bound = max(bound, least)
        if bound >= cutoff:
            break
        _clip(net, f, p, 0, cutoff - least, lower, upper)
        if has_rows:
            _price_rows(net, f, p)
        if step < 0 or (step and _least_along(f, p, 0, 0.0) >= cutoff):
            continue
        if not has_mixes or step == _MIXING_STEPS:
            break
        _find_corner(net, f, p, cutoff - least)
        if not _improve_mixes(net, f, p, cutoff - least):
            break
    return bound
