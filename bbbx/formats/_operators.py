"""The operators of .nl expressions, in terms of the tape's operations."""

import itertools
import math
from collections.abc import Callable, Sequence

from bbbx.operators._operator import Op
from bbbx.tape._assembler import Assembler

#: (graph, *operands) → node.
Builder = Callable[..., int]

#: The number of operands of an operator that is followed by their count.
COUNTED = 0
PIECEWISE_LINEAR = 64
_HALF_DIGITS = 26  # of a double's 53


def _direct(op: int) -> Builder:
    code = int(op)
    return lambda graph, *operands: graph.apply(code, *operands)


def _balanced(op: Op) -> Builder:
    def build(graph: Assembler, *operands: int) -> int:
        nodes = list(operands)
        while len(nodes) > 1:
            pairs = [graph.apply(op, a, b) for a, b in zip(nodes[::2], nodes[1::2], strict=False)]
            nodes = pairs + nodes[2 * len(pairs) :]
        return nodes[0]

    return build


def _not(graph: Assembler, a: int) -> int:
    return graph.apply(Op.EQ, a, graph.constant(0.0))


def _negated(build: Builder) -> Builder:
    return lambda graph, *operands: _not(graph, build(graph, *operands))


def _swapped(op: Op) -> Builder:
    return lambda graph, a, b: graph.apply(op, b, a)


def _any(graph: Assembler, *operands: int) -> int:
    return _not(graph, _not(graph, graph.total(graph.apply(Op.ABS, a) for a in operands)))


def _all(graph: Assembler, *operands: int) -> int:
    return _not(graph, graph.total(_not(graph, a) for a in operands))


def _count(graph: Assembler, *operands: int) -> int:
    return graph.total(_not(graph, _not(graph, a)) for a in operands)


def _number_of(graph: Assembler, value: int, *operands: int) -> int:
    return graph.total([graph.constant(0.0), *(graph.apply(Op.EQ, value, a) for a in operands)])


def _excess(graph: Assembler, a: int, b: int) -> int:
    return graph.apply(Op.MAX, graph.apply(Op.SUB, a, b), graph.constant(0.0))


def _ceiling(graph: Assembler, a: int) -> int:
    return graph.apply(Op.NEG, graph.apply(Op.FLOOR, graph.apply(Op.NEG, a)))


def _log10(graph: Assembler, a: int) -> int:
    return graph.apply(Op.DIV, graph.apply(Op.LOG, a), graph.constant(math.log(10.0)))


def _quotient(graph: Assembler, a: int, b: int) -> int:
    """a ÷ b, rounded towards zero."""
    ratio = graph.apply(Op.DIV, a, b)
    whole = graph.apply(Op.FLOOR, graph.apply(Op.ABS, ratio))
    return graph.apply(Op.MUL, graph.apply(Op.SIGN, ratio), whole)


def _remainder(graph: Assembler, a: int, b: int) -> int:
    """C's fmod, which rounds the exact a ÷ b towards zero."""
    apply, divisor = graph.apply, graph.value(b)
    if divisor is not None and (divisor.is_integer() or math.isinf(divisor)):
        return (
            a if math.isinf(divisor) else apply(Op.SUB, a, apply(Op.MUL, b, _quotient(graph, a, b)))
        )
    # 1 ÷ 0.1 comes out as 10, though 0.1 is stored as a little more and fits only 9 times. The two
    # halves of the divisor's digits give exact products, which show such an excess.
    size, step = apply(Op.ABS, a), apply(Op.ABS, b)
    times = apply(Op.FLOOR, apply(Op.DIV, size, step))
    head, tail = (apply(Op.MUL, times, half) for half in _halves(graph, step, divisor))
    times = apply(Op.SUB, times, apply(Op.LT, apply(Op.SUB, size, head), tail))
    return apply(Op.SUB, a, apply(Op.MUL, apply(Op.SIGN, a), apply(Op.MUL, times, step)))


def _halves(graph: Assembler, node: int, value: float | None) -> tuple[int, int]:
    """The first binary digits of a positive node, and the rest."""
    if value is None:
        scaled = graph.apply(Op.FLOOR, graph.times(2.0**_HALF_DIGITS, node))
        head = graph.times(2.0**-_HALF_DIGITS, scaled)
    else:
        fraction, exponent = math.frexp(abs(value))
        digits = math.floor(math.ldexp(fraction, _HALF_DIGITS))
        head = graph.constant(math.ldexp(digits, exponent - _HALF_DIGITS))
    return head, graph.apply(Op.SUB, node, head)


def _signed_power(graph: Assembler, a: int, b: int) -> int:
    """sign(a)·|a|^b."""
    exponent = graph.value(b)
    if exponent == 1.0:
        return a
    if exponent is None or not 1.0 < exponent < math.inf:
        size = graph.apply(Op.POW, graph.apply(Op.ABS, a), b)
        return graph.apply(Op.MUL, graph.apply(Op.SIGN, a), size)
    # As a difference of two convex functions it has no jump, and tight ranges and estimators.
    zero = graph.constant(0.0)
    parts = (graph.apply(Op.MAX, side, zero) for side in (a, graph.apply(Op.NEG, a)))
    return graph.apply(Op.SUB, *(graph.apply(Op.POW, part, b) for part in parts))


def piecewise_linear(numbers: Sequence[float], graph: Assembler, a: int) -> int:
    """The function with these alternating slopes and breakpoints that is 0 at 0."""
    slopes, breakpoints = numbers[::2], numbers[1::2]
    hinges, at_zero = [(a, slopes[0])], 0.0
    for (before, after), breakpoint in zip(itertools.pairwise(slopes), breakpoints, strict=True):
        hinges.append((_excess(graph, a, graph.constant(breakpoint)), after - before))
        at_zero += (after - before) * max(-breakpoint, 0.0)
    return graph.plus_linear(graph.constant(-at_zero), hinges)


_UNARY = {
    13: Op.FLOOR, 15: Op.ABS, 16: Op.NEG, 37: Op.TANH, 38: Op.TAN, 39: Op.SQRT, 40: Op.SINH,
    41: Op.SIN, 43: Op.LOG, 44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ATANH, 49: Op.ATAN,
    50: Op.ASINH, 51: Op.ASIN, 52: Op.ACOSH, 53: Op.ACOS, 77: Op.SQUARE,
    79: Op.LOGISTIC,
}  # fmt: skip
_BINARY = {
    0: Op.ADD, 1: Op.SUB, 2: Op.MUL, 3: Op.DIV, 5: Op.POW, 22: Op.LT, 23: Op.LE, 24: Op.EQ,
    48: Op.ATAN2, 76: Op.POW, 78: Op.POW,
}  # fmt: skip

#: For each opcode, the number of operands and how to build it.
OPERATORS: dict[int, tuple[int, Builder]] = {
    **{opcode: (1, _direct(op)) for opcode, op in _UNARY.items()},
    **{opcode: (2, _direct(op)) for opcode, op in _BINARY.items()},
    4: (2, _remainder),
    6: (2, _excess),  # less
    11: (COUNTED, _balanced(Op.MIN)),
    12: (COUNTED, _balanced(Op.MAX)),
    14: (1, _ceiling),
    20: (2, _any),
    21: (2, _all),
    28: (2, _swapped(Op.LE)),
    29: (2, _swapped(Op.LT)),
    30: (2, _negated(_direct(Op.EQ))),
    34: (1, _not),
    35: (3, _direct(Op.SELECT)),
    42: (1, _log10),
    54: (COUNTED, lambda graph, *operands: graph.total(operands)),
    55: (2, _quotient),
    59: (COUNTED, _count),
    60: (COUNTED, _number_of),
    62: (2, _direct(Op.LE)),  # atleast
    63: (2, _swapped(Op.LE)),  # atmost
    66: (2, _direct(Op.EQ)),  # exactly
    67: (2, _swapped(Op.LT)),  # not atleast
    68: (2, _direct(Op.LT)),  # not atmost
    69: (2, _negated(_direct(Op.EQ))),  # not exactly
    70: (COUNTED, _all),
    71: (COUNTED, _any),
    72: (3, _direct(Op.SELECT)),  # implies, else
    73: (2, lambda graph, a, b: graph.apply(Op.EQ, _not(graph, a), _not(graph, b))),  # iff
    80: (2, _signed_power),
}

UNSUPPORTED = {
    56: "precision",
    57: "round",
    58: "trunc",
    61: "numberof on strings",
    65: "if on strings",
    74: "alldiff",
    75: "not alldiff",
}
