"""Cut a linear program's solution off by tangents to the blocks that it puts too low.

Values and slopes are enclosed in intervals, so a tangent holds whatever the rounding.

A literal ℓ may hold a block's nonlinear variables at a point x₀. Then x is read as
ℓ·x₀ + (1 − ℓ)·p. The tangent at p, raised by ℓ times its distance from the block at x₀, is the
perspective cut of Frangioni and Gentile.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR, ULP
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._forward import sweep_forward
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._outward import INF
from bbbx.outer._blocks import Blocks, Pieces
from bbbx.simplex._program import LinearProgram, accumulate, append, open_row

#: A literal this near to true gives no perspective.
_DECIDED = 1e-4
#: A block that is this many times as far above its column as that is from 0 is too steep there.
_STEEP = 1e3
_BISECTIONS = 12
#: A tangent is lowered by this share of its swing, for a row that holds only up to rounded data.
_GIVE = 1e-13


@record
class BlockTangents:
    blocks: Blocks
    size: int  # the model's variables; block k has column `size + k`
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
    #: Its one entry is the number for the next row. A row keeps its own in `LinearProgram.source`.
    serial: Ints


@routine
def _enclose(pieces: Pieces, k: int) -> tuple[float, float]:
    """The range of one output, which is NaN unless it is sure to be a number."""
    steps, output = (
        pieces.steps[pieces.step_starts[k] : pieces.step_starts[k + 1]],
        pieces.outputs[k],
    )
    if len(steps):
        sweep_forward(pieces.code, pieces.first, steps, pieces.low, pieces.high, pieces.flags)
    if pieces.flags[output] & MAYBE_NAN:
        return math.nan, math.nan
    return pieces.low[output], pieces.high[output]


@routine
def _least_value(blocks: Blocks, k: int) -> float:
    """The least value of a block, for the ranges in its inputs."""
    total = size = 0.0
    for term in range(blocks.term_starts[k], blocks.term_starts[k + 1]):
        low, high = _enclose(blocks.terms, term)
        part = blocks.weights[term] * (low if blocks.weights[term] > 0.0 else high)
        total += part
        size += COEFFICIENT_ERROR * abs(part) + ULP * abs(total)
    return total - size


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
    return _least_value(blocks, k)


@routine
def _value_when_off(t: BlockTangents, k: int) -> float:
    """The same with the nonlinear variables switched off. The linear ones stay at the point."""
    blocks = t.blocks
    for e in range(blocks.starts[k], blocks.starts[k + 1]):
        if blocks.curved[e]:
            j = blocks.variables[e]
            blocks.terms.low[j], blocks.terms.high[j] = t.off_lower[e], t.off_upper[e]
    return _least_value(blocks, k)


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
    """Open the row t − slope·x − lift·ℓ ≥ least for the point. False if there is none."""
    blocks, slopes, first, last = (
        t.blocks,
        t.blocks.slopes,
        t.blocks.starts[k],
        t.blocks.starts[k + 1],
    )
    if not open_row(lp, t.serial[0], last - first + 2, 0.0, INF):
        return False
    append(lp, t.size + k, 1.0)
    for e in range(first, last):
        slopes.low[blocks.variables[e]] = slopes.high[blocks.variables[e]] = t.point[e]
    least, size = value, abs(value)
    when_off, size_when_off = value, abs(value)
    for e in range(first, last):
        j, p = blocks.variables[e], t.point[e]
        low, high = _enclose(slopes, blocks.slope[e]) if blocks.slope[e] >= 0 else (0.0, 0.0)
        slope = blocks.sign[k] * (low + high) / 2
        # The bound allows for a little of a coefficient's doubt. The rest is paid for here.
        if high - low > COEFFICIENT_ERROR / 2 * abs(slope):
            least -= (high - low) * max(t.upper[j] - p, p - t.lower[j])
        least, size = least - slope * p, size + abs(slope * p)
        least -= _GIVE * abs(slope) * lp.unit[j]
        append(lp, j, -slope)
        if blocks.curved[e] and t.literal[k] >= 0:
            rise = max(slope * (t.off_lower[e] - p), slope * (t.off_upper[e] - p))
            when_off, size_when_off = when_off + rise, size_when_off + abs(rise)
    if t.literal[k] >= 0:
        lift = _value_when_off(t, k) - when_off - COEFFICIENT_ERROR * size_when_off
        if 0.0 < lift < INF:
            is_one = t.literal[k] % 2 == 1
            accumulate(lp, t.literal[k] // 2, -lift if is_one else lift)
            least, size = least + (0.0 if is_one else lift), size + lift
    lp.row_lower[lp.rows] = least - COEFFICIENT_ERROR * size
    return math.isfinite(least + size)


@routine
def _miss(t: BlockTangents, k: int, lp: LinearProgram, x: Floats) -> float:
    """By how much a point misses the open row. The row's scale is noted."""
    i = lp.rows
    missed, size, swing = lp.row_lower[i], abs(lp.row_lower[i]), 0.0
    for e in range(lp.start[i], lp.start[i + 1]):
        j, a = lp.index[e], lp.value[e]
        missed, size = missed - a * x[j], size + abs(a * x[j])
        swing = max(swing, abs(a) * lp.unit[j] if lp.lower[j] < lp.upper[j] else 0.0)
    t.scale[k] = min(size, swing) if swing > 0.0 else size
    return missed


@kernel
def separate(
    t: BlockTangents, lp: LinearProgram, x: Floats, depth: float, prices: Floats
) -> tuple[int, float]:
    """Add the tangents that x misses by this share of their scale.

    Return how many there are, and the sum of their misses at the blocks' prices.
    """
    before, worth = lp.rows, 0.0
    for k in range(len(t.literal)):
        height, off = x[t.size + k], 0.0
        if t.literal[k] >= 0:
            y = x[t.literal[k] // 2]
            off = y if t.literal[k] % 2 else 1.0 - y
            off = off if off < 1.0 - _DECIDED else 0.0
        value = hull = _gentle_value(t, k, x, off, height)
        if off > 0.0:
            hull += off * (_value_when_off(t, k) - value)
        if not hull - height <= depth * t.scale[k] and _write(t, k, lp, value):
            missed = _miss(t, k, lp, x)
            if missed > depth * t.scale[k] or depth < 0.0:
                worth += prices[k] * missed
                lp.rows += 1
                t.serial[0] += 1
    return lp.rows - before, worth


@kernel
def least_values(t: BlockTangents, least: Floats) -> None:
    """Bound each block from below on the box."""
    for j in range(t.size):
        t.blocks.terms.low[j], t.blocks.terms.high[j] = t.lower[j], t.upper[j]
    for k in range(len(least)):
        least[k] = _least_value(t.blocks, k)


def tangents_for(blocks: Blocks, lower: Floats, upper: Floats, start: Floats) -> BlockTangents:
    """No block has a switch."""
    start = start.clip(lower, upper)
    margin = np.minimum(upper - lower, 2 * np.maximum(1.0, np.abs(start))) / 100
    anchor, count = start.clip(lower + margin, upper - margin), len(blocks.sign)
    blocks.slopes.low[: len(anchor)] = blocks.slopes.high[: len(anchor)] = anchor
    return BlockTangents(
        blocks,
        size=len(lower),
        lower=lower.copy(),
        upper=upper.copy(),
        anchor=anchor,
        literal=np.full(count, -1),
        off_lower=np.zeros(len(blocks.variables)),
        off_upper=np.zeros(len(blocks.variables)),
        scale=np.zeros(count),
        point=np.zeros(len(blocks.variables)),
        serial=np.zeros(1, np.int64),
    )
