"""Rows and variables linked both ways, the queue of rows to revise, and a linear row's rule."""

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import ULP
from bbbx.compiled._decorators import record, routine
from bbbx.operators._outward import INF

#: A continuous variable wakes its rows when it loses this share of its range.
_WAKING_SHARE = 0.1


@record
class ConstraintGraph:
    """Row 0 belongs to the objective. It can be woken, but is never in the queue."""

    integer: Mask
    row_lower: Floats
    row_upper: Floats
    row_starts: Ints
    row_variables: Ints
    coefficients: Floats  # beside `row_variables`, for linear rows
    column_starts: Ints
    column_rows: Ints
    #: A derived bound beyond this is left out.
    largest: float
    #: How many roundings of each term a linear row allows for, beyond those of its sum.
    roundings: float
    queue: Ints  # a ring
    waiting: Mask
    head: int = 0
    length: int = 0


def link(
    integer: Mask,
    bounds: tuple[Floats, Floats],
    lengths: Ints,
    variables: Ints,
    coefficients: Floats,
    largest: float,
    roundings: float,
) -> ConstraintGraph:
    """The graph of rows with these bounds and lengths, whose entries are listed end to end."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return ConstraintGraph(
        integer=np.array(integer),
        row_lower=bounds[0],
        row_upper=bounds[1],
        row_starts=_starts(lengths),
        row_variables=variables,
        coefficients=coefficients,
        column_starts=_starts(np.bincount(variables, minlength=len(integer))),
        column_rows=rows[np.argsort(variables, kind="stable")],
        largest=largest,
        roundings=roundings,
        queue=np.zeros(len(lengths), np.int64),
        waiting=np.zeros(len(lengths), np.bool_),
    )


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


@routine
def next_row(graph: ConstraintGraph) -> int:
    """Take a row from the queue. The objective's comes only when that is empty."""
    row = 0
    if graph.length > 0:
        row = graph.queue[graph.head]
        graph.head = graph.head + 1 if graph.head + 1 < len(graph.queue) else 0
        graph.length -= 1
    graph.waiting[row] = False
    return row


@routine
def wake(graph: ConstraintGraph, row: int) -> None:
    if not graph.waiting[row]:
        graph.waiting[row] = True
        if row > 0:
            place = graph.head + graph.length
            graph.queue[place if place < len(graph.queue) else place - len(graph.queue)] = row
            graph.length += 1


@routine
def wake_rows_of(graph: ConstraintGraph, j: int) -> None:
    for entry in range(graph.column_starts[j], graph.column_starts[j + 1]):
        wake(graph, graph.column_rows[entry])


@routine
def restrict(
    graph: ConstraintGraph, j: int, least: float, most: float, lower: Floats, upper: Floats
) -> bool:
    """Keep variable j within [least, most]. False if nothing is left."""
    low, high = lower[j], upper[j]
    if graph.integer[j]:
        least, most = np.ceil(least) + 0.0, np.floor(most) + 0.0
    if least > high or most < low or least > most:
        return False
    if least > low and abs(least) < graph.largest:
        lower[j] = least
    if most < high and abs(most) < graph.largest:
        upper[j] = most
    gain = (lower[j] - low if lower[j] > low else 0.0) + (
        high - upper[j] if upper[j] < high else 0.0
    )
    width = high - low if high - low < INF else abs(low if low > -INF else high)
    if gain > 0.0 and (graph.integer[j] or gain >= _WAKING_SHARE * width + 1e-9):
        wake_rows_of(graph, j)
    return True


@routine
def _revise_side(
    graph: ConstraintGraph, row: int, sign: float, lower: Floats, upper: Floats
) -> bool:
    """Use sign·(a·x) ≤ limit: each term has the room that the least of the others leaves."""
    limit = graph.row_upper[row] if sign > 0.0 else -graph.row_lower[row]
    start, end = graph.row_starts[row], graph.row_starts[row + 1]
    variables, coefficients = graph.row_variables, graph.coefficients
    room, size, widest, unbounded = limit, abs(limit), 0.0, 0
    for entry in range(start, end):
        a, j = sign * coefficients[entry], variables[entry]
        term, swing = a * (lower[j] if a > 0.0 else upper[j]), abs(a) * (upper[j] - lower[j])
        widest = swing if swing > widest else widest
        if term == -INF:
            unbounded += 1
        else:
            room -= term
            size += abs(term)
    room += (end - start + graph.roundings) * ULP * size
    if unbounded == 0 and room < 0.0:
        return False
    if unbounded > 1 or not room < widest:
        return True
    for entry in range(start, end):
        a, j = sign * coefficients[entry], variables[entry]
        term = a * (lower[j] if a > 0.0 else upper[j])
        if term == -INF or (unbounded == 0 and room < abs(a) * (upper[j] - lower[j])):
            bound = (room if unbounded else room + term) / a
            least, most = (-INF, bound) if a > 0.0 else (bound, INF)
            if not restrict(graph, j, least, most, lower, upper):
                return False
    return True


@routine
def revise_linear(graph: ConstraintGraph, row: int, lower: Floats, upper: Floats) -> bool:
    """Narrow the variables of a linear row. False if it cannot hold."""
    holds = True
    for sign, limit in ((1.0, graph.row_upper[row]), (-1.0, -graph.row_lower[row])):
        holds &= limit == INF or _revise_side(graph, row, sign, lower, upper)
    return holds
