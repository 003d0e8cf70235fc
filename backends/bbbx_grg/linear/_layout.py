"""Move a linear program into the working state, and its solution out.

The program is the record of `bbbx/relaxation/_program.py`. Its columns are measured from its last
point, in its own units. Fixed and unused columns are left out, and so are rows that the box meets,
unless the basis needs them. Every scale is a power of two, so scaling does not round.
"""

import math
from typing import Any

from bbbx.kernels import Floats, Ints, record, routine
from bbbx_grg._factor import solve_transposed, solve_transposed_cleanly
from bbbx_grg._state import BASIC, HELD, Work
from bbbx_grg._tolerances import ARTIFICIAL_BOUND, PRIMAL_TOLERANCE, SPACING
from bbbx_grg._vectors import dot_line


@record
class Layout:
    place: Ints  # of each of the program's columns in the working state, or −1
    column: Ints  # the program's column at each place
    row: Ints  # likewise
    row_scale: Floats
    row_lower: Floats
    row_upper: Floats
    row_tolerance: Floats
    cost_scale: float = 1.0
    cost_offset: float = 0.0


@routine
def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1]) if 0.0 < size < 1e300 else 1.0


@routine
def _place(w: Work, layout: Layout, lp: Any, j: int) -> int:
    if layout.place[j] < 0:
        new, unit = w.n, lp.unit[j]
        layout.place[j], layout.column[new], w.n = new, j, new + 1
        w.lower[new] = max((lp.lower[j] - lp.x[j]) / unit, -ARTIFICIAL_BOUND)
        w.upper[new] = min((lp.upper[j] - lp.x[j]) / unit, ARTIFICIAL_BOUND)
        w.tolerance[new] = max(PRIMAL_TOLERANCE, SPACING * abs(lp.x[j]) / unit)
        w.status[new] = BASIC if lp.basic[j] else HELD
        w.gradient[new] = lp.cost[j] * unit
    return layout.place[j]


@routine
def _load_row(w: Work, layout: Layout, lp: Any, i: int) -> float:
    """Return 0, or the sign of a multiplier with which this row alone shows an empty box."""
    at = size = most = fall = rise = 0.0
    for e in range(lp.start[i], lp.start[i + 1]):
        j, a = lp.index[e], lp.value[e]
        at, size = at + a * lp.x[j], size + abs(a * lp.x[j])
        if lp.lower[j] < lp.upper[j] or lp.basic[j]:
            most = max(most, abs(a) * lp.unit[j])
            down, up = a * (lp.lower[j] - lp.x[j]), a * (lp.upper[j] - lp.x[j])
            fall, rise = fall + min(down, up), rise + max(down, up)
    low, high, scale = lp.row_lower[i] - at, lp.row_upper[i] - at, _power_of_two(most)
    tolerance = max(PRIMAL_TOLERANCE * most, 4 * SPACING * size)
    if low > rise + 100 * tolerance or high < fall - 100 * tolerance:
        return 1.0 if low > rise else -1.0
    is_met = low <= fall and rise <= high and lp.row_basic[i]
    if most == 0.0 or not math.isfinite(size + most) or is_met:
        return 0.0
    row, end = w.m, w.rows.start[w.m]
    for e in range(lp.start[i], lp.start[i + 1]):
        j = lp.index[e]
        if lp.lower[j] < lp.upper[j] or lp.basic[j]:
            w.rows.index[end] = _place(w, layout, lp, j)
            w.rows.value[end] = lp.value[e] * lp.unit[j] / scale
            end += 1
    w.m, w.rows.start[row + 1], layout.row[row] = row + 1, end, i
    # A side that is open gets a bound just beyond what the box can reach.
    far = ARTIFICIAL_BOUND * (end - w.rows.start[row])
    layout.row_lower[row] = max(low / scale, min(max(fall / scale - 1.0, -far), high / scale - 1.0))
    layout.row_upper[row] = min(high / scale, max(min(rise / scale + 1.0, far), low / scale + 1.0))
    layout.row_scale[row], layout.row_tolerance[row] = scale, tolerance / scale
    return 0.0


@routine
def _transpose(w: Work) -> None:
    rows, columns = w.rows, w.columns
    start = columns.start
    for j in range(w.n + 2):
        start[j] = 0
    for e in range(rows.start[w.m]):
        start[rows.index[e] + 2] += 1
    for j in range(w.n):
        start[j + 2] += start[j + 1]
    for i in range(w.m):
        for e in range(rows.start[i], rows.start[i + 1]):
            place = start[rows.index[e] + 1]
            columns.index[place], columns.value[place] = i, rows.value[e]
            start[rows.index[e] + 1] = place + 1
    for i in range(w.m):
        place = start[w.n + i]
        columns.index[place], columns.value[place], start[w.n + i + 1] = i, 1.0, place + 1


@routine
def load(w: Work, layout: Layout, lp: Any) -> bool:
    """Return False, with the multipliers set, if one row cannot be met."""
    w.n = w.m = 0
    steepest = layout.cost_offset = 0.0
    for j in range(len(lp.x)):
        layout.place[j], lp.x[j] = -1, min(max(lp.x[j], lp.lower[j]), lp.upper[j])
        if lp.cost[j] != 0.0:
            layout.cost_offset += lp.cost[j] * lp.x[j]
            if lp.lower[j] < lp.upper[j]:
                steepest = max(steepest, abs(w.gradient[_place(w, layout, lp, j)]))
    for i in range(lp.rows):
        lp.y[i] = 0.0
    for i in range(lp.rows):
        lp.y[i] = _load_row(w, layout, lp, i)
        if lp.y[i] != 0.0:
            return False
    w.slack, layout.cost_scale = w.n, _power_of_two(steepest)
    for j in range(w.n):
        w.gradient[j] /= layout.cost_scale
    for i in range(w.m):
        j = w.n + i
        w.lower[j], w.upper[j] = -layout.row_upper[i], -layout.row_lower[i]
        w.tolerance[j], w.gradient[j] = layout.row_tolerance[i], 0.0
        w.status[j] = BASIC if lp.row_basic[layout.row[i]] else HELD
    for j in range(w.n + w.m):
        w.z[j], w.weight[j], w.previous[j] = 0.0, 1.0, 1.0
    _transpose(w)
    return True


@routine
def unload(w: Work, layout: Layout, lp: Any, gradient: Floats, factor: float) -> None:
    """Write out the point, the basis, and `factor` times the multipliers for a gradient.

    One step of iterative refinement leaves each basic column's slope near its own rounding error.
    """
    for i in range(w.m):
        w.dual[i] = gradient[w.basis[i]]
    solve_transposed_cleanly(w.factor, w.dual)
    for i in range(w.m):
        w.column[i] = gradient[w.basis[i]] - dot_line(w.columns, w.basis[i], w.dual)
    solve_transposed(w.factor, w.column)
    for i in range(lp.rows):
        lp.row_basic[i] = True
    for i in range(w.m):
        row, is_basic = layout.row[i], w.status[w.n + i] == BASIC
        lp.row_basic[row] = is_basic
        if w.dual[i] != 0.0:
            lp.y[row] = factor * (w.dual[i] + w.column[i]) / layout.row_scale[i]
    for j in range(len(lp.x)):
        place = layout.place[j]
        lp.basic[j] = place >= 0 and w.status[place] == BASIC
        if place >= 0 and math.isfinite(w.z[place]):
            lp.x[j] = min(max(lp.x[j] + w.z[place] * lp.unit[j], lp.lower[j]), lp.upper[j])
