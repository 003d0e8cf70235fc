"""Add to a linear program the rows and the estimators that its solution violates."""

import math

from bbbx.base._arrays import Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.compiled._decorators import kernel, routine
from bbbx.lp._program import LinearProgram, miss_of
from bbbx.operators._dispatch import IS_CURVE, apply, operands
from bbbx.operators._estimator import FACETS
from bbbx.operators._operator import Op
from bbbx.operators._outward import INF, meet
from bbbx.relaxation._lifted import LINEAR, LiftedConstraints
from bbbx.relaxation._program import write_row
from bbbx.relaxation._wanted import OVER, UNDER

#: A row is violated if the point misses it by this share of the most that one unit moves it.
_VIOLATED = 2e-8
#: A curve that is this many times as far from the point as the point is from 0 is too steep there.
_STEEP = 100.0


@routine
def _depth_of_open_row(lp: LinearProgram) -> float:
    """By how many times the least violation that counts the point misses the open row."""
    missed, size, most = miss_of(lp, lp.rows, lp.x)
    return missed / (_VIOLATED * most + COEFFICIENT_ERROR * size + 1e-300)


@routine
def _is_violated(lifted: LiftedConstraints, lp: LinearProgram, row: int) -> bool:
    graph, activity = lifted.graph, 0.0
    for e in range(graph.row_starts[row], graph.row_starts[row + 1]):
        activity += graph.coefficients[e] * lp.x[graph.row_variables[e]]
    return activity < graph.row_lower[row] or activity > graph.row_upper[row]


@routine
def _touching_point(lp: LinearProgram, term: Ints, true: float) -> float:
    """The operand's value or, on a steep curve, halfway to where that has the point's height."""
    z, a, b = lp.x[term[1]], lp.x[term[2]], lp.x[term[3]]
    is_at_end = a == lp.lower[term[2]] == 0.0
    if not IS_CURVE[term[0]] or (abs(true - z) < _STEEP * (1.0 + abs(z)) and not is_at_end):
        return a
    allowed, own = (-INF, z) if true > z else (z, INF), (lp.lower[term[2]], lp.upper[term[2]])
    low, high = meet(own, operands(term[0], allowed, own, (b, b))[0])
    if low > high:
        return a
    level = min(max(a, low), high)
    return level + math.copysign(min(abs(a - level) / 2, max(1.0, abs(level))), a - level)


@kernel
def add_estimators(lifted: LiftedConstraints, lp: LinearProgram) -> tuple[int, int]:
    """Return how many rows were added, and how many of them are tangents."""
    before, tangents, x = lp.rows, 0, lp.x
    for constraint in range(1, len(lifted.code)):
        term = lifted.code[constraint]
        op, recipe = term[0], FACETS * constraint
        if op == LINEAR:
            if _is_violated(lifted, lp, constraint) and write_row(lifted, lp, recipe, 0.0, 0.0):
                lp.rows += _depth_of_open_row(lp) > 1.0
            continue
        true = apply(op, x[term[2]], x[term[3]], x[term[4]])
        if abs(true - x[term[1]]) <= 1e-9 * lp.unit[term[1]] and op != Op.SELECT:
            continue
        at = _touching_point(lp, term, true)
        is_smooth = IS_CURVE[op] or op == Op.MUL
        for facet in range(2 if IS_CURVE[op] else 4 if op == Op.MUL else FACETS):
            if is_smooth and (true > x[term[1]]) == (facet % 2 == 1):
                continue
            is_wanted = lifted.wanted[term[1]] & (OVER if facet % 2 else UNDER)
            if is_wanted and write_row(lifted, lp, recipe + facet, at, x[term[3]]):
                is_deep = _depth_of_open_row(lp) > 1.0
                lp.rows += is_deep
                tangents += is_deep and (IS_CURVE[op] or op == Op.LOGADDEXP or op == Op.DIV)
    return lp.rows - before, tangents
