"""Sub-expressions that are convex although their terms are not, such as norms and entropies.

Each is kept whole beside its terms, and cut by its own tangent planes. JAX supplies their slopes.
"""

import copy
import math

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.compiled._decorators import kernel
from bbbx.convexity._curvature import Curvature
from bbbx.interval._expressions import VARYING
from bbbx.operators._operator import Op
from bbbx.operators._sides import CONCAVE, CONVEX, scaled
from bbbx.presolve._lift_kinks import substitute
from bbbx.relaxation._builder import ONE
from bbbx.relaxation._lifted import ConvexSubexpressions
from bbbx.relaxation._lifter import Lifter
from bbbx.relaxation._program import CUT
from bbbx.relaxation._separate import depth_of_open_row
from bbbx.simplex._program import LinearProgram, append, open_row
from bbbx.tape._program import execute

#: The sides that these operations show by themselves, so that their own tangents suffice.
_EVIDENT = {Op.MUL: 0, Op.DIV: 0, Op.SELECT: 0, Op.SQRT: CONCAVE, Op.LOG: CONCAVE}
#: How far the touching point is drawn into the box, if the first gives no tangent.
_INWARD = (0.0, 1e-4)


def find_subexpressions(
    lifter: Lifter, size: int, wanted: Ints, deadline: float
) -> ConvexSubexpressions | None:
    from bbbx.tracing.evaluators._compiler import evaluator_for
    from bbbx.tracing.to_jax._function import graph_function

    graph, found = lifter.graph, {}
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
    if evaluator.value_program.callback or evaluator.jacobian_program.callback:
        return None
    programs = evaluator.value_program, evaluator.jacobian_program
    rows, columns = evaluator.jacobian_pattern
    starts = np.searchsorted(rows, np.arange(len(nodes) + 2))
    arrays = np.array(list(found)), np.array(factors), np.array(signs)
    return ConvexSubexpressions(
        *programs,
        starts,
        np.array(columns),
        *arrays,
        np.zeros(size),
        np.zeros(len(nodes) + 1),
        np.zeros(len(rows)),
    )


@kernel
def separate_subexpressions(subexpressions: ConvexSubexpressions, lp: LinearProgram) -> int:
    """Add the tangent planes that the point violates, and return how many."""
    before, point = lp.rows, subexpressions.point
    for inward in _INWARD:
        for j in range(len(point)):
            low, high = (
                max(lp.lower[j], lp.x[j] - lp.unit[j]),
                min(lp.upper[j], lp.x[j] + lp.unit[j]),
            )
            point[j] = lp.x[j] + inward * (1.0 + 0.1 * (j % 7)) * ((low + high) / 2 - lp.x[j])
        execute(subexpressions.value_program, point, subexpressions.values)
        execute(subexpressions.jacobian_program, point, subexpressions.slopes)
        all_defined = True
        for k, z in enumerate(subexpressions.columns):
            scale = subexpressions.signs[k] / subexpressions.factors[k]
            first, last = subexpressions.starts[k + 1], subexpressions.starts[k + 2]
            least = scale * subexpressions.values[k + 1]
            size = abs(least)
            for e in range(first, last):
                part = scale * subexpressions.slopes[e] * point[subexpressions.variables[e]]
                least, size = least - part, size + abs(part)
            all_defined &= math.isfinite(least)
            least -= COEFFICIENT_ERROR * size
            if math.isfinite(least) and open_row(lp, CUT, last - first + 1, least, np.inf):
                append(lp, z, subexpressions.signs[k])
                for e in range(first, last):
                    append(lp, subexpressions.variables[e], -scale * subexpressions.slopes[e])
                lp.rows += depth_of_open_row(lp) > 1.0
        if all_defined:
            break
    return lp.rows - before
