"""The store of scalar operations: equal ones are shared, and trivial ones are folded away."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.operators._catalogue import IS_COMMUTATIVE, IS_COMPARISON, IS_TAME
from bbbx.operators._dispatch import apply
from bbbx.operators._operator import Op

# In place of an operation: a number, and an input (a variable, an entry of args, or a seed).
CONSTANT, INPUT = -1, -2

# The first nodes of every store.
ZERO, ONE, MINUS_ONE, INFINITY, MINUS_INFINITY, MINUS_ZERO = range(6)
FIRST_CONSTANTS = (0.0, 1.0, -1.0, math.inf, -math.inf, -0.0)

# How freely operations are folded.
VALUE = 0  # the result is the same, but for the sign of a zero
DERIVATIVE = 1  # besides, 0·NaN is 0
SIGNED = 2  # the result is the same

# Flags, which a node inherits from its operands.
PARAMETRIC = 1  # depends on args
OPAQUE = 2  # stands for a value that is not on the tape: only its degree and inputs are right
WILD = 4  # may be infinite or NaN at a finite x

#: The degree of whatever is neither constant (0), affine (1) nor quadratic (2).
GENERAL = 3

# Numba compiles a routine anew for each integer width and each literal that it is called with.
wide: Any = np.int64
IN_DERIVATIVE: Any = np.int64(DERIVATIVE)

_NOT_FOLDED = -1


@record
class Nodes:
    """Operations in the order of evaluation. A node is its index in these arrays."""

    code: Annotated[NDArray[np.int32], 2]  # (op, a, b, c); a constant keeps its bits in a and b
    degree: NDArray[np.int8]  # as a polynomial in the inputs other than args
    flags: NDArray[np.int8]
    value: Floats  # of a node of degree 0, at the args that it was built with
    table: NDArray[np.int32]  # open addressing: nodes by the hash of their code, or -1
    count: Ints  # one entry: how many nodes there are


@routine
def _slot(nodes: Nodes, op: int, a: int, b: int, c: int) -> int:
    """Where the table holds this operation, or would."""
    code, table = nodes.code, nodes.table
    mixed = (((op * 1000003 + a) * 998244353 + b) * 1000000007 + c) * 0x2545F4914F6CDD1D
    slot = (mixed >> 32) & (len(table) - 1)
    while table[slot] >= 0:
        k = table[slot]
        if code[k, 1] == a and code[k, 2] == b and code[k, 0] == op and code[k, 3] == c:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@routine
def _share(nodes: Nodes, op: int, a: int, b: int, c: int) -> int:
    """The node with this code, appended if there is none."""
    slot = _slot(nodes, op, a, b, c)
    if nodes.table[slot] < 0:
        code, k = nodes.code, nodes.count[0]
        code[k, 0], code[k, 1], code[k, 2], code[k, 3] = op, a, b, c
        nodes.table[slot] = k
        nodes.count[0] = k + 1
    return wide(nodes.table[slot])


@routine
def _constant(nodes: Nodes, value: float) -> int:
    bits = wide(np.float64(value).view(np.int64))
    k = _share(nodes, wide(CONSTANT), bits >> 32, wide(np.int32(bits)), wide(0))
    nodes.value[k] = value
    nodes.flags[k] = 0 if math.isfinite(value) else WILD
    return k


@routine
def _identity(nodes: Nodes, op: int, a: int, b: int, c: int, mode: int) -> int:
    """The existing node that an operation equals, if there is an evident one.

    A value keeps 0·y wherever y may be NaN or infinite. In a derivative a zero is structural.
    """
    flags, derivative = nodes.flags, mode == DERIVATIVE
    tame_a, tame_b = flags[a] & WILD == 0, flags[b] & WILD == 0
    # Opaque nodes stand for many values, so that being the same node means nothing.
    same = a == b and flags[a] & OPAQUE == 0
    if op == Op.ADD and a == (MINUS_ZERO if mode == SIGNED else ZERO):
        return b
    if op == Op.MUL and a == ZERO and mode != SIGNED and (derivative or tame_b):
        return ZERO
    if op == Op.MUL and a == ONE:
        return b
    if (op == Op.SUB and b == ZERO) or (op == Op.DIV and b == ONE):
        return a
    if (op == Op.SUB and same and tame_a) or (op == Op.DIV and a == ZERO and derivative):
        return ZERO
    if op == Op.NEG and nodes.code[a, 0] == Op.NEG:
        return wide(nodes.code[a, 1])
    if op == Op.MAX and (same or a == MINUS_INFINITY):
        return b
    if op == Op.MIN and (same or a == INFINITY):
        return b
    if (op == Op.EQ and same and tame_a) or (op == Op.LT and b == INFINITY and tame_a):
        return ONE
    if op == Op.EQ and INFINITY <= a <= MINUS_INFINITY and tame_b:
        return ZERO
    if op == Op.SELECT and nodes.code[a, 0] == CONSTANT:
        return c if nodes.value[a] == 0.0 else b
    if op == Op.SELECT and b == c and flags[b] & OPAQUE == 0:
        return b
    return _NOT_FOLDED


@routine
def _degree(op: int, a: int, b: int, c: int) -> int:
    """The degree of an operation, from those of its operands."""
    if op == Op.ADD or op == Op.SUB or op == Op.NEG:
        return max(a, b)
    if op == Op.MUL or op == Op.SQUARE:
        return min(a + b, GENERAL)
    if op == Op.DIV and b == 0:
        return a
    if op == Op.SELECT and a == 0:
        return max(b, c)
    return GENERAL if a + b + c > 0 else 0


@routine
def _unsigned(k: int) -> int:
    return wide(ZERO) if k == MINUS_ZERO else k


@routine
def node(nodes: Nodes, op: int, a: int, b: int, c: int, mode: int) -> int:
    """The node for an operation. This adds at most one to the store."""
    code, degree, flags, value = nodes.code, nodes.degree, nodes.flags, nodes.value
    if mode != SIGNED and op != Op.POW and op != Op.ATAN2:
        a, b, c = _unsigned(a), b if op == Op.DIV else _unsigned(b), _unsigned(c)
    if code[a, 0] == CONSTANT and code[b, 0] == CONSTANT and code[c, 0] == CONSTANT:
        k = _constant(nodes, apply(op, value[a], value[b], value[c]))
        return k if mode == SIGNED else _unsigned(k)
    if IS_COMMUTATIVE[op] and b < a:
        a, b = b, a
    folded = _identity(nodes, op, a, b, c, mode)
    if folded != _NOT_FOLDED:
        return folded

    if (op == Op.MUL and a == MINUS_ONE) or (op == Op.SUB and a == ZERO and mode != SIGNED):
        op, a = Op.NEG.value, b
    elif op == Op.MUL and a == b:
        op = Op.SQUARE.value
    elif op == Op.ADD and code[b, 0] == Op.NEG:
        op, b = Op.SUB.value, wide(code[b, 1])
    elif op == Op.ADD and code[a, 0] == Op.NEG:
        op, a, b = Op.SUB.value, b, wide(code[a, 1])
    if op != Op.SELECT:
        c = a

    k = _share(nodes, op, a, b, c)
    degree[k] = _degree(op, wide(degree[a]), wide(degree[b]), wide(degree[c]))
    flags[k] = flags[a] | flags[b] | flags[c]
    if IS_COMPARISON[op] and flags[k] & OPAQUE == 0:
        flags[k] &= ~WILD
    elif not IS_TAME[op]:
        flags[k] |= WILD
    if degree[k] == 0:
        value[k] = apply(op, value[a], value[b], value[c])
    return k


@routine
def chain(nodes: Nodes, op: int, a: int, b: int) -> int:
    """a·b or a/b in a derivative. This adds at most two nodes to the store.

    The branch that a `where` did not choose contributes nothing, even if its derivative is NaN:
    so `select(p, t, 0)·b` becomes `select(p, t·b, 0)` wherever the two might differ.
    """
    code = nodes.code
    if op == Op.MUL and code[b, 0] == Op.SELECT and code[a, 0] != Op.SELECT:
        a, b = b, a
    risky = nodes.degree[b] > 0 and (op == Op.DIV or nodes.flags[b] & WILD != 0)
    if risky and code[a, 0] == Op.SELECT and (code[a, 2] == ZERO or code[a, 3] == ZERO):
        test, yes, no = wide(code[a, 1]), wide(code[a, 2]), wide(code[a, 3])
        yes = node(nodes, op, yes, b, yes, IN_DERIVATIVE)
        no = node(nodes, op, no, b, no, IN_DERIVATIVE)
        return node(nodes, wide(Op.SELECT.value), test, yes, no, IN_DERIVATIVE)
    return node(nodes, op, a, b, a, IN_DERIVATIVE)


@kernel
def add_operations(nodes: Nodes, op: int, operands: IntMatrix, mode: int, out: Ints) -> None:
    """Apply one operation to each column (a, b, c) of `operands`."""
    chained = mode == DERIVATIVE and (op == Op.MUL or op == Op.DIV)
    for i in range(len(out)):
        if chained:
            out[i] = chain(nodes, op, operands[0, i], operands[1, i])
        else:
            out[i] = node(nodes, op, operands[0, i], operands[1, i], operands[2, i], mode)


@kernel
def add_constants(nodes: Nodes, values: Floats, out: Ints) -> None:
    for i in range(len(out)):
        out[i] = _constant(nodes, values[i])


@kernel
def fill_table(nodes: Nodes) -> None:
    """Enter every node in an empty table."""
    code = nodes.code
    for k in range(nodes.count[0]):
        op, a, b = wide(code[k, 0]), wide(code[k, 1]), wide(code[k, 2])
        nodes.table[_slot(nodes, op, a, b, wide(code[k, 3]))] = k


@kernel
def mark_operands(nodes: Nodes, marked: Mask) -> None:
    """Extend a mask of nodes to all that they are computed from."""
    code = nodes.code
    for k in range(len(marked) - 1, -1, -1):
        if marked[k] and code[k, 0] >= 0:
            marked[code[k, 1]] = marked[code[k, 2]] = marked[code[k, 3]] = True


@kernel
def mark_dependants(nodes: Nodes, marked: Mask) -> None:
    """Extend a mask of nodes to all that are computed from them."""
    code = nodes.code
    for k in range(len(marked)):
        if code[k, 0] >= 0:
            marked[k] |= marked[code[k, 1]] or marked[code[k, 2]] or marked[code[k, 3]]
