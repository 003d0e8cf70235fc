"""Symbolic intervals: hold each column of a network between two affine forms in its inputs.

The forms are mid ± radius, in inputs that are scaled to [−1, 1]. They give the ranges, and from
those each term gets the lines that `_substitution.py` goes by.
"""

import math
from typing import Annotated

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix
from bbbx.base._tolerances import TINY, ULP
from bbbx.compiled._decorators import inlined, record, routine
from bbbx.operators._dispatch import IS_CURVE, enclose_operation, estimate
from bbbx.operators._estimator import FACETS, side_of
from bbbx.operators._operator import Op
from bbbx.relaxation._layers import LEAF, Layers
from bbbx.relaxation._lifted import LINEAR

#: What `propagate` finds of a box.
BOUNDED, EMPTY, UNKNOWN = range(3)
_BLOCK = 4  # coefficients that are summed in one pass
_WORK_OF_TERM, _WORK_OF_CURVE = 60, 400


@record
class Forms:
    """A form is a constant, then a slope for each input, then zeros up to a whole block."""

    mid: FloatMatrix
    radius: FloatMatrix
    low: Floats
    high: Floats
    #: The sum of the sizes of a column's coefficients, and of the terms that they were made from.
    size: Floats
    mass: Floats
    #: For each term and side (under, over), up to two lines p·a + q·b + s·c + r, and their count.
    lines: Annotated[Floats, 4]
    counts: IntMatrix
    #: The line that is best in the middle of the operands' ranges.
    best: IntMatrix
    #: How far apart the best lines are there.
    gap: Floats
    work: int = 0


def forms_for(net: Layers) -> Forms:
    count, length = len(net.code), (net.inputs // _BLOCK + 1) * _BLOCK
    mid, radius, (low, high, size, mass, gap) = *np.zeros((2, count, length)), np.zeros((5, count))
    counts, best = np.zeros((2, count, 2), np.int64)
    return Forms(mid, radius, low, high, size, mass, np.zeros((count, 2, 2, 4)), counts, best, gap)


@inlined
def _interval(f: Forms, z: int, low: float, high: float, place: int) -> None:
    """An interval is the slope of its input, or for a place of 0, a constant radius."""
    for k in range(f.mid.shape[1]):
        f.mid[z, k] = f.radius[z, k] = 0.0
    f.mid[z, 0], f.low[z], f.high[z] = (low + high) / 2, low, high
    f.size[z] = f.mass[z] = 2 * max(abs(low), abs(high))
    if low < high:
        (f.mid if place else f.radius)[z, place] = (high - low) / 2
        f.radius[z, 0] += ULP * f.size[z] + TINY


@inlined
def _sum(net: Layers, f: Forms, z: int) -> None:
    mid, radius, size, columns, weights = f.mid, f.radius, f.size, net.columns, net.weights
    first, last, mass = np.uint64(net.starts[z]), np.uint64(net.starts[z + 1]), 0.0
    for block in range(0, mid.shape[1], _BLOCK):
        k0, k1, k2, k3 = (
            np.uint64(block),
            np.uint64(block + 1),
            np.uint64(block + 2),
            np.uint64(block + 3),
        )
        m0 = m1 = m2 = m3 = r0 = r1 = r2 = r3 = mass = 0.0
        for e in range(first, last):
            j, a, b = np.uint64(columns[e]), weights[e], abs(weights[e])
            m0, m1 = m0 + a * mid[j, k0], m1 + a * mid[j, k1]
            m2, m3 = m2 + a * mid[j, k2], m3 + a * mid[j, k3]
            r0, r1 = r0 + b * radius[j, k0], r1 + b * radius[j, k1]
            r2, r3 = r2 + b * radius[j, k2], r3 + b * radius[j, k3]
            mass += b * size[j]
        mid[z, k0], mid[z, k1], mid[z, k2], mid[z, k3] = m0, m1, m2, m3
        radius[z, k0], radius[z, k1], radius[z, k2], radius[z, k3] = r0, r1, r2, r3
    mid[z, 0] += net.constant[z]
    f.mass[z] = mass + abs(net.constant[z])
    f.work += int(last - first) * mid.shape[1] * 3 // _BLOCK


@inlined
def _add_line(f: Forms, z: int, side: int, p: float, q: float, s: float, r: float) -> None:
    if f.counts[z, side] < 2 and math.isfinite(p + q + s + r):
        place = f.counts[z, side]
        f.lines[z, side, place, 0], f.lines[z, side, place, 1] = p, q
        f.lines[z, side, place, 2], f.lines[z, side, place, 3] = s, r
        f.counts[z, side] += 1


@inlined
def _draw_lines(net: Layers, f: Forms, z: int) -> None:
    op, a, b, c = net.code[z, 0], net.code[z, 1], net.code[z, 2], net.code[z, 3]
    low, high = f.low, f.high
    f.counts[z, 0] = f.counts[z, 1] = 0
    taken = -1  # the operand that a choice takes throughout the box
    if op == Op.MAX and (low[a] >= high[b] or low[b] >= high[a]):
        taken = 0 if low[a] >= high[b] else 1
    elif op == Op.SELECT and low[a] == high[a]:
        taken = 1 if low[a] else 2
    box = (low[z], high[z]), (low[a], high[a]), (low[b], high[b]), (low[c], high[c])
    for facet in range(0 if taken >= 0 or low[z] == high[z] else 2 if IS_CURVE[op] else FACETS):
        k_z, k_a, k_b, k_c, least = estimate(
            op, facet, box, (low[a] + high[a]) / 2, (low[b] + high[b]) / 2
        )
        f.work += _WORK_OF_CURVE if IS_CURVE[op] or op == Op.LOGADDEXP else _WORK_OF_TERM
        if k_z * side_of(facet) > 0.0:
            _add_line(f, z, facet % 2, -k_a / k_z, -k_b / k_z, -k_c / k_z, least / k_z)
    for side in range(2):
        if taken >= 0:
            _add_line(f, z, side, 1.0 * (taken == 0), 1.0 * (taken == 1), 1.0 * (taken == 2), 0.0)
        elif not f.counts[z, side]:
            _add_line(f, z, side, 0.0, 0.0, 0.0, high[z] if side else low[z])


@inlined
def line_at(f: Forms, z: int, side: int, place: int, a: float, b: float, c: float) -> float:
    lines = f.lines
    p, q, s = lines[z, side, place, 0], lines[z, side, place, 1], lines[z, side, place, 2]
    return p * a + q * b + s * c + lines[z, side, place, 3]


@inlined
def _term(net: Layers, f: Forms, z: int) -> None:
    a, b, c, mid, radius = net.code[z, 1], net.code[z, 2], net.code[z, 3], f.mid, f.radius
    _draw_lines(net, f, z)
    at = (f.low[a] + f.high[a]) / 2, (f.low[b] + f.high[b]) / 2, (f.low[c] + f.high[c]) / 2
    f.mass[z] = f.gap[z] = 0.0
    for k in range(mid.shape[1]):
        mid[z, k] = radius[z, k] = 0.0
    for side in range(2):
        sign, highest = side_of(side), -math.inf
        for place in range(f.counts[z, side]):
            height = sign * line_at(f, z, side, place, at[0], at[1], at[2])
            if height > highest or not place:
                highest, f.best[z, side] = height, place
            f.mass[z] += abs(f.lines[z, side, place, 3])
            for operand in range(3):
                f.mass[z] += (
                    abs(f.lines[z, side, place, operand]) * f.size[net.code[z, 1 + operand]]
                )
        f.gap[z] -= highest
        # The form on this side is p·mid ∓ |p|·radius. Each side gives half of the mid and radius.
        for operand in range(3):
            p, j = f.lines[z, side, f.best[z, side], operand] / 2, net.code[z, 1 + operand]
            for k in range(mid.shape[1] if p else 0):
                half = p * mid[j, k] - sign * abs(p) * radius[j, k]
                mid[z, k], radius[z, k] = mid[z, k] + half, radius[z, k] - sign * half
        half = f.lines[z, side, f.best[z, side], 3] / 2
        mid[z, 0], radius[z, 0] = mid[z, 0] + half, radius[z, 0] - sign * half
    f.work += _WORK_OF_TERM + 6 * mid.shape[1]


@inlined
def _measure(net: Layers, f: Forms, z: int) -> None:
    """Allow for the roundings, and narrow the column's range to that of its forms."""
    mid, radius = f.mid, f.radius
    radius[z, 0] += net.error * f.mass[z] + TINY
    low, high = mid[z, 0] - radius[z, 0], mid[z, 0] + radius[z, 0]
    size = abs(mid[z, 0]) + abs(radius[z, 0])
    for k in range(1, mid.shape[1]):
        low, high = low - abs(mid[z, k] - radius[z, k]), high + abs(mid[z, k] + radius[z, k])
        size += abs(mid[z, k]) + abs(radius[z, k])
    f.size[z] = size
    f.low[z], f.high[z] = (
        max(f.low[z], low - net.error * size),
        min(f.high[z], high + net.error * size),
    )


@routine
def propagate(net: Layers, f: Forms, lower: Floats, upper: Floats) -> int:
    """Make the forms, ranges and lines that hold at the feasible points of a box of inputs."""
    low, high = f.low, f.high
    for z in range(len(net.code)):
        op = net.code[z, 0]
        if z < net.inputs:
            _interval(f, z, lower[z], upper[z], z + 1)
            continue
        if op == LEAF:
            _interval(f, z, net.lower[z], net.upper[z], 0)
            continue
        low[z], high[z] = net.lower[z], net.upper[z]
        if op == LINEAR:
            _sum(net, f, z)
        else:
            a, b, c = net.code[z, 1], net.code[z, 2], net.code[z, 3]
            first, second = ((low[a], high[a]), 0), ((low[b], high[b]), 0)
            found, _ = enclose_operation(op, first, second, ((low[c], high[c]), 0))
            low[z], high[z] = max(low[z], found[0]), min(high[z], found[1])
            if low[z] > high[z]:
                return EMPTY
            _term(net, f, z)
        _measure(net, f, z)
        if not math.isfinite(f.size[z]):
            return UNKNOWN
        if low[z] > high[z] or (z > net.objective and low[z] > 0.0):
            return EMPTY
    return BOUNDED
