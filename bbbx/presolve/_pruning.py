"""Follow marks through a tape, and cut it down to the operations that some outputs need."""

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


def outputs_using(program: Program, registers: Ints) -> Mask:
    """The outputs that depend on any of these registers."""
    marked = _marks(program, registers)
    _spread(program.code, program.first, marked, False)
    return marked[program.outputs]


def pruned(program: Program, outputs: Ints) -> Program:
    """The program that gives only these of its outputs."""
    wanted = program.outputs[outputs]
    needed = _marks(program, wanted)
    _spread(program.code, program.first, needed, True)
    needed[: program.inputs] = True
    image, code = np.cumsum(needed) - 1, program.code[needed[program.first :]]
    code[:, 1:] = image[code[:, 1:]]
    first = int(needed[: program.first].sum())
    return Program(program.inputs, code, first, program.registers[needed], image[wanted], 0)


def without_inputs(program: Program, inputs: Ints) -> tuple[Program, Ints]:
    """Drop the terms that these inputs multiply, in a program that is linear in them.

    Return what is left, and which outputs it still gives. Each input must then be given as 0.
    """
    zero = _marks(program, inputs)
    _spread_zeros(program.code, program.first, zero)
    code = program.code.copy()
    if len(inputs):
        code[:, 1:][zero[code[:, 1:]]] = inputs[0]
    rest = Program(program.inputs, code, program.first, program.registers, program.outputs, 0)
    left = np.flatnonzero(~zero[program.outputs])
    return pruned(rest, left), left
