"""Terms that are defined apart at 0, as q·log q is by `where(q > 0, q*log(q), 0)` or `xlogy`.

q is affine, and its least value over the box is 0. There autodiff gives the slope of the wrong
branch, and no rule of curvature sees through the choice. With q + ε in place of q there is no
choice left. In floating point that changes the term only for q within 10¹⁶·ε of 0, and it is done
only if the value at 0 stays as it was.
"""

from itertools import islice

from bbbx.base._tolerances import AT_ZERO_CHANGE, AT_ZERO_EPSILON
from bbbx.interval._expressions import VARYING, Expressions
from bbbx.model._model import Model
from bbbx.operators._catalogue import JUMPS
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._edges import Edge, edges_of
from bbbx.presolve._new_functions import with_functions
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve._rewriting import rebuilt, write

_MOST_EDGES = 4  # that are tried in one term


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
    if not any(edges_of(graph, sorted(graph.beneath(*graph.outputs)))):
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
    for edge in islice(edges_of(graph, nodes), _MOST_EDGES):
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


def _images(graph: Expressions, edge: Edge, distance: int) -> dict[int, int]:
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
