"""Tell a long nonlinear recurrence, such as the steps of an ODE solver, from other programs."""

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.compiled._decorators import kernel
from bbbx.operators._operator import Op
from bbbx.tape._program import Program

#: A recurrence nests more nonlinear operations than this, and their operands are longer in all.
_LEVELS, _LENGTH = 32, 2000


def is_long_recurrence(program: Program) -> bool:
    """Whether nonlinear operations nest deeply, on sums that each hold all the earlier steps."""
    levels, chains = np.zeros((2, len(program.registers)), np.int64)
    return _measure(program, levels, chains) > _LENGTH and bool(levels.max() > _LEVELS)


@kernel
def _measure(program: Program, levels: Ints, chains: Ints) -> int:
    """Add up the longest chains of linear operations that lead to each nonlinear one."""
    code, inputs, first, total = program.code, program.inputs, program.first, 0
    for k in range(len(code)):
        op, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        level, chain = max(levels[a], levels[b], levels[c]), max(chains[a], chains[b], chains[c])
        scales = (op == Op.MUL and inputs <= a < first) or (
            (op == Op.MUL or op == Op.DIV) and inputs <= b < first
        )
        if scales or op == Op.ADD or op == Op.SUB or op == Op.NEG:
            levels[first + k], chains[first + k] = level, chain + 1
        else:
            levels[first + k] = level + (chain > 0)
            total += chain
    return total
