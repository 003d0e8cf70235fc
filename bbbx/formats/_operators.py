"""The operators of .nl expressions, in terms of the tape's operations."""

import array
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Ints
from bbbx.tape._program import Op


class Graph:
    """A growing scalar graph. A node is a variable, then a row of code; or, below 0, a constant."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self._constants: dict[float, int] = {}
        self._values: list[float] = []
        self._code = array.array("q")  # four words for each row

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = ~len(self._values)
            self._values.append(value)
        return self._constants[value]

    def value(self, node: int) -> float | None:
        """A constant's value, and None for any other node."""
        return self._values[~node] if node < 0 else None

    def apply(self, op: int, a: int, b: int | None = None, c: int | None = None) -> int:
        self._code.fromlist([op, a, a if b is None else b, a if c is None else c])
        return self.inputs + len(self._code) // 4 - 1

    @property
    def operations(self) -> int:
        return len(self._code) // 4

    def total(self, nodes: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self.apply, Op.ADD), nodes)

    def plus_linear(self, node: int, terms: Iterable[tuple[int, float]]) -> int:
        """node + Σ weight·variable."""
        products = [self.apply(Op.MUL, self.constant(w), j) for j, w in terms if w != 0.0]
        return self.total([node, *products])

    def registers(self, nodes: ArrayLike) -> Ints:
        """Where nodes are in the tape's order. Valid once the graph is complete."""
        at = np.array(nodes, dtype=np.int64)
        return np.where(at < 0, self.inputs + ~at, at + len(self._values) * (at >= self.inputs))

    def tape(self) -> tuple[Floats, Ints]:
        """The constants and the code."""
        code = np.array(self._code, np.int64).reshape(-1, 4)
        for operands in code.T[1:]:
            operands[:] = self.registers(operands)
        return np.array(self._values, dtype=np.float64), code


#: (graph, *operands) → node.
Builder = Callable[..., int]

#: The number of operands of an operator that is followed by their count.
COUNTED = 0
PIECEWISE_LINEAR = 64


def _direct(op: Op) -> Builder:
    code = int(op)
    return lambda graph, *operands: graph.apply(code, *operands)


def _balanced(op: Op) -> Builder:
    def build(graph: Graph, *operands: int) -> int:
        nodes = list(operands)
        while len(nodes) > 1:
            pairs = [graph.apply(op, a, b) for a, b in zip(nodes[::2], nodes[1::2], strict=False)]
            nodes = pairs + nodes[2 * len(pairs) :]
        return nodes[0]

    return build


def _not(graph: Graph, a: int) -> int:
    return graph.apply(Op.EQ, a, graph.constant(0.0))


def _negated(build: Builder) -> Builder:
    return lambda graph, *operands: _not(graph, build(graph, *operands))


def _swapped(op: Op) -> Builder:
    return lambda graph, a, b: graph.apply(op, b, a)


def _any(graph: Graph, *operands: int) -> int:
    return _not(graph, _not(graph, graph.total(graph.apply(Op.ABS, a) for a in operands)))


def _all(graph: Graph, *operands: int) -> int:
    return _not(graph, graph.total(_not(graph, a) for a in operands))


def _count(graph: Graph, *operands: int) -> int:
    return graph.total(_not(graph, _not(graph, a)) for a in operands)


def _number_of(graph: Graph, value: int, *operands: int) -> int:
    return graph.total([graph.constant(0.0), *(graph.apply(Op.EQ, value, a) for a in operands)])


def _excess(graph: Graph, a: int, b: int) -> int:
    return graph.apply(Op.MAX, graph.apply(Op.SUB, a, b), graph.constant(0.0))


def _ceiling(graph: Graph, a: int) -> int:
    return graph.apply(Op.NEG, graph.apply(Op.FLOOR, graph.apply(Op.NEG, a)))


def _log10(graph: Graph, a: int) -> int:
    return graph.apply(Op.DIV, graph.apply(Op.LOG, a), graph.constant(math.log(10.0)))


def _quotient(graph: Graph, a: int, b: int) -> int:
    """a ÷ b, rounded towards zero."""
    ratio = graph.apply(Op.DIV, a, b)
    whole = graph.apply(Op.FLOOR, graph.apply(Op.ABS, ratio))
    return graph.apply(Op.MUL, graph.apply(Op.SIGN, ratio), whole)


def _remainder(graph: Graph, a: int, b: int) -> int:
    return graph.apply(Op.SUB, a, graph.apply(Op.MUL, b, _quotient(graph, a, b)))


def piecewise_linear(numbers: Sequence[float], graph: Graph, a: int) -> int:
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
