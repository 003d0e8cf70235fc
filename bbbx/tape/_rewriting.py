"""What depends on what in a program, and programs that are made from another."""

import numpy as np

from bbbx.base._arrays import IntMatrix, Ints, Mask
from bbbx.compiled._decorators import kernel
from bbbx.operators._operator import Op
from bbbx.tape._program import Program


@kernel
def _spread(code: IntMatrix, first: int, marked: Mask, backwards: bool) -> None:
    for step in range(len(code)):
        k = len(code) - 1 - step if backwards else step
        for place in range(1, 4):
            if backwards:
                marked[code[k, place]] |= marked[first + k]
            else:
                marked[first + k] |= marked[code[k, place]]


@kernel
def _spread_zeros(code: IntMatrix, first: int, zero: Mask) -> None:
    for k in range(len(code)):
        op, a, b, c = code[k, 0], zero[code[k, 1]], zero[code[k, 2]], zero[code[k, 3]]
        if op == Op.ADD or op == Op.SUB:
            zero[first + k] = a and b
        elif op == Op.MUL:
            zero[first + k] = a or b
        elif op == Op.SELECT:
            zero[first + k] = b and c
        else:
            zero[first + k] = a and (op == Op.NEG or op == Op.DIV)


def _marks(program: Program, registers: Ints) -> Mask:
    marked = np.zeros(len(program.registers), bool)
    marked[registers] = True
    return marked


def needed(program: Program, registers: Ints) -> Mask:
    """These registers, and all that they are computed from."""
    marked = _marks(program, registers)
    _spread(program.code, program.first, marked, True)
    return marked


def dependent(program: Program, registers: Ints) -> Mask:
    """These registers, and all that are computed from them."""
    marked = _marks(program, registers)
    _spread(program.code, program.first, marked, False)
    return marked


def prune(program: Program, outputs: Ints) -> Program:
    """The program that gives these registers, with only the constants and code that they need."""
    kept = needed(program, outputs)
    kept[: program.inputs] = True
    image, code = np.cumsum(kept) - 1, program.code[kept[program.first :]]
    code[:, 1:] = image[code[:, 1:]]
    first = int(kept[: program.first].sum())
    return Program(program.inputs, code, first, program.registers[kept], image[outputs], 0)


def substitute(program: Program, old: Ints, new: Ints) -> Program:
    """The program that reads each register of `new` in place of that of `old`, all at once.

    A new one must be ready when it is read: an input, a constant, or no later than the old one.
    """
    image, code = np.arange(len(program.registers)), program.code.copy()
    image[old] = new
    code[:, 1:] = image[code[:, 1:]]
    registers, outputs = program.registers.copy(), image[program.outputs]
    return Program(program.inputs, code, program.first, registers, outputs, 0)


def without_inputs(program: Program, inputs: Ints) -> tuple[Program, Ints]:
    """Drop the terms that these inputs multiply, in a program that is linear in them.

    Return what is left, and which outputs it still gives. Each input must then be given as 0.
    """
    zero = _marks(program, inputs)
    _spread_zeros(program.code, program.first, zero)
    left = np.flatnonzero(~zero[program.outputs])
    return prune(substitute(program, np.flatnonzero(zero), inputs[:1]), program.outputs[left]), left
