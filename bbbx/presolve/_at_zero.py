"""Terms that are defined apart at 0, as x·log x is by `where(x > 0, x*log(x), 0)` or `xlogy`.

At that bound autodiff gives the slope of the wrong branch, and no rule of curvature sees through
the choice. With x + ε in place of x there is no choice left. In floating point that changes the
term only for x within 10¹⁶·ε of 0, and it is done only if the value at 0 stays as it was.
"""

import numpy as np

from bbbx.base._tolerances import AT_ZERO_CHANGE, AT_ZERO_EPSILON
from bbbx.interval._expressions import LEAF, VARYING, Expressions
from bbbx.model._model import Model
from bbbx.operators._catalogue import COMPARISONS
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._lift_kinks import substitute, with_functions


def off_edges(model: Model, deadline: float) -> Model:
    """The model with each such term moved off its edge."""
    program = model.evaluator.value_program
    edges = set() if program.callback else _compared_with_zero(model)
    if not edges:
        return model
    graph = Expressions(program, model.lower, model.upper)
    outputs = [_moved_sum(graph, output, edges) for output in graph.outputs]
    if outputs == graph.outputs:
        return model
    graph.outputs = outputs
    return with_functions(model, substitute(graph, {}), deadline)


def _compared_with_zero(model: Model) -> set[int]:
    """The variables that are compared with their lower bound of 0."""
    program = model.evaluator.value_program
    pairs = program.code[np.isin(program.code[:, 0], COMPARISONS), 1:3]
    variable, other = pairs.min(axis=1), pairs.max(axis=1)
    is_zero = (other >= program.inputs) & (other < program.first) & (program.registers[other] == 0)
    found = variable[is_zero & (variable < program.inputs)]
    return set(found[model.lower[found] == 0].tolist())


def _moved_sum(graph: Expressions, node: int, edges: set[int]) -> int:
    """A sum with its terms moved. Its shape is kept, since multiplying it out would round."""
    image = {
        term: moved
        for term, coefficient in graph.sum_of(node).terms.items()
        if (moved := _moved_term(graph, term, coefficient, edges)) != term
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


def _moved_term(graph: Expressions, term: int, coefficient: float, edges: set[int]) -> int:
    nodes = sorted(graph.beneath(term))
    variables = edges.intersection(nodes)
    if len(variables) != 1 or not any(graph.code[node][0] == Op.SELECT for node in nodes):
        return term
    (variable,) = variables
    epsilon = AT_ZERO_EPSILON * min(1.0, graph.high[variable]) / max(1.0, abs(coefficient))
    ends = [_with(graph, nodes, variable, graph.constant(at)) for at in (0.0, epsilon)]
    jump = graph.apply(Op.SUB, *ends)
    size = max(-graph.low[jump], graph.high[jump]) / AT_ZERO_CHANGE
    negligible = abs(coefficient) * size <= 1.0 and size <= graph.high[term] - graph.low[term]
    if graph.flags[jump] & MAYBE_NAN or not negligible:
        return term
    return _with(graph, nodes, variable, graph.apply(Op.ADD, variable, graph.constant(epsilon)))


def _with(graph: Expressions, nodes: list[int], variable: int, replacement: int) -> int:
    """The last of the nodes with a variable replaced, and without the choices that this decides."""
    image = {variable: replacement}
    for node in nodes:
        op, *operands = graph.code[node]
        if op != LEAF and any(operand in image for operand in operands):
            a, b, c = (image.get(operand, operand) for operand in operands)
            if op == Op.SELECT and graph.low[a] == graph.high[a] and not graph.flags[a] & MAYBE_NAN:
                image[node] = b if graph.low[a] else c
            else:
                image[node] = graph.apply(op, a, b, c)
    return image[nodes[-1]]
