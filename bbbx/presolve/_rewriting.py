"""Replace some nodes of an expression, and write expressions back to a tape."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from bbbx.interval._expressions import CONSTANT, LEAF, Expressions
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.tape._program import Program
from bbbx.tape._rewriting import prune, substitute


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
    tops: list[int],
    size: int,
    inputs: Mapping[int, int],
    definitions: Mapping[int, int] | None = None,
) -> Program:
    """The program of `size` inputs that gives some nodes.

    `inputs` says which nodes the inputs are. A leaf in `definitions` is that node instead.
    """
    code = np.array(graph.code, np.int64)
    is_step = (np.array(graph.kind) != CONSTANT) & (code[:, 0] != LEAF)
    places = size + np.argsort(np.argsort(is_step, kind="stable"))  # the constants come first
    code = np.column_stack([code[is_step, 0], places[code[is_step, 1:]]])
    registers = np.zeros(size + len(places))
    registers[places[~is_step]] = np.array(graph.low)[~is_step]
    whole = Program(size, code, len(registers) - len(code), registers, places[tops], 0)
    image = {**inputs, **{leaf: places[node] for leaf, node in (definitions or {}).items()}}
    program = substitute(whole, places[list(image)], np.array(list(image.values())))
    return prune(program, program.outputs)
