"""The tape in interval arithmetic: what each register can hold over a box of inputs."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel
from bbbx.operators._dispatch import enclose_operation
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN, flagged, is_finite
from bbbx.operators._operator import Op
from bbbx.operators._outward import HUGE, INF, add, multiply
from bbbx.tape._program import Program


class Ranges(NamedTuple):
    """The enclosure of every register of a program."""

    low: Floats
    high: Floats
    flags: Ints

    def at(self, registers: Ints) -> "Ranges":
        return Ranges(self.low[registers], self.high[registers], self.flags[registers])


@kernel
def sweep_forward(
    code: IntMatrix, first: int, steps: Ints, low: Floats, high: Floats, flags: Ints
) -> None:
    """Enclose the results of the operations `steps`, in that order."""
    for step in steps:
        k, result = np.uint64(step), np.uint64(first + step)
        op, i, j = code[k, 0], np.uint64(code[k, 1]), np.uint64(code[k, 2])
        a, b, either = (low[i], high[i]), (low[j], high[j]), flags[i] | flags[j]
        # Most operations are sums and products of ordinary numbers, and are spared the call.
        ordinary = is_finite(a) & is_finite(b) & (either & MAYBE_NAN == 0)
        if ordinary and op == Op.ADD:
            found = add(a, b), flags[i] & flags[j] & MAYBE_MINUS_ZERO
        elif ordinary and op == Op.MUL:
            minus = (a[0] < 0.0) | (b[0] < 0.0) | (either & MAYBE_MINUS_ZERO != 0)
            found = flagged(multiply(a, b), False, minus)
        else:
            c = code[k, 3]
            third = (low[c], high[c]), flags[c]
            found = enclose_operation(op, (a, flags[i]), (b, flags[j]), third)
        (low[result], high[result]), flags[result] = found


def constant_ranges(program: Program) -> Ranges:
    """Room for a program's ranges, with those of its constants filled in."""
    values = program.registers
    nan = np.isnan(values)
    low = np.where(nan, INF, np.minimum(values, HUGE))
    high = np.where(nan, -INF, np.maximum(values, -HUGE))
    flags = nan * MAYBE_NAN + ((values == 0.0) & np.signbit(values)) * MAYBE_MINUS_ZERO
    flags[: program.inputs] = 0
    return Ranges(low, high, flags.astype(np.int64))


def enclose(program: Program, lower: Floats, upper: Floats) -> Ranges:
    """Enclose every register of a program that has no callback, for inputs in a box."""
    ranges = constant_ranges(program)
    ranges.low[: program.inputs], ranges.high[: program.inputs] = lower, upper
    sweep_forward(program.code, program.first, np.arange(len(program.code)), *ranges)
    return ranges
