"""Find the costs that rounding takes out of a gradient.

M·(a − b) − c·b is exact where a = b. But its slope in b is the one number −(M + c), in which a big
M has left few digits of c.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import DROWNED_SLOPE, ULP
from bbbx.operators._operator import Op
from bbbx.tape._program import Program


def absorbed_slopes(program: Program) -> Floats:
    """For each input, the error of the first output's slope, if it drowns a linear part."""
    errors, constants = np.zeros(program.inputs), program.registers[program.inputs : program.first]
    sizes = np.abs(constants[np.isfinite(constants) & (constants != 0.0)])
    if program.callback or sizes.max(initial=1.0) < DROWNED_SLOPE * sizes.min(initial=1.0):
        return errors
    # For each register, the total and the least size of the weights with which the output uses it.
    weights = {int(program.outputs[0]): (1.0, 1.0)}
    for register in range(int(program.outputs[0]), program.first - 1, -1):
        if register in weights:
            total, least = weights.pop(register)
            for operand, factor in _linear_parts(program, register):
                others = weights.get(operand, (0.0, math.inf))
                weights[operand] = others[0] + factor * total, min(others[1], factor * least)
    for register, (total, least) in weights.items():
        if register < program.inputs and total > DROWNED_SLOPE * least > 0.0:
            errors[register] = ULP * total
    return errors


def _linear_parts(program: Program, register: int) -> list[tuple[int, float]]:
    """The operands of which a register is a linear combination, with the sizes of their factors."""
    op, a, b, _ = program.code[register - program.first].tolist()
    if op in (Op.ADD, Op.SUB):
        return [(a, 1.0), (b, 1.0)]
    if op == Op.NEG:
        return [(a, 1.0)]
    if op == Op.MUL and program.inputs <= a < program.first:
        a, b = b, a
    if op in (Op.MUL, Op.DIV) and program.inputs <= b < program.first:
        size = abs(float(program.registers[b]))
        return [(a, size if op == Op.MUL else 1.0 / size)] if size else []
    return []
