"""Terms that are defined apart at 0, as q·log q is by `where(q > 0, q*log(q), 0)` or `xlogy`.

q is affine, and its least value over the box is 0. There autodiff gives the slope of the wrong
branch, and no rule of curvature sees through the choice. With q + ε in place of q there is no
choice left. In floating point that changes the term only for q within 10¹⁶·ε of 0, and it is done
only if the value at 0 stays as it was.
"""

import math
import operator
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from bbbx.base._tolerances import AT_ZERO_CHANGE, AT_ZERO_EPSILON
from bbbx.interval._expressions import VARYING, Expressions
from bbbx.interval._sums import ratio
from bbbx.model._model import Model
from bbbx.operators._catalogue import COMPARISONS, JUMPS
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._new_functions import rebuilt, with_functions, write
from bbbx.presolve._presolved import Context, PresolvedModel

_MOST_EDGES = 4  # that are tried in one term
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


class _Edge(NamedTuple):
    """A corner of the box, where alone the two sides of some affine comparisons meet."""

    #: An affine node that is 0 in the corner, and positive elsewhere in the box.
    distance: int
    corner: dict[int, float]
    #: The nodes that are multiples of the distance, with their factors.
    multiples: dict[int, float]
    #: The comparisons whose left side less the right is a multiple of it, with their factors.
    comparisons: dict[int, float]


def move_off_edges(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """A model with curves is left alone until those have become variables."""
    if context.instance.has_curves:
        return presolved
    return presolved.rewritten(off_edges(presolved.model, context.deadline))


def off_edges(model: Model, deadline: float) -> Model:
    """The model with each such term moved off its edge."""
    program = model.evaluator.value_program
    if program.callback or Op.SELECT not in program.code[:, 0]:
        return model
    graph = Expressions(program, model.lower, model.upper)
    if not any(_edges_of(graph, sorted(graph.beneath(*graph.outputs)))):
        return model
    outputs = [_moved_sum(graph, output) for output in graph.outputs]
    if outputs == graph.outputs:
        return model
    inputs = {j: j for j in range(model.size)}
    return with_functions(model, write(graph, outputs, model.size, inputs), deadline)


def _moved_sum(graph: Expressions, node: int) -> int:
    """A sum with its terms moved. Its shape is kept, since multiplying it out would round."""
    image = {
        term: moved
        for term, coefficient in graph.sum_of(node).terms.items()
        if (moved := _moved_term(graph, term, coefficient)) != term
    }
    links, stack = set(), [node] if image else []
    while stack:
        top = stack.pop()
        if top not in links and top not in image and graph.kind[top] == VARYING:
            parts = [part for part, _ in graph.parts(top)]
            if parts and set(parts) <= set(graph.code[top][1:]):
                links.add(top)
                stack += parts
    for link in sorted(links):
        op, *operands = graph.code[link]
        parts = [part for part, _ in graph.parts(link) if part in image]
        if parts:
            image[link] = graph.apply(op, *(image[r] if r in parts else r for r in operands))
    return image.get(node, node)


def _moved_term(graph: Expressions, term: int, coefficient: float) -> int:
    nodes = sorted(graph.beneath(term))
    if not any(graph.code[node][0] == Op.SELECT for node in nodes):
        return term
    for edge in islice(_edges_of(graph, nodes), _MOST_EDGES):
        epsilon = AT_ZERO_EPSILON * min(1.0, graph.high[edge.distance]) / max(1.0, abs(coefficient))
        corner = {j: graph.constant(value) for j, value in edge.corner.items()}
        ends = [
            _with(graph, nodes, corner | _images(graph, edge, graph.constant(distance)))
            for distance in (0.0, epsilon)
        ]
        jump = graph.apply(Op.SUB, *ends)
        size = max(-graph.low[jump], graph.high[jump]) / AT_ZERO_CHANGE
        negligible = abs(coefficient) * size <= 1.0 and size <= graph.high[term] - graph.low[term]
        if graph.flags[jump] & MAYBE_NAN or not negligible:
            continue
        distance = graph.apply(Op.ADD, edge.distance, graph.constant(epsilon))
        moved = _with(graph, nodes, _images(graph, edge, distance))
        # A multiple of the distance rounds in its own way, which could decide a step of a jump.
        is_exact = edge.multiples.keys() <= {edge.distance}
        if is_exact or not any(graph.code[node][0] in JUMPS for node in graph.beneath(moved)):
            return moved
    return term


def _images(graph: Expressions, edge: _Edge, distance: int) -> dict[int, int]:
    """What the edge's multiples and comparisons become at a distance that is 0, or never 0."""
    images = {
        node: distance if factor == 1.0 else graph.apply(Op.MUL, graph.constant(factor), distance)
        for node, factor in edge.multiples.items()
    }
    for node, factor in edge.comparisons.items():
        difference = graph.constant(factor if graph.high[distance] else 0.0)
        images[node] = graph.apply(graph.code[node][0], difference, graph.constant(0.0))
    return images


def _with(graph: Expressions, nodes: list[int], image: dict[int, int]) -> int:
    """The last of the nodes with some replaced, and without the choices that this decides."""
    return rebuilt(graph, nodes, image, graph.apply)[nodes[-1]]


def _edges_of(graph: Expressions, nodes: list[int]) -> Iterator[_Edge]:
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
) -> _Edge | None:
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
    return _Edge(distance, corner, multiples, comparisons) if comparisons else None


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
