"""Complementarity: min(a, b) ≤ 0, where a is the distance of a variable from its bound.

Splitting ranges would only creep up on the two axes, and never end where they are unbounded. So a
new Boolean chooses which of a and b is at most 0, in two indicator rows that need no bounds.
"""

import math

from bbbx.base._tolerances import FEASIBILITY
from bbbx.operators._operator import Op
from bbbx.presolve.logic._builder import Function, ModelBuilder


def choose_complements(builder: ModelBuilder) -> bool:
    """Rewrite each such row. Say whether there are any."""
    before = len(builder.functions)
    builder.functions[1:] = [row for each in builder.functions[1:] for row in _rows(builder, each)]
    builder.has_cases |= len(builder.functions) > before
    return len(builder.functions) > before


def _rows(builder: ModelBuilder, function: Function) -> list[Function]:
    graph = builder.graph
    total = graph.sum_of(function.node)
    is_at_most_zero = (function.lower, function.upper) == (-math.inf, total.constant)
    if not is_at_most_zero or total.remainder or len(total.terms) != 1:
        return [function]
    ((term, factor),) = total.terms.items()
    op, a, b, _ = graph.code[term]
    if op != Op.MIN or factor <= 0.0 or not (_is_distance(builder, a) or _is_distance(builder, b)):
        return [function]
    boolean = builder.leaf(0.0, 1.0, integer=True, definition=graph.apply(Op.LE, a, b))
    is_on, zero = graph.apply(Op.LT, graph.constant(0.5), boolean), graph.constant(0.0)
    a, b = (graph.apply(Op.MUL, graph.constant(factor), piece) for piece in (a, b))
    nodes = graph.apply(Op.SELECT, is_on, a, zero), graph.apply(Op.SELECT, is_on, zero, b)
    return [Function(node, -math.inf, 0.0, function.origin) for node in nodes]


def _is_distance(builder: ModelBuilder, node: int) -> bool:
    terms = builder.graph.sum_of(node).terms.keys()
    is_of_one_variable = len(terms) == 1 and terms <= builder.variable_of.keys()
    return is_of_one_variable and builder.graph.low[node] >= -2.0 * FEASIBILITY
