"""Replace some nodes of an expression, and write expressions back to a tape."""

from collections.abc import Callable, Iterable, Mapping

from bbbx.interval._expressions import LEAF, Expressions
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.tape._assembler import Assembler


def rebuilt(
    graph: Expressions,
    nodes: Iterable[int],
    image: Mapping[int, int],
    apply: Callable[[int, int, int, int], int],
) -> dict[int, int]:
    """What the nodes, in rising order, become with `image` put in. A choice it decides is dropped.

    `apply` makes a new node from an operation and its operands.
    """
    image = dict(image)
    for node in nodes:
        op, *operands = graph.code[node]
        if node not in image and op != LEAF and any(operand in image for operand in operands):
            a, b, c = (image.get(operand, operand) for operand in operands)
            if op == Op.SELECT and is_known(graph, a):
                image[node] = b if graph.low[a] else c
            else:
                image[node] = apply(op, a, b, c)
    return image


def is_known(graph: Expressions, node: int) -> bool:
    """Whether a node has one value throughout the box."""
    return graph.low[node] == graph.high[node] and not graph.flags[node] & MAYBE_NAN


def write(
    graph: Expressions,
    tape: Assembler,
    tops: list[int],
    inputs: Mapping[int, int],
    definitions: Mapping[int, int] | None = None,
) -> list[int]:
    """Write what some nodes need on a tape, and return the tape's nodes for them.

    `inputs` gives those that the tape has already. A leaf in `definitions` is that node.
    """
    definitions = definitions or {}
    image = {node: place for node, place in inputs.items() if node not in definitions}
    needed, stack = set(), list(tops)
    while stack:
        node = stack.pop()
        if node not in needed and node not in image:
            needed.add(node)
            if graph.kind[node]:
                stack += [definitions[node]] if node in definitions else graph.code[node][1:]
    for node in sorted(needed):
        op, *operands = graph.code[node]
        if node in definitions:
            image[node] = image[definitions[node]]
        elif graph.kind[node]:
            image[node] = tape.apply(op, *(image[operand] for operand in operands))
        else:
            image[node] = tape.constant(graph.low[node])
    return [image[node] for node in tops]
