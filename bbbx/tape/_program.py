"""The tape: a flat list of scalar operations, and the loop that runs it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel, record
from bbbx.operators._dispatch import apply
from bbbx.operators._operator import Op


@record
class Program:
    """A function from one flat vector to another, which compiled code can call.

    The registers hold the inputs, then the constants (`args` among them), then one result for
    each operation. An operand that an operation does not use repeats a.
    """

    inputs: int
    code: IntMatrix  # one row (op, a, b, c) for each operation; row k writes register `first + k`
    first: int
    registers: Floats
    outputs: Ints  # the register of each output
    callback: int  # 0, or the address of a C function `void()` that runs in place of the code


@intrinsic
def _call_address(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.VoidType(), []).as_pointer()
        builder.call(builder.inttoptr(arguments[0], pointer), [])
        return context.get_dummy_value()

    return types.none(address), generate


@kernel
def execute(program: Program, inputs: Floats, out: Floats) -> None:
    """Run a program on the first `program.inputs` entries of `inputs`, and fill `out`."""
    registers, code, outputs, first = (
        program.registers,
        program.code,
        program.outputs,
        program.first,
    )
    for j in range(program.inputs):
        registers[j] = inputs[j]
    if program.callback != 0:
        _call_address(program.callback)
    # Unsigned indices spare the check for a negative one.
    for k in range(len(code)):
        op, a, b = code[k, 0], registers[np.uint64(code[k, 1])], registers[np.uint64(code[k, 2])]
        if op == Op.ADD:
            value = a + b
        elif op == Op.MUL:
            value = a * b
        else:
            value = apply(op, a, b, registers[np.uint64(code[k, 3])])
        registers[np.uint64(first + k)] = value
    for i in range(len(outputs)):
        out[i] = registers[np.uint64(outputs[i])]


@kernel
def execute_each(program: Program, points: FloatMatrix, out: FloatMatrix) -> None:
    """Run a program on each row of `points`, and fill that row of `out`."""
    for k in range(len(points)):
        execute(program, points[k], out[k])
