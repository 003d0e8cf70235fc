"""Sub-expressions that are convex although their terms are not, such as norms and entropies.

Each is kept whole beside its terms, and cut by its own tangent planes. JAX supplies their slopes.
"""

import copy
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.convexity._curvature import Curvature
from bbbx.cuts._blocks import Block, blocks_of
from bbbx.cuts._tangents import BlockTangents, tangents_for
from bbbx.interval._expressions import VARYING
from bbbx.operators._operator import Op
from bbbx.operators._sides import CONCAVE, CONVEX, scaled
from bbbx.presolve._lift_kinks import substitute
from bbbx.relaxation._builder import ONE
from bbbx.relaxation._lifter import Lifter

#: The sides that these operations show by themselves, so that their own tangents suffice.
_EVIDENT = {Op.MUL: 0, Op.DIV: 0, Op.SELECT: 0, Op.SQRT: CONCAVE, Op.LOG: CONCAVE}


def find_subexpressions(
    lifter: Lifter, lower: Floats, upper: Floats, wanted: Ints, deadline: float
) -> BlockTangents | None:
    from bbbx.tracing.evaluators._compiler import evaluator_for
    from bbbx.tracing.to_jax._function import graph_function

    graph, size, found = lifter.graph, len(lower), {}
    rules = Curvature(graph, deadline)
    for node, form in lifter.forms.items() if graph.inputs == size else ():
        op, a, b, _ = graph.code[node]
        is_candidate = op in _EVIDENT and graph.kind[a] == graph.kind[b] == VARYING
        if is_candidate and node in lifter.strict and len(form) == 1 and ONE not in form:
            ((column, factor),) = form.items()
            if column >= size and wanted[column] and not (op == Op.MUL and max(a, b) < size):
                sides = scaled(rules.of_term(node) & ~_EVIDENT[Op(op)], factor) & wanted[column]
                if sides and not rules.affine_pair(node):
                    found[column] = node, factor, 1.0 if sides & CONVEX else -1.0
    if not found:
        return None
    nodes, factors, signs = zip(*found.values(), strict=True)
    graph = copy.copy(graph)
    graph.outputs = [0, *nodes]
    tape = substitute(graph, {})
    function = graph_function(size, tape.registers[size : tape.first], tape.code, tape.outputs)
    evaluator = evaluator_for(function, size, deadline)
    # A function is its column times its factor, so a negative factor turns it over.
    turned = (np.array(signs) * np.sign(factors)).tolist()
    blocks = blocks_of(evaluator, [Block(k + 1, sign) for k, sign in enumerate(turned)])
    if blocks is None:
        return None
    tangents = tangents_for(blocks, lower, upper, np.zeros(size))
    return replace(tangents, column=np.array(list(found)), factor=np.multiply(turned, factors))
