"""Bound propagation (FBBT) through the rows and the terms of a lifted problem."""

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.compiled._decorators import kernel, routine
from bbbx.interval._constraint_graph import (
    ConstraintGraph,
    next_row,
    restrict,
    revise_linear,
    wake,
    wake_rows_of,
)
from bbbx.operators._dispatch import binds_operands, enclose_operation, operands
from bbbx.operators._operator import Op
from bbbx.operators._outward import INF, Interval, meet
from bbbx.relaxation._lifted import LINEAR, LiftedConstraints

#: One call may do this many times the work of visiting every constraint, and this much more.
_PASSES, _SPARE_WORK = 4, 1000
_TERM_WORK = 12


@routine
def _keep(graph: ConstraintGraph, j: int, allowed: Interval, lower: Floats, upper: Floats) -> bool:
    if allowed[0] <= lower[j] and upper[j] <= allowed[1]:
        return True
    return restrict(graph, j, allowed[0], allowed[1], lower, upper)


@routine
def _revise_select(graph: ConstraintGraph, term: Ints, lower: Floats, upper: Floats) -> bool:
    z, condition = term[1], term[2]
    for value in (0.0, 1.0):
        branch = term[3] if value else term[4]
        shared = meet((lower[z], upper[z]), (lower[branch], upper[branch]))
        if shared[0] > shared[1]:
            if not _keep(graph, condition, (1.0 - value, 1.0 - value), lower, upper):
                return False
        elif lower[condition] == upper[condition] == value:
            return _keep(graph, branch, shared, lower, upper)
    return True


@routine
def _revise_term(graph: ConstraintGraph, term: Ints, lower: Floats, upper: Floats) -> bool:
    op, k, i, j = term[0], term[1], term[2], term[3]
    a, b, c = (lower[i], upper[i]), (lower[j], upper[j]), (lower[term[4]], upper[term[4]])
    found, _ = enclose_operation(op, (a, 0), (b, 0), (c, 0))
    if not _keep(graph, k, found, lower, upper):
        return False
    z = lower[k], upper[k]
    if op == Op.SELECT:
        return _revise_select(graph, term, lower, upper)
    if op == Op.MUL and z[0] == z[1] == 0.0:  # a complementarity
        if a[0] > 0.0 or a[1] < 0.0:
            return _keep(graph, j, z, lower, upper)
        return not (b[0] > 0.0 or b[1] < 0.0) or _keep(graph, i, z, lower, upper)
    is_plain = op == Op.MUL or op == Op.SQUARE
    if (is_plain and z[0] <= found[0] and found[1] <= z[1]) or not binds_operands(
        op, z, a, b, (0, 0)
    ):
        return True
    a, b = operands(op, z, a, b)
    return _keep(graph, i, a, lower, upper) and _keep(graph, j, b, lower, upper)


@kernel
def tighten(
    lifted: LiftedConstraints,
    lower: Floats,
    upper: Floats,
    cutoff: float,
    changed: Ints,
    everything: bool,
) -> tuple[float, int]:
    """Narrow a box in place. Return a bound of the objective, or inf, and the work done."""
    graph, holds, work = lifted.graph, True, 0
    for row in range(1, len(graph.waiting) if everything else 0):
        wake(graph, row)
    for j in changed:
        holds &= restrict(graph, j, lower[j], upper[j], lower, upper)
        wake_rows_of(graph, j)
    room = cutoff - lifted.offset + COEFFICIENT_ERROR * (abs(cutoff) + abs(lifted.offset))
    allowed = (-INF, room / lifted.weight) if lifted.weight > 0.0 else (room / lifted.weight, INF)
    holds &= _keep(graph, lifted.column, allowed, lower, upper)
    budget = _PASSES * (len(graph.row_variables) + _TERM_WORK * len(graph.waiting)) + _SPARE_WORK
    while graph.length > 0:  # the queue is always left empty
        row = next_row(graph)
        if holds and work < budget * (8 if everything else 1):
            if lifted.code[row, 0] == LINEAR:
                work += 4 + graph.row_starts[row + 1] - graph.row_starts[row]
                holds = revise_linear(graph, row, lower, upper)
            else:
                work += _TERM_WORK
                holds = _revise_term(graph, lifted.code[row], lower, upper)
    least = lifted.weight * (lower[lifted.column] if lifted.weight > 0.0 else upper[lifted.column])
    error = COEFFICIENT_ERROR * (abs(least) + abs(lifted.offset))
    return least + lifted.offset - error if holds else INF, work
