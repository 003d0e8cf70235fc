"""What a lowering takes for granted because the box shows it, as that an integer fits its type.

The plain form of an operation then stands for JAX's, and the tape holds for any box and args that
show the same.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import LARGEST_WHOLE
from bbbx.interval._forward import Ranges, constant_ranges, sweep_forward
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN
from bbbx.tape._program import Program
from bbbx.tracing.lowering._nodes import CONSTANT, INPUT, OPAQUE, Nodes

#: The variables' lower and upper bounds.
Box = tuple[Floats, Floats]
Test = Callable[[Ranges], Mask]


@dataclass(frozen=True)
class Within:
    """The test that a value is a number in a range."""

    least: float
    most: float

    def __call__(self, ranges: Ranges) -> Mask:
        is_number = ranges.flags & MAYBE_NAN == 0
        return is_number & (ranges.low >= self.least) & (ranges.high <= self.most)


def is_not_zero(ranges: Ranges) -> Mask:
    return (ranges.low > 0.0) | (ranges.high < 0.0)


def is_not_minus_zero(ranges: Ranges) -> Mask:
    return ranges.flags & MAYBE_MINUS_ZERO == 0


def _ranges_of(values: Floats) -> Ranges:
    no_code = np.empty((0, 4), np.int64)
    return constant_ranges(Program(0, no_code, len(values), values, no_code[:, 0].copy(), 0))


class NodeRanges:
    """The enclosures of a growing store's nodes, where some of its inputs lie in a box."""

    def __init__(self, inputs: Ints, lower: Floats, upper: Floats) -> None:
        self._inputs, self._lower, self._upper = inputs, lower, upper
        self._ranges = Ranges(np.empty(0), np.empty(0), np.empty(0, np.int64))
        self._count = 0

    def at(self, nodes: Nodes, wanted: Ints) -> Ranges:
        if wanted.max(initial=-1) >= self._count:
            self._extend(nodes, int(nodes.count[0]))
        return self._ranges.at(wanted)

    def _extend(self, nodes: Nodes, count: int) -> None:
        start, self._count = self._count, count
        if count > len(self._ranges.low):
            self._ranges = Ranges._make(np.resize(np.asarray(a), 2 * count) for a in self._ranges)
        low, high, flags = self._ranges
        code = nodes.code[start:count].astype(np.int64)
        constants = start + np.flatnonzero(code[:, 0] == CONSTANT)
        low[constants], high[constants], flags[constants] = _ranges_of(nodes.value[constants])
        inputs = start + np.flatnonzero(code[:, 0] == INPUT)
        low[inputs], high[inputs], flags[inputs] = -np.inf, np.inf, MAYBE_NAN | MAYBE_MINUS_ZERO
        if not start:
            given = self._inputs
            low[given], _, flags[given] = _ranges_of(self._lower)
            high[given] = _ranges_of(self._upper).high
        sweep_forward(code, start, np.flatnonzero(code[:, 0] >= 0), low, high, flags)


def node_ranges(x: Ints, box: Box, args: Ints, values: Floats) -> NodeRanges:
    """No variable is −0, and one without a bound stays within the whole numbers of float64."""
    lower, upper = (np.where(np.isinf(b), np.sign(b) * LARGEST_WHOLE, b) + 0.0 for b in box)
    return NodeRanges(np.append(x, args), np.append(lower, values), np.append(upper, values))


class Assumptions:
    def __init__(self) -> None:
        self._made: dict[Test, list[Ints]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._made)

    def make(self, nodes: Nodes, ranges: NodeRanges, wanted: Ints, test: Test) -> Mask:
        """Which nodes pass a test. An opaque one does: no tape computes with it."""
        flat = wanted.ravel()
        is_opaque = nodes.flags[flat] & OPAQUE != 0
        passes = test(ranges.at(nodes, flat))
        if len(made := flat[passes & ~is_opaque & (nodes.code[flat, 0] != CONSTANT)]):
            self._made[test].append(made)
        return (passes | is_opaque).reshape(wanted.shape)

    def hold(self, nodes: Nodes, ranges: NodeRanges) -> bool:
        made = list(self._made.items())
        return all(test(ranges.at(nodes, np.concatenate(parts))).all() for test, parts in made)
