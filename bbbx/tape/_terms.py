"""The sizes of the terms that a program's outputs are sums of, which bound their last roundings."""

import numpy as np

from bbbx._arrays import Floats
from bbbx._jit import kernel
from bbbx.tape._program import Op, Program, execute


def term_sizes(program: Program, inputs: Floats) -> Floats:
    """For each output, the sum of the sizes of its terms. One that is no sum is its only term."""
    execute(program, inputs, np.empty(len(program.outputs)))
    sizes = np.abs(program.registers)
    _add_up(program, sizes)
    return sizes[program.outputs]


@kernel
def _add_up(program: Program, sizes: Floats) -> None:
    code = program.code
    for k in range(len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        if op == Op.ADD or op == Op.SUB:
            sizes[program.first + k] = sizes[a] + sizes[b]
        elif op == Op.NEG:
            sizes[program.first + k] = sizes[a]
