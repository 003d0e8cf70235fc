"""Round off the kinks of a model's functions, by an amount that one more variable sets.

With that variable at μ, |a| becomes √(a² + (μ·s)²) and √u becomes √(u + (μ·s)²), where s is the
usual size of the result. A maximum or minimum is written with |a − b|.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.interval._expressions import Expressions
from bbbx.model._model import Evaluator, Model
from bbbx.operators._operator import Op
from bbbx.presolve._new_functions import differentiated
from bbbx.tape._assembler import Assembler
from bbbx.tape._program import execute

_LONGEST_TAPE = 30_000
_SAMPLES, _REACH = 8, 10.0  # for the sizes: points, and how far they go towards an infinite bound
_NEAR_ZERO = 1e-12  # as a share of a root's usual size


def smoothed(model: Model, x: Floats, deadline: float) -> Evaluator | None:
    """The functions of the variables and μ, or None if they have no kink. x is a usual point."""
    program = model.evaluator.value_program
    if program.callback or len(program.code) > _LONGEST_TAPE:
        return None
    graph, samples = Expressions(program, model.lower, model.upper), _samples(model, x)
    extremes = {node: graph.code[extreme] for extreme, node in graph.written_as.items()}
    tape, smoothness, kinks = Assembler(model.size + 1), model.size, 0
    image = [*range(model.size), *map(tape.constant, samples[program.inputs : program.first, 0])]

    def root(square: int, size: float) -> int:
        floor = tape.apply(Op.SQUARE, tape.times(size, smoothness))
        return tape.apply(Op.SQRT, tape.apply(Op.ADD, square, floor))

    for node in range(program.first, len(program.registers)):
        op, a, b, _ = extremes.get(node, graph.code[node])
        is_extreme = op in (Op.MAX, Op.MIN)
        size = _usual(samples[a] - samples[b] if is_extreme else samples[node])
        if not (graph.kind[node] and size and _has_kink(graph, op, a, b, size)):
            op, *operands = graph.code[node]
            image.append(tape.apply(op, *(image[operand] for operand in operands)))
            continue
        kinks += 1
        if is_extreme:
            distance = root(tape.apply(Op.SQUARE, tape.apply(Op.SUB, image[a], image[b])), size)
            total = tape.apply(Op.ADD, image[a], image[b])
            twice = tape.apply(Op.ADD if op == Op.MAX else Op.SUB, total, distance)
            image.append(tape.times(0.5, twice))
        else:
            image.append(root(tape.apply(Op.SQUARE, image[a]) if op == Op.ABS else image[a], size))
    return differentiated(tape.finish(image[k] for k in graph.outputs), deadline) if kinks else None


def _has_kink(graph: Expressions, op: int, a: int, b: int, size: float) -> bool:
    if op == Op.ABS:
        return not graph.sign(a)
    if op == Op.SQRT:
        return 0.0 <= graph.low[a] <= (_NEAR_ZERO * size) ** 2
    is_extreme = op in (Op.MAX, Op.MIN)
    return is_extreme and graph.low[a] < graph.high[b] and graph.low[b] < graph.high[a]


def _samples(model: Model, x: Floats) -> Floats:
    """Each register's values at some random points."""
    program = model.evaluator.value_program
    x, random = x.clip(model.lower, model.upper), np.random.default_rng(0)
    reach, found = _REACH * np.maximum(1.0, np.abs(x)), []
    low, high = np.maximum(model.lower, x - reach), np.minimum(model.upper, x + reach)
    for _ in range(_SAMPLES):
        execute(program, random.uniform(low, high), np.empty(len(program.outputs)))
        found.append(program.registers.copy())
    return np.column_stack(found)


def _usual(values: Floats) -> float:
    sizes = [abs(value) for value in values.tolist() if math.isfinite(value)]
    return sum(sizes) / len(sizes) if sizes else 0.0
