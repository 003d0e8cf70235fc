"""Simulated annealing for problems in integer variables alone, by steps and swaps.

It runs on the lifted problem, where a step changes only the terms and rows that hold its variable.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.interval._constraint_graph import ConstraintGraph
from bbbx.operators._dispatch import apply
from bbbx.relaxation._lifted import LINEAR, Lifted

_MOVES_PER_VARIABLE, _LONGER = 200, 1.5  # in the first run, and the growth from each to the next
_ENTRIES_PER_MOVE, _ENTRIES = 300, 20_000_000  # the most that a run touches
_HOTTEST, _COLDEST = 0.4, 0.03  # as shares of the mean change of the objective in a move
_MET = 1e-7  # a total violation that is only the drift of the sums
_IGNORED = -2


@record
class _State:
    graph: ConstraintGraph
    code: IntMatrix
    #: For each linear row: the column that it defines, −1 if it constrains, or `_IGNORED`.
    defines: Ints
    coefficients: Floats  # beside `graph.column_rows`
    #: For a defining row, its column's coefficient. For any other, the largest.
    scale: Floats
    lower: Floats
    upper: Floats
    free: Ints
    x: Floats
    activity: Floats
    best: Floats
    columns: Ints  # a stack of changes that are still to be handed on
    changes: Floats
    column: int
    weight: float
    violation: float = 0.0
    work: int = 0
    seed: int = 1


class Annealer:
    def __init__(self, state: _State, size: int) -> None:
        self._state, self._size = state, size
        self._moves = _MOVES_PER_VARIABLE * len(state.free)

    def run(self, start: Floats) -> tuple[Floats | None, int]:
        """The best feasible point of one run, if it met any, and its work."""
        state, free = self._state, self._state.free
        state.x[free] = np.rint(start[free]).clip(state.lower[free], state.upper[free])
        found, work = _anneal(state, self._moves, min(_ENTRIES_PER_MOVE * self._moves, _ENTRIES))
        self._moves = min(int(_LONGER * self._moves), _ENTRIES)
        return state.best[: self._size].copy() if found else None, 10 * work


def annealer_for(lifted: Lifted) -> Annealer | None:
    """None if there is a continuous variable, other than one that only holds the objective."""
    structure, graph, lower, upper = (
        lifted.structure,
        lifted.structure.graph,
        lifted.lower,
        lifted.upper,
    )
    size, code, column = structure.size, structure.code, structure.column
    varies = (lower < upper)[:size]
    reals, free = (
        np.flatnonzero(varies & (graph.integer[:size] == kind)) for kind in (False, True)
    )
    rows = np.repeat(np.arange(len(code)), np.diff(graph.row_starts))
    defines = np.where(structure.implied, _IGNORED, code[:, 1])
    if len(reals):
        holding = rows[(graph.row_variables == column) & ~structure.implied[rows]]
        if reals.tolist() != [column] or len(holding) != 1 or defines[holding[0]] != -1:
            return None
        defines[holding[0]] = column
    if len(lifted.opaque) or len(free) < 2:
        return None
    scale = np.zeros(len(code))
    np.maximum.at(scale, rows, np.abs(graph.coefficients))
    own = graph.row_variables == defines[rows]
    scale[rows[own]] = graph.coefficients[own]
    coefficients = graph.coefficients[np.argsort(graph.row_variables, kind="stable")]
    x, room = np.clip(0.0, lower, upper), 4 * len(coefficients) + 10
    scratch = np.zeros(len(code)), x.copy(), np.zeros(room, np.int64), np.zeros(room)
    scale = np.where(scale, scale, 1.0)
    arrays = graph, code, defines, coefficients, scale, lower, upper, free, x, *scratch
    return Annealer(_State(*arrays, column, structure.weight), size)


@routine
def _random(s: _State) -> float:
    s.seed = s.seed * 48271 % 2147483647
    return s.seed / 2147483647


@routine
def _missed(s: _State, row: int) -> float:
    graph, activity = s.graph, s.activity[row]
    return max(graph.row_lower[row] - activity, activity - graph.row_upper[row], 0.0) / s.scale[row]


@routine
def _term_value(s: _State, row: int) -> float:
    return apply(s.code[row, 0], s.x[s.code[row, 2]], s.x[s.code[row, 3]], s.x[s.code[row, 4]])


@routine
def _evaluate(s: _State) -> None:
    graph, s.violation = s.graph, 0.0
    for row in range(1, len(s.code)):
        z, s.activity[row] = s.defines[row], 0.0
        if s.code[row, 0] != LINEAR:
            s.x[z] = _term_value(s, row)
            continue
        for e in range(graph.row_starts[row], graph.row_starts[row + 1]):
            s.activity[row] += graph.coefficients[e] * s.x[graph.row_variables[e]]
        if z >= 0:
            side = graph.row_upper[row] if graph.row_upper[row] < math.inf else graph.row_lower[row]
            s.x[z] += (side - s.activity[row]) / s.scale[row]
        elif z == -1:
            s.violation += _missed(s, row)


@routine
def _step(s: _State, j: int, change: float) -> None:
    """Move a variable, and all that is defined by it."""
    graph, x, depth, limit = s.graph, s.x, 1, s.work + len(s.columns)
    x[j], s.columns[0], s.changes[0] = x[j] + change, j, change
    while depth > 0:
        depth -= 1
        j, change = s.columns[depth], s.changes[depth]
        s.work += 1 + graph.column_starts[j + 1] - graph.column_starts[j]
        if s.work > limit or not math.isfinite(change):
            s.work += len(s.columns)
            _evaluate(s)
            return
        for e in range(graph.column_starts[j], graph.column_starts[j + 1]):
            row = graph.column_rows[e]
            z = s.defines[row]
            if z == -1:
                s.violation -= _missed(s, row)
                s.activity[row] += s.coefficients[e] * change
                s.violation += _missed(s, row)
            elif z >= 0 and z != j:
                is_sum = s.code[row, 0] == LINEAR
                rise = (
                    -s.coefficients[e] * change / s.scale[row]
                    if is_sum
                    else _term_value(s, row) - x[z]
                )
                if rise != 0.0:
                    x[z], s.columns[depth], s.changes[depth] = x[z] + rise, z, rise
                    depth += 1


@routine
def _partner(s: _State, j: int, change: float) -> int:
    """A variable that can make up for a step in one of the rows that it breaks, or −1."""
    graph = s.graph
    first, count = graph.column_starts[j], graph.column_starts[j + 1] - graph.column_starts[j]
    offset = int(_random(s) * count)
    for place in range(count):
        e = first + (offset + place) % count
        row = graph.column_rows[e]
        if s.defines[row] == -1 and _missed(s, row) > _MET:
            start, length = graph.row_starts[row], graph.row_starts[row + 1] - graph.row_starts[row]
            for other in range(offset * 7 + s.seed % length, offset * 7 + s.seed % length + length):
                k, a = (
                    graph.row_variables[start + other % length],
                    graph.coefficients[start + other % length],
                )
                is_variable = k != j and k <= s.free[-1] and graph.integer[k]
                if (
                    is_variable
                    and a * s.coefficients[e] > 0.0
                    and s.lower[k] <= s.x[k] - change <= s.upper[k]
                ):
                    return k
            break
    return -1


@kernel
def _anneal(s: _State, moves: int, most_work: int) -> tuple[bool, int]:
    """The price of a violation rises while the point is infeasible, and falls while it is not."""
    least, typical, price, s.work = math.inf, 0.0, 3.0, 0
    _evaluate(s)
    for move in range(moves):
        done = max(move / moves, s.work / most_work)
        if done >= 1.0:
            break
        j = s.free[int(_random(s) * len(s.free))]
        up = s.x[j] == s.lower[j] or (s.x[j] < s.upper[j] and _random(s) < 0.5)
        change, value, violation = 1.0 if up else -1.0, s.weight * s.x[s.column], s.violation
        _step(s, j, change)
        k = _partner(s, j, change) if s.violation > violation + _MET else -1
        if k >= 0:
            _step(s, k, -change)
        rise = s.weight * s.x[s.column] - value
        typical += (abs(rise) - typical) / min(move + 1, 500) if math.isfinite(rise) else 0.0
        heat = _HOTTEST * (_COLDEST / _HOTTEST) ** done
        energy = rise / (typical + 1e-300) + price * (s.violation - violation)
        if not energy <= -heat * math.log(_random(s)) and math.isfinite(value + violation):
            if k >= 0:
                _step(s, k, change)
            _step(s, j, -change)
        elif s.violation < _MET and s.weight * s.x[s.column] < least:
            least = s.weight * s.x[s.column]
            for i in s.free:
                s.best[i] = s.x[i]
            s.best[s.column] = s.x[s.column]
        rate = 1.0 + 0.1 / len(s.free)
        price = min(price * rate, 1e6) if s.violation > _MET else max(price / rate, 0.3)
        s.work += 10
    return least < math.inf, s.work
