"""The tape: a flat list of scalar operations, and the loop that runs it."""

import math
from enum import IntEnum
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import kernel, record, routine


class Op(IntEnum):
    """An operation on the registers a, b and c. Truth values are 0.0 and 1.0."""

    ADD = 0
    MUL = 1
    SUB = 2
    DIV = 3
    NEG = 4
    SQUARE = 5
    POW = 6  # a ** b; a negative a needs an integral b
    SQRT = 7
    EXP = 8
    LOG = 9
    LOG1P = 10
    EXPM1 = 11
    SIN = 12
    COS = 13
    TAN = 14
    ASIN = 15
    ACOS = 16
    ATAN = 17
    ATAN2 = 18
    SINH = 19
    COSH = 20
    TANH = 21
    ASINH = 22
    ACOSH = 23
    ATANH = 24
    LOGISTIC = 25
    LOGADDEXP = 26
    ERF = 27
    ERFC = 28
    ABS = 29
    SIGN = 30
    FLOOR = 31
    RINT = 32  # halves go to the even neighbour
    MAX = 33  # NaN if either is
    MIN = 34
    LT = 35
    LE = 36
    EQ = 37
    SELECT = 38  # b if a is not 0, else c


@record
class Program:
    """A function from one flat vector to another, which compiled code can call.

    The registers hold the inputs, then the constants (`args` among them), then one result for
    each operation. An operand that an operation does not use repeats a.
    """

    inputs: int
    code: Ints  # one row (op, a, b, c) for each operation; row k writes register `first + k`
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


@routine
def apply(op: int, a: float, b: float, c: float) -> float:
    """The value of one operation."""
    if op == Op.ADD:
        return a + b
    if op == Op.MUL:
        return a * b
    if op == Op.SUB:
        return a - b
    if op == Op.DIV:
        return a / b
    if op == Op.NEG:
        return -a
    if op == Op.SQUARE:
        return a * a
    if op == Op.POW:
        return a**b
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.ATAN2:
        return math.atan2(a, b)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    if op == Op.ATANH:
        return math.atanh(a)
    if op == Op.LOGISTIC:
        return 1.0 / (1.0 + math.exp(-a))
    if op == Op.LOGADDEXP:
        return np.logaddexp(a, b)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.ERFC:
        return math.erfc(a)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.RINT:
        return np.rint(a)
    if op == Op.MAX:
        return a if a > b or a != a else b
    if op == Op.MIN:
        return a if a < b or a != a else b
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    return b if a != 0.0 else c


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
