"""Bound propagation, or feasibility-based bound tightening (FBBT).

Each row narrows its variables' ranges, which wakes their other rows.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import FEASIBILITY, LARGEST_BOUND, ULP
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._backward import NARROWED, narrow, sweep_backward
from bbbx.interval._blur import blur_model
from bbbx.interval._forward import sweep_forward
from bbbx.model._model import Model
from bbbx.operators._dispatch import apply
from bbbx.operators._outward import INF, below
from bbbx.tape._slices import slice_functions

#: A continuous variable wakes its rows when it loses this share of its range.
_WAKING_SHARE = 0.1
#: One call may do this many times the work of visiting every row, and this much more.
_PASSES, _SPARE_WORK = 8, 2000


@record
class _Network:
    """Rows and variables, linked both ways. Row 0 is the objective; linear rows come last."""

    integer: Mask
    row_lower: Floats
    row_upper: Floats
    row_starts: Ints
    row_variables: Ints
    coefficients: Floats  # beside `row_variables`, for linear rows
    column_starts: Ints
    column_rows: Ints
    listed: Mask  # for each function, whether it takes part
    code: Ints
    first: int
    outputs: Ints
    step_starts: Ints
    steps: Ints
    jumps: Mask  # the rows of the code that a rounding may decide; empty if there are none
    values: Floats  # the registers, as numbers and as ranges
    low: Floats
    high: Floats
    flags: Ints
    queue: Ints  # a ring of rows, without the objective
    waiting: Mask
    head: int
    length: int
    budget: int


class Propagator:
    """Tightens boxes of one model. Functions of more than `effort` operations are left out."""

    def __init__(
        self, model: Model, effort: float = math.inf, tolerance: float = FEASIBILITY
    ) -> None:
        self._network = _link(model, effort, tolerance)
        self._all = np.arange(model.size)

    def tighten(
        self, lower: Floats, upper: Floats, cutoff: float = math.inf, changed: Ints | None = None
    ) -> float:
        """Narrow a box in place, and return a lower bound of the objective on it.

        Every point stays that is feasible within the tolerance and costs at most `cutoff`. The
        bound is inf if there is none; the box then means nothing. `changed` lists the variables
        whose bounds have moved since the box was last tightened.
        """
        everything = changed is None
        variables = self._all if changed is None else changed
        return _tighten(self._network, lower, upper, float(cutoff), variables, everything)


def _link(model: Model, effort: float, tolerance: float) -> _Network:
    blurred = blur_model(model)
    program = blurred.program
    slices = slice_functions(program, effort)
    present = model.linear_values != 0.0
    linear_rows, linear_columns = (part[present] for part in model.linear_pattern)
    linear_counts = np.bincount(linear_rows, minlength=model.rows - model.nonlinear_rows)
    counts = np.concatenate([np.diff(slices.variable_starts), linear_counts])
    variables = np.concatenate([slices.variables, linear_columns])
    rows = np.repeat(np.arange(model.rows + 1), counts)
    row_lower = np.concatenate([[-INF], model.row_lower])
    row_upper = np.concatenate([[INF], model.row_upper])
    if tolerance:
        row_lower = np.nextafter(row_lower - tolerance, -INF)
        row_upper = np.nextafter(row_upper + tolerance, INF)
    low, high, flags = blurred.ranges()
    jumps = np.zeros(len(program.code) if len(blurred.jumps) else 0, np.bool_)
    jumps[blurred.jumps] = True
    return _Network(
        integer=np.array(model.integer),
        row_lower=row_lower,
        row_upper=row_upper,
        row_starts=_starts(counts),
        row_variables=variables,
        coefficients=np.concatenate(
            [np.zeros(len(slices.variables)), model.linear_values[present]]
        ),
        column_starts=_starts(np.bincount(variables, minlength=model.size)),
        column_rows=rows[np.argsort(variables, kind="stable")],
        listed=slices.listed,
        code=program.code,
        first=program.first,
        outputs=program.outputs,
        step_starts=slices.step_starts,
        steps=slices.steps,
        jumps=jumps,
        values=program.registers.copy(),
        low=low,
        high=high,
        flags=flags,
        queue=np.zeros(model.rows + 1, np.int64),
        waiting=np.zeros(model.rows + 1, np.bool_),
        head=0,
        length=0,
        budget=_PASSES * (len(variables) + len(slices.steps) + model.rows) + _SPARE_WORK,
    )


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


@routine
def _wake(net: _Network, row: int) -> None:
    if not net.waiting[row]:
        net.waiting[row] = True
        if row > 0:
            place = net.head + net.length
            net.queue[place if place < len(net.queue) else place - len(net.queue)] = row
            net.length += 1


@routine
def _wake_rows_of(net: _Network, j: int) -> None:
    for entry in range(net.column_starts[j], net.column_starts[j + 1]):
        _wake(net, net.column_rows[entry])


@routine
def _restrict(
    net: _Network, j: int, least: float, most: float, lower: Floats, upper: Floats
) -> bool:
    """Keep variable j within [least, most]. False if nothing is left."""
    low, high = lower[j], upper[j]
    if net.integer[j]:
        least, most = np.ceil(least) + 0.0, np.floor(most) + 0.0
    if least > high or most < low or least > most:
        return False
    if least > low and abs(least) < LARGEST_BOUND:
        lower[j] = least
    if most < high and abs(most) < LARGEST_BOUND:
        upper[j] = most
    gain = (lower[j] - low if lower[j] > low else 0.0) + (
        high - upper[j] if upper[j] < high else 0.0
    )
    width = high - low if high - low < INF else abs(low if low > -INF else high)
    if gain > 0.0 and (net.integer[j] or gain >= _WAKING_SHARE * width + 1e-9):
        _wake_rows_of(net, j)
    return True


@routine
def _revise_side(net: _Network, row: int, sign: float, lower: Floats, upper: Floats) -> bool:
    """Use sign·(a·x) ≤ limit: each term has the room that the least of the others leaves."""
    limit = net.row_upper[row] if sign > 0.0 else -net.row_lower[row]
    start, end = net.row_starts[row], net.row_starts[row + 1]
    variables, coefficients = net.row_variables, net.coefficients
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
    room += (end - start + 4) * ULP * size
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
            if not _restrict(net, j, least, most, lower, upper):
                return False
    return True


@routine
def _value(net: _Network, row: int, steps: Ints) -> float:
    """A function's value once all its variables are fixed, which also decides its comparisons."""
    code, values = net.code, net.values
    for k in steps:
        a, b, c = values[code[k, 1]], values[code[k, 2]], values[code[k, 3]]
        values[net.first + k] = apply(code[k, 0], a, b, c)
    return values[net.outputs[row]]


@routine
def _is_in_doubt(net: _Network, steps: Ints) -> bool:
    """Whether another way of rounding could change a jump, in a function of fixed variables."""
    if len(net.jumps) == 0:
        return False
    sweep_forward(net.code, net.first, steps, net.low, net.high, net.flags)
    in_doubt = False
    for k in steps:
        in_doubt |= net.jumps[k] and net.low[net.first + k] < net.high[net.first + k]
    return in_doubt


@routine
def _revise_function(net: _Network, row: int, lower: Floats, upper: Floats) -> float:
    """Sweep a function forward and back. Return its least value, or inf if it cannot hold."""
    low, high, flags, output = net.low, net.high, net.flags, net.outputs[row]
    variables = net.row_variables[net.row_starts[row] : net.row_starts[row + 1]]
    steps = net.steps[net.step_starts[row] : net.step_starts[row + 1]]
    allowed, fixed = (net.row_lower[row], net.row_upper[row]), True
    for j in variables:
        low[j], high[j], flags[j] = lower[j], upper[j], 0
        net.values[j] = lower[j] + 0.0
        fixed &= lower[j] == upper[j]
    if fixed and not _is_in_doubt(net, steps):
        value = _value(net, row, steps)
        least, most = below(value, 2 * ULP), -below(-value, 2 * ULP)
        holds = least <= allowed[1] and most >= allowed[0] and (row > 0 or value < INF)
        return least if holds else INF
    sweep_forward(net.code, net.first, steps, low, high, flags)
    if not narrow(output, allowed, low, high, flags):
        return INF
    if flags[output] & NARROWED:
        if not sweep_backward(net.code, len(lower), net.first, steps, low, high, flags):
            return INF
        for j in variables:
            if flags[j] & NARROWED and not _restrict(net, j, low[j], high[j], lower, upper):
                return INF
    return low[output]


@kernel
def _tighten(
    net: _Network, lower: Floats, upper: Floats, cutoff: float, changed: Ints, everything: bool
) -> float:
    bound, work = -INF, 0
    net.row_upper[0] = cutoff
    net.waiting[0] = True
    for row in range(len(net.waiting) if everything else 0):
        _wake(net, row)
    for j in changed:
        if not _restrict(net, j, lower[j], upper[j], lower, upper):
            bound = INF
        _wake_rows_of(net, j)
    # The objective waits until the rows are quiet. The queue is always left empty.
    while net.length > 0 or net.waiting[0]:
        row = 0
        if net.length > 0:
            row = net.queue[net.head]
            net.head = net.head + 1 if net.head + 1 < len(net.queue) else 0
            net.length -= 1
        net.waiting[row] = False
        if bound == INF or work > net.budget * (2 if row == 0 else 1):
            continue
        work += 1 + net.row_starts[row + 1] - net.row_starts[row]
        if row >= len(net.listed):
            for sign, limit in ((1.0, net.row_upper[row]), (-1.0, -net.row_lower[row])):
                if limit < INF and not _revise_side(net, row, sign, lower, upper):
                    bound = INF
        elif net.listed[row]:
            work += net.step_starts[row + 1] - net.step_starts[row]
            least = _revise_function(net, row, lower, upper)
            if least == INF or (row == 0 and least > bound):
                bound = least
    return bound
