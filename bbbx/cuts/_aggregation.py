"""MIR cuts from sums of rows, in which real variables far from their bounds cancel.

Row i is read as the equation a·x + s_i = limit, whose slack s_i ≥ 0 is variable n + i. With the
bounds that Booleans imply, these cuts include flow covers and many knapsack covers.
"""

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import EXTREME_ENTRY
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.cuts._mir import (
    INSIDE,
    Ends,
    MirRow,
    SparseVector,
    add,
    add_constant,
    choose,
    clear,
    new_vector,
    write,
)
from bbbx.cuts._probing import Implications, truth
from bbbx.lp._outward import Sums, difference_up
from bbbx.lp._rows import Rows, first_of_each, starts_of

#: The most rows in one sum, and the most entries that it may reach.
_MOST_ROWS, _LONGEST = 6, 500
#: A row joins a sum with a weight within this factor of 1.
_WEIGHT_RANGE = 1e4
#: A row further than this from the point starts no sum.
_NEAR = 0.1
_LEAST_DEPTH = 1e-3
#: An implied bound is not used if its Boolean would get a larger coefficient than this.
_LARGEST_DROP = 1e7
#: The most sums that one round starts, and the most rows looked at for one variable.
_MOST_SUMS, _MOST_CHOICES = 5000, 50


@record
class _System:
    """The rows, scaled by powers of two to about length 1, by row and by column."""

    size: int
    starts: Ints
    column: Ints
    value: Floats
    limit: Floats
    scale: Floats  # the coefficient of each row's slack: a power of two
    column_starts: Ints
    column_row: Ints  # the most wanted row first
    column_value: Floats
    cost: Floats  # how little each row is wanted in a sum


@record
class _Cuts:
    row: Ints
    column: Ints
    value: Floats
    error: Floats
    limit: Floats
    limit_error: Floats
    entries: int = 0
    count: int = 0


def rounding_cuts(rows: Rows, x: Floats, implications: Implications, integer: Mask) -> Rows:
    """Cuts that x violates, from rows that hold at every feasible point."""
    odd = ~((np.abs(rows.value) > 1.0 / EXTREME_ENTRY) & (np.abs(rows.value) < EXTREME_ENTRY))
    rows = rows.take(np.isfinite(rows.limit) & (rows.total(odd) == 0.0))
    rows = rows.take((rows.lengths > 1) & (rows.lengths < _LONGEST))
    slack = np.maximum(rows.limit - rows.total(rows.value * x[rows.column]), 0.0)
    whole = integer[rows.column] & (rows.value == np.rint(rows.value))
    whole_slack = (rows.total(~whole) == 0.0) & (rows.limit == np.rint(rows.limit))
    whole_slack &= rows.floor == np.rint(rows.floor)
    norm = 2.0 ** np.rint(np.log2(rows.total(rows.value**2)) / 2)  # dividing by it is exact
    unit = np.where(whole_slack, 1.0, norm)
    ends = _ends(
        np.concatenate([x, slack / unit]),
        np.column_stack(
            [difference_up(rows.limit, rows.floor) / unit, np.zeros(rows.size)]
        ).ravel(),
        np.concatenate([integer, whole_slack]),
        implications,
    )
    system = _system(rows, len(x), norm, unit, slack / norm)
    seeds = np.argsort(system.cost, kind="stable")[:_MOST_SUMS]
    seeds = seeds[(slack / norm)[seeds] <= _NEAR]

    size, room = len(ends.integer), 10 * len(rows.value) + 1000
    mir = MirRow(ends, new_vector(size), np.zeros(size, np.int64), np.zeros(size))
    row, column = np.zeros((2, room), np.int64)
    found = _Cuts(row, column, *np.zeros((2, room)), *np.zeros((2, 2 * len(seeds))))
    entries, count = _separate(system, mir, seeds, new_vector(size), new_vector(size), found)
    value, error = found.value[:entries], found.error[:entries]
    return Rows.around(
        (row[:entries], column[:entries]),
        (-difference_up(error, value), difference_up(error, -value)),
        Sums(found.limit[:count], found.limit_error[:count]),
        implications.caps,
    )


def _ends(x: Floats, slack_caps: Floats, integer: Mask, implications: Implications) -> Ends:
    """Each end's cap, or the implied bound that is nearest to x, as a function of its Boolean."""
    offset = np.concatenate([implications.caps, slack_caps])
    slope, switch = np.zeros(len(offset)), np.zeros(len(offset), np.int64)
    drop = implications.caps[implications.end] - implications.cap
    usable = np.flatnonzero(~integer[implications.end // 2] & (drop < _LARGEST_DROP))
    fall = drop[usable] * truth(implications.literal[usable], x)
    best = usable[first_of_each(implications.end[usable], -fall)]
    end, literal = implications.end[best], implications.literal[best]
    offset[end] = np.where(literal % 2 == 1, offset[end], implications.cap[best])
    at_one = np.where(literal % 2 == 1, implications.cap[best], implications.caps[end])
    slope[end], switch[end] = difference_up(at_one, offset[end]), literal // 2
    distance = offset + slope * x[switch] - np.column_stack([x, -x]).ravel()
    return Ends(integer, offset, slope, switch, np.maximum(distance, 0.0))


def _system(rows: Rows, size: int, norm: Floats, unit: Floats, distance: Floats) -> _System:
    value = rows.value / norm[rows.row]
    # Rows near the point come first. Ties go to the short ones, and to the equalities.
    cost = distance + 1e-4 * rows.lengths + 1e-3 * (rows.floor < rows.limit)
    order = np.lexsort((cost[rows.row], rows.column))
    return _System(
        size=size,
        starts=starts_of(rows.row, rows.size),
        column=rows.column,
        value=value,
        limit=rows.limit / norm,
        scale=unit / norm,
        column_starts=starts_of(rows.column[order], size),
        column_row=rows.row[order],
        column_value=value[order],
        cost=cost,
    )


@routine
def _add_row(system: _System, i: int, weight: float, vector: SparseVector) -> None:
    for entry in range(system.starts[i], system.starts[i + 1]):
        add(vector, system.column[entry], weight, system.value[entry], 0.0)
    add(vector, system.size + i, weight, system.scale[i], 0.0)
    add_constant(vector, weight, system.limit[i], 0.0)


@routine
def _eliminate(system: _System, ends: Ends, equation: SparseVector) -> bool:
    """Add a new row that cancels the real variable furthest from its bounds, if there is one."""
    furthest, row, weight = INSIDE, -1, 0.0
    for k in range(equation.length):
        j = equation.support[k]
        up, down = ends.distance[2 * j], ends.distance[2 * j + 1]
        distance = up if up < down else down
        if j >= system.size or ends.integer[j] or distance <= furthest:
            continue
        first = system.column_starts[j]
        for entry in range(first, system.column_starts[j + 1]):
            i, factor = system.column_row[entry], -equation.value[j] / system.column_value[entry]
            if entry - first > _MOST_CHOICES:
                break
            if not equation.listed[system.size + i] and (
                1.0 / _WEIGHT_RANGE <= abs(factor) <= _WEIGHT_RANGE
            ):
                furthest, row, weight = distance, i, factor
                break
    if row >= 0:
        _add_row(system, row, weight, equation)
    return row >= 0


@routine
def _store(system: _System, cut: SparseVector, found: _Cuts) -> None:
    """Write a cut's slacks in the model's variables, and keep it if there is room.

    A slack's entry is a single exact term, and its scale a power of two, so it cancels exactly.
    """
    for k in range(cut.length):
        i = cut.support[k] - system.size
        if i >= 0 and cut.value[system.size + i] != 0.0:
            _add_row(system, i, -cut.value[system.size + i] / system.scale[i], cut)
    if found.entries + cut.length <= len(found.value):
        for k in range(cut.length):
            j, entry = cut.support[k], found.entries
            if j < system.size:
                found.row[entry], found.column[entry] = found.count, j
                found.value[entry], found.error[entry] = cut.value[j], cut.error[j]
                found.entries += 1
        found.limit[found.count], found.limit_error[found.count] = cut.constant, cut.constant_error
        found.count += 1


@kernel
def _separate(
    system: _System,
    mir: MirRow,
    seeds: Ints,
    equation: SparseVector,
    cut: SparseVector,
    found: _Cuts,
) -> tuple[int, int]:
    """Grow a sum from each seed until it gives a cut. Return the numbers of entries and cuts."""
    for seed in seeds:
        clear(equation)
        _add_row(system, seed, 1.0, equation)
        before = found.count
        for _ in range(_MOST_ROWS):
            for side in range(2):
                if choose(mir, equation, 1.0 - 2.0 * side) > _LEAST_DEPTH:
                    write(mir, cut)
                    _store(system, cut, found)
            if found.count > before or equation.length > _LONGEST:
                break
            if not _eliminate(system, mir.ends, equation):
                break
    return found.entries, found.count
