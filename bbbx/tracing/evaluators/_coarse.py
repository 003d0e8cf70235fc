"""Find the affine functions that A·x + offset would state less exactly than the user did.

x − 0.3 − M·(1 − y) is exact at y = 1. Multiplied out, its constant is −(M + 0.3), and a big M has
left few digits of the 0.3. Such a row stays on the tape, as it was written.
"""

import numpy as np

from bbbx.base._arrays import Floats, Mask, Pattern
from bbbx.base._tolerances import FAR_FROM_ZERO, OFFSET_ROUNDING
from bbbx.interval._forward import enclose
from bbbx.operators._operator import Op
from bbbx.tape._program import Program


def resolutions(lower: Floats, upper: Floats, integer: Mask) -> Floats:
    """For each variable, a move that a linear row must be able to tell. At 0 it must be exact."""
    widths = np.where(lower < upper, np.minimum(upper - lower, 1.0), np.inf)
    return np.where(integer & (np.maximum(lower, -upper) >= FAR_FROM_ZERO), 0.0, widths)


def coarse_rows(program: Program, pattern: Pattern, values: Floats, resolution: Floats) -> Mask:
    """`program` gives the functions, and has just been run at 0. A has `values` at `pattern`."""
    zero = np.zeros(program.inputs)
    low, high, _ = enclose(program, zero, zero)
    errors = np.nan_to_num((high - low)[program.outputs], posinf=0.0)
    if not errors.any():
        return errors > 0.0
    finest = np.full(len(errors), np.inf)
    used = values != 0.0
    np.minimum.at(finest, pattern.rows[used], np.abs(values * resolution[pattern.columns])[used])
    return (errors > OFFSET_ROUNDING * finest) | (_absorbs_a_term(program) & (errors > 0.0))


def _absorbs_a_term(program: Program) -> Mask:
    """The outputs beneath which a sum has rounded away much of its smaller term."""
    op, a, b, _ = program.code.T
    first, second = program.registers[a], np.where(op == Op.SUB, -1.0, 1.0) * program.registers[b]
    total, is_larger = first + second, np.abs(first) >= np.abs(second)
    larger, smaller = np.where(is_larger, first, second), np.where(is_larger, second, first)
    lost = np.abs(smaller - (total - larger)) > OFFSET_ROUNDING * np.abs(smaller)
    lost &= (op == Op.ADD) | (op == Op.SUB)
    if not lost.any():
        return np.zeros(len(program.outputs), bool)
    spoiled = [False] * program.first
    for here, (_, *operands) in zip(lost.tolist(), program.code.tolist(), strict=True):
        spoiled.append(here or any(spoiled[operand] for operand in operands))
    return np.array(spoiled)[program.outputs]
