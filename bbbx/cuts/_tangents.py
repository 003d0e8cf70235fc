"""Gradient cuts: tangents to the convex blocks that a linear program's solution puts too low.

Values and slopes are enclosed in intervals, so a tangent holds whatever the rounding.

A literal ℓ may hold a block's nonlinear variables at a point x₀. Then x is read as
ℓ·x₀ + (1 − ℓ)·p. The tangent at p, raised by ℓ times its distance from the block at x₀, is the
perspective cut of Frangioni and Gentile.
"""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR, HELD_RANGE, ULP
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.cuts._blocks import Blocks, enclose_block, least_value, output_range
from bbbx.cuts._probing import Implications, switches
from bbbx.lp._program import TANGENT, LinearProgram, accumulate, append, miss_of, open_row
from bbbx.operators._outward import INF

#: A literal this near to true gives no perspective.
_DECIDED = 1e-4
#: A block that is this many times as far above its column as that is from 0 is too steep there.
_STEEP = 1e3
_BISECTIONS = 12
#: A point at which a block has no slope is moved this share of the way to the anchor.
_INWARD = 1e-4
#: A tangent is lowered by this share of its swing, for a row that holds only up to rounded data.
_GIVE = 1e-13


@record
class BlockTangents:
    """Block k is at most `factor[k]` times column `column[k]`."""

    blocks: Blocks
    column: Ints
    factor: Floats
    #: The box on which a tangent must hold, and a point well inside it.
    lower: Floats
    upper: Floats
    anchor: Floats
    #: For each block, the literal 2y + v that switches it off when Boolean y is v, or −1.
    literal: Ints
    #: Beside `blocks.variables`: the range that this literal leaves a nonlinear variable.
    off_lower: Floats
    off_upper: Floats
    #: For each block, the size of its last tangent's terms.
    scale: Floats
    point: Floats  # beside `blocks.variables`
    #: Whether a tangent must hold as it is written, and not just within `COEFFICIENT_ERROR`.
    is_exact: bool = False


@routine
def _value_at(t: BlockTangents, k: int, x: Floats, off: float, reach: float) -> float:
    """Put the point at p, or this share of the way there from the anchor. Return its value."""
    blocks = t.blocks
    for e in range(blocks.starts[k], blocks.starts[k + 1]):
        j = blocks.variables[e]
        p = x[j]
        if blocks.curved[e]:
            p = (p - off * t.off_lower[e]) / (1.0 - off) if off > 0.0 else p
            p = t.anchor[j] + reach * (p - t.anchor[j]) if reach < 1.0 else p
        t.point[e] = blocks.terms.low[j] = blocks.terms.high[j] = min(
            max(p, t.lower[j]), t.upper[j]
        )
    return least_value(blocks, k)


@routine
def _value_when_off(t: BlockTangents, k: int) -> float:
    """The same with the nonlinear variables switched off. The linear ones stay at the point."""
    blocks = t.blocks
    for e in range(blocks.starts[k], blocks.starts[k + 1]):
        if blocks.curved[e]:
            j = blocks.variables[e]
            blocks.terms.low[j], blocks.terms.high[j] = t.off_lower[e], t.off_upper[e]
    return least_value(blocks, k)


@routine
def _gentle_value(t: BlockTangents, k: int, x: Floats, off: float, height: float) -> float:
    """As `_value_at`, but nearer to the anchor if the block is undefined or very steep at p.

    By convexity, a tangent on the way cuts p off if it is above both the anchor and the height.
    """
    value = _value_at(t, k, x, off, 1.0)
    if -INF < value <= height + _STEEP * (1.0 + abs(height)):
        return value
    floor, near, far = max(height, _value_at(t, k, x, off, 0.0)), 0.0, 1.0
    for turn in range(_BISECTIONS):
        reach = (near + far) / 2 if turn else 1.0
        value = _value_at(t, k, x, off, reach)
        if floor < value <= floor + _STEEP * (1.0 + abs(floor)):
            return value
        near, far = (reach, far) if -INF < value <= floor else (near, reach)
    return _value_at(t, k, x, off, far)


@routine
def _write(t: BlockTangents, k: int, lp: LinearProgram, value: float) -> bool:
    """Open the row factor·t − slope·x − lift·ℓ ≥ least for the point. False if there is none."""
    blocks, slopes = t.blocks, t.blocks.slopes
    first, last = blocks.starts[k], blocks.starts[k + 1]
    if not open_row(lp, TANGENT, last - first + 2, 0.0, INF):
        return False
    append(lp, t.column[k], t.factor[k])
    for e in range(first, last):
        slopes.low[blocks.variables[e]] = slopes.high[blocks.variables[e]] = t.point[e]
    enclose_block(slopes, k)
    least, size = value, abs(value)
    when_off, size_when_off = value, abs(value)
    for e in range(first, last):
        j, p = blocks.variables[e], t.point[e]
        low, high = output_range(slopes, e, blocks.sign[k]) if blocks.is_sloped[e] else (0.0, 0.0)
        slope = (low + high) / 2
        if high - low > (0.0 if t.is_exact else COEFFICIENT_ERROR / 2 * abs(slope)):
            # The lower slope overstates the term only below p, and the higher only above it.
            below, above = p - t.lower[j], t.upper[j] - p
            slope, doubt = low if below <= above else high, (high - low) * min(below, above)
            least, size = least - doubt, size + doubt
        least, size = least - slope * p, size + abs(slope * p)
        least -= _GIVE * abs(slope) * lp.unit[j] + ULP * abs(least)
        append(lp, j, -slope)
        if blocks.curved[e] and t.literal[k] >= 0:
            rise = max(slope * (t.off_lower[e] - p), slope * (t.off_upper[e] - p))
            when_off, size_when_off = when_off + rise, size_when_off + abs(rise)
            when_off += ULP * abs(when_off)
    if t.literal[k] >= 0:
        lift = _value_when_off(t, k) - when_off - COEFFICIENT_ERROR * size_when_off
        if 0.0 < lift < INF:
            is_one = t.literal[k] % 2 == 1
            accumulate(lp, t.literal[k] // 2, -lift if is_one else lift)
            least, size = least + (0.0 if is_one else lift), size + lift
    lp.row_lower[lp.rows] = least - COEFFICIENT_ERROR * size
    return math.isfinite(least + size)


@kernel
def add_tangents(
    t: BlockTangents, lp: LinearProgram, x: Floats, depth: float, prices: Floats
) -> tuple[int, float]:
    """Add the tangents that x misses by this share of their scale, or all if that is −inf.

    Return how many there are, and the sum of their misses at the blocks' prices.
    """
    before, worth = lp.rows, 0.0
    for k in range(len(t.literal)):
        height, off = t.factor[k] * x[t.column[k]], 0.0
        if t.literal[k] >= 0:
            y = x[t.literal[k] // 2]
            off = y if t.literal[k] % 2 else 1.0 - y
            off = off if off < 1.0 - _DECIDED else 0.0
        value = hull = _gentle_value(t, k, x, off, height)
        if off > 0.0:
            hull += off * (_value_when_off(t, k) - value)
        if not hull - height <= depth * t.scale[k] and (
            _write(t, k, lp, value) or _write(t, k, lp, _value_at(t, k, x, off, 1.0 - _INWARD))
        ):
            missed, size, swing = miss_of(lp, lp.rows, x)
            size += abs(lp.row_lower[lp.rows])
            t.scale[k] = min(size, swing) if swing > 0.0 else size
            if missed > depth * t.scale[k] or depth < 0.0:
                worth += prices[k] * missed
                lp.rows += 1
    return lp.rows - before, worth


def tangents_for(blocks: Blocks, lower: Floats, upper: Floats, start: Floats) -> BlockTangents:
    """Block k gets the k-th column after the variables. No block has a switch."""
    start = start.clip(lower, upper)
    margin = np.minimum(upper - lower, 2 * np.maximum(1.0, np.abs(start))) / 100
    anchor, count = start.clip(lower + margin, upper - margin), len(blocks.sign)
    blocks.slopes.low[: len(anchor)] = blocks.slopes.high[: len(anchor)] = anchor
    return BlockTangents(
        blocks,
        column=len(lower) + np.arange(count),
        factor=np.ones(count),
        lower=lower.copy(),
        upper=upper.copy(),
        anchor=anchor,
        literal=np.full(count, -1),
        off_lower=np.zeros(len(blocks.variables)),
        off_upper=np.zeros(len(blocks.variables)),
        scale=np.zeros(count),
        point=np.zeros(len(blocks.variables)),
    )


def with_switches(t: BlockTangents, implications: Implications, x: Floats) -> BlockTangents:
    """The tangents with perspectives. A block's switch holds all its nonlinear variables."""
    blocks, j = t.blocks, t.blocks.variables
    block = np.repeat(np.arange(len(blocks.sign)), np.diff(blocks.starts))
    literal, held_by = np.full(len(blocks.sign), -1), switches(implications, x)[j]
    literal[block[blocks.curved & (held_by >= 0)]] = held_by[blocks.curved & (held_by >= 0)]
    own = np.maximum(literal[block], 0)
    ends = -implications.caps_under(own, 2 * j + 1), implications.caps_under(own, 2 * j)
    literal[block[blocks.curved & ~(np.abs(ends[1] - ends[0]) <= HELD_RANGE)]] = -1
    return replace(t, literal=literal, off_lower=np.minimum(*ends), off_upper=np.maximum(*ends))
