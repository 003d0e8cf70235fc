"""Comparisons of affine functions whose two sides meet only in a corner of the box."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bbbx.interval._expressions import VARYING, Expressions
from bbbx.interval._sums import ratio
from bbbx.operators._catalogue import COMPARISONS
from bbbx.operators._operator import Op

_ARITHMETIC: dict[int, Callable[[float, float], float]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.DIV: operator.truediv,
    Op.NEG: lambda a, _: -a,
}
#: How far the numbers that cancel in the corner may exceed the effect of a variable. Beyond that,
#: rounding makes the two sides equal on a real part of the box.
_LARGEST_OFFSET = 1e4


class Edge(NamedTuple):
    """`distance` is an affine node that is 0 in the corner, and positive elsewhere in the box."""

    distance: int
    corner: dict[int, float]
    #: The nodes that are multiples of the distance, with their factors.
    multiples: dict[int, float]
    #: The comparisons whose left side less the right is a multiple of it, with their factors.
    comparisons: dict[int, float]


def edges_of(graph: Expressions, nodes: list[int]) -> Iterator[Edge]:
    """The edges on which some of these nodes change. They are sorted, and hold their operands."""
    affine: dict[int, None] = {}

    def is_affine(*operands: int) -> bool:
        return all(node in affine or graph.kind[node] != VARYING for node in operands)

    differences = {}
    for node in nodes:
        op, a, b, _ = graph.code[node]
        if node < graph.inputs or (op in _ARITHMETIC and is_affine(a, b) and graph.parts(node)):
            affine[node] = None
        elif op in COMPARISONS and a != b and is_affine(a, b):
            differences[node] = graph.apply(Op.SUB, a, b)
    seen: set[int] = set()
    for node, difference in differences.items():
        for sign in (1.0, -1.0):
            if node not in seen and (edge := _edge(graph, difference, sign, affine, differences)):
                seen.update(edge.comparisons)
                yield edge


def _edge(
    graph: Expressions, top: int, sign: float, affine: dict[int, None], differences: dict[int, int]
) -> Edge | None:
    """The edge of sign·top, if its least value over the box is 0."""
    slopes = {j: sign * slope for j, slope in graph.sum_of(top).terms.items()}
    if not slopes or max(slopes) >= graph.inputs or 0.0 in slopes.values():
        return None
    corner = {j: graph.low[j] if slope > 0.0 else graph.high[j] for j, slope in slopes.items()}
    if not _vanishes(graph, top, _in_corner(graph, sorted(graph.beneath(top)), corner)):
        return None
    values = _in_corner(graph, [*affine, *differences.values()], corner)
    distance = _distance(graph, slopes, corner)

    def factor(node: int) -> float | None:
        is_zero = _vanishes(graph, node, values)
        return ratio(graph.sum_of(node), graph.sum_of(distance)) if is_zero else None

    multiples = {node: r for node in affine if (r := factor(node))}
    comparisons = {node: r for node, difference in differences.items() if (r := factor(difference))}
    return Edge(distance, corner, multiples, comparisons) if comparisons else None


def _in_corner(
    graph: Expressions, nodes: list[int], corner: dict[int, float]
) -> dict[int, tuple[float, float]]:
    """The value that the tape gives each affine node there, and the size of the terms of that."""
    values = {j: (value, abs(value)) for j, value in corner.items()}
    for node in nodes:
        op, *operands, _ = graph.code[node]
        if op in _ARITHMETIC and all(r in values or graph.kind[r] != VARYING for r in operands):
            (a, left), (b, right) = (
                values.get(r, (graph.low[r], abs(graph.low[r]))) for r in operands
            )
            size = left + right if op in (Op.ADD, Op.SUB) else abs(_ARITHMETIC[op](left, right))
            values[node] = _ARITHMETIC[op](a, b), size
    return values


def _vanishes(graph: Expressions, node: int, values: dict[int, tuple[float, float]]) -> bool:
    """Whether an affine node is 0 in the corner, and only there but for a little rounding."""
    value, size = values.get(node, (math.nan, math.nan))
    return value == 0.0 and all(
        size <= _LARGEST_OFFSET * abs(slope) * min(1.0, graph.high[j] - graph.low[j])
        for j, slope in graph.sum_of(node).terms.items()
    )


def _distance(graph: Expressions, slopes: dict[int, float], corner: dict[int, float]) -> int:
    """Σ slope·(x − corner), up to a positive factor, in a form whose range starts at 0."""
    steepest, total = max(map(abs, slopes.values())), None
    for j, slope in slopes.items():
        part, bound = j, graph.constant(corner[j])
        if slope < 0.0 or corner[j]:
            part = graph.apply(Op.SUB, *((j, bound) if slope > 0.0 else (bound, j)))
        if abs(slope) != steepest:
            part = graph.apply(Op.MUL, graph.constant(abs(slope) / steepest), part)
        total = part if total is None else graph.apply(Op.ADD, total, part)
    assert total is not None
    return total
