"""The tape as the lifter reads it: sums that are opened into their terms, and other operations."""

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.interval._expressions import LEAF, Expressions
from bbbx.interval._perturbation import PerturbedTape
from bbbx.interval._sums import Sum
from bbbx.operators._operator import Op
from bbbx.tape._program import Program

#: x + c stays closed if c is this many times the result, or if a factor makes c this large.
_CANCELLED, _BIG_M = 1e3, 1e5
_LINEAR = frozenset({Op.ADD, Op.SUB, Op.NEG, Op.MUL, Op.DIV})


class Graph:
    def __init__(self, expressions: Expressions) -> None:
        self.expressions = expressions
        self.closed = _centres(expressions)
        self._sums: dict[int, Sum | None] = {}
        self.operands_first = self._order()

    def as_sum(self, node: int) -> Sum | None:
        if node not in self._sums:
            graph = self.expressions
            total = graph.sum_of(node, self.closed) if graph.parts(node) else None
            self._sums[node] = None if total is None or node in total.terms else total
        return self._sums[node]

    def operands(self, node: int) -> list[int]:
        """The terms of a sum, or the operands of any other node."""
        graph = self.expressions
        if not graph.kind[node] or graph.code[node][0] == LEAF:
            return []
        total = self.as_sum(node)
        return graph.code[node][1:] if total is None else list(total.terms)

    def _order(self) -> list[int]:
        done: dict[int, None] = {}
        stack = list(self.expressions.outputs)
        while stack:
            if waiting := [node for node in self.operands(stack[-1]) if node not in done]:
                stack += reversed(waiting)
            else:
                done[stack.pop()] = None
        return list(done)


def _centres(graph: Expressions) -> frozenset[int]:
    """The sums with a constant that would lose digits if opened, as in t − 1e9 or M·(1 − y)."""
    weights: dict[int, float] = {}  # the largest factor by which a sum takes each node
    found = set()
    for node in reversed(range(len(graph.code))):
        op, a, b, _ = graph.code[node]
        if op not in _LINEAR or not graph.kind[node]:
            continue
        weight = weights.pop(node, 1.0)
        if op in (Op.ADD, Op.SUB) and not (graph.kind[a] and graph.kind[b]):
            size = abs(graph.low[b if graph.kind[a] else a])
            low, high = graph.low[node], graph.high[node]
            if size > _CANCELLED * max(-low, high) or (weight * size > _BIG_M and low <= 0 <= high):
                found.add(node)
        for part, factor in graph.parts(node):
            weights[part] = max(weights.get(part, 1.0), weight * abs(factor))
    return frozenset(found)


def graph_for(
    program: Program, perturbed: PerturbedTape, lower: Floats, upper: Floats
) -> tuple[Graph, list[int]]:
    """The graph to lift, and the register of the perturbed tape for each of its first nodes.

    If a rounding may decide a jump, it is the perturbed tape, with an input for each factor 1 ± δ.
    """
    graph = Graph(Expressions(program, lower, upper))
    doubtful = np.flatnonzero(np.isin(perturbed.image, perturbed.program.first + perturbed.jumps))
    used, kind = set(graph.operands_first), graph.expressions.kind
    if all(kind[jump] and jump not in used for jump in doubtful.tolist()):
        return graph, perturbed.image.tolist()
    tape = perturbed.program
    uses = np.flatnonzero(tape.code[:, 2] == tape.first - 1)
    registers = np.insert(np.arange(len(tape.registers)), tape.inputs, [tape.first - 1] * len(uses))
    moved = np.arange(len(tape.registers))
    moved[tape.inputs :] += len(uses)
    code = np.column_stack([tape.code[:, 0], moved[tape.code[:, 1:]]])
    code[uses, 2] = tape.inputs + np.arange(len(uses))
    inputs, first = tape.inputs + len(uses), tape.first + len(uses)
    wider = Program(inputs, code, first, tape.registers[registers], moved[tape.outputs], 0)
    errors = np.full(len(uses), perturbed.error)
    box = np.append(lower, 1.0 - errors), np.append(upper, 1.0 + errors)
    return Graph(Expressions(wider, *box)), registers.tolist()
