"""Solve the program from its basis, and write back the point, the basis and the multipliers."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import ULP
from bbbx.compiled._decorators import kernel, routine
from bbbx.outer.simplex._inverse import (
    Simplex,
    follow_dropped_rows,
    restart,
    restore_basis,
    simplex_for,
    take_rows,
)
from bbbx.outer.simplex._iterations import (
    FEASIBLE,
    INFEASIBLE,
    SOLVED,
    excess,
    is_minimum,
    iterate,
    measure_rows,
    settle,
)
from bbbx.plugins._protocols import Outcome
from bbbx.relaxation._program import LinearProgram, LinearSolver

_OUTCOMES = Outcome.SOLVED, Outcome.INFEASIBLE, Outcome.CUT_OFF, Outcome.FAILED
_WORK_OF_ENTRY = 3  # in the count of the other solver

#: The exchanges after which the inverse is made afresh: a number, and one for each basic column.
_LIFE, _LIFE_PER_BASIC = 1000, 10
#: A drift of the members that asks for that sooner.
_WORN = 1e-7
#: A basic column's slope is levelled if the bound loses this share of the costs' scale by it.
_LOSS, _REFINEMENTS = 1e-12, 3
#: A multiplier below this share of that scale is taken for rounding.
_NOISE = 1e-11
#: So is one that a refinement leaves with less than this share of its size.
_CANCELLED = 1e-6


def resident_solver(lp: LinearProgram) -> LinearSolver:
    """Each row must have a source of its own. The costs must not change."""
    simplex = simplex_for(lp)

    def solve(cutoff: float, limit: int) -> tuple[Outcome, int, int]:
        code, pivots, work = _solve(simplex, cutoff, limit)
        return _OUTCOMES[code], pivots, work // _WORK_OF_ENTRY

    return solve


@kernel
def _solve(s: Simplex, cutoff: float, limit: int) -> tuple[int, int, int]:
    lp, pivots, s.work, has_units = s.program, 0, 0, True
    for j in range(s.n):
        s.lower[j], s.upper[j] = lp.lower[j], lp.upper[j]
        has_units &= s.scale[j] == lp.unit[j]
    follow_dropped_rows(s)
    if s.updates > _LIFE + _LIFE_PER_BASIC * s.basic_count or not has_units:
        restart(s)
    for attempt in range(3):
        known = s.rows
        take_rows(s)
        measure_rows(s, known)
        restore_basis(s)
        outcome, more, violated = iterate(s, settle(s), cutoff, limit - pivots)
        pivots += more
        sign = math.copysign(1.0, excess(s, violated)) if outcome == INFEASIBLE else 0.0
        for j in range(s.n):
            lp.x[j], lp.basic[j] = min(max(s.level[j], lp.lower[j]), lp.upper[j]), s.place[j] < 0
        for i in range(s.rows):
            lp.row_basic[i] = s.place[s.n + i] < 0
        drift = measure_rows(s, 0)
        is_final = drift <= FEASIBLE and is_minimum(s) if outcome == SOLVED else drift <= _WORN
        if is_final or attempt == 2:
            break
        if not drift <= _WORN:
            restart(s)
            for j in range(s.n):
                s.level[j] = lp.x[j] if math.isfinite(lp.x[j]) else 0.0
    _write_multipliers(s, s.row.value if outcome == INFEASIBLE else s.price, violated, sign)
    return outcome, pivots, s.work


@routine
def _write_multipliers(s: Simplex, prices: Floats, violated: int, sign: float) -> None:
    """With a `sign`, they are those that show a constraint to be violated on that side."""
    scale = s.scale[violated] if sign else s.cost_scale
    for q in range(s.n):
        is_noise = abs(prices[q]) * s.scale[s.member[q]] <= _NOISE * scale
        prices[q] = 0.0 if is_noise else sign * prices[q] if sign else prices[q]
    _read_prices(s, prices, violated, sign)
    for _ in range(_REFINEMENTS):
        if not _refine(s, prices, violated, sign, _LOSS * scale):
            break
        _read_prices(s, prices, violated, sign)


@routine
def _refine(s: Simplex, prices: Floats, violated: int, sign: float, most: float) -> bool:
    """Cancel the basic columns' slopes that cost the bound too much. Return whether any do."""
    lp, n, is_refined = s.program, s.n, False
    for j in s.basics[: s.basic_count]:
        slope = (sign if j == violated else 0.0) if sign else lp.cost[j]
        terms = abs(slope)
        for e in range(np.uint64(s.first[j]), np.uint64(s.last[j])):
            term = s.value[e] * lp.y[np.uint64(s.index[e] - n)]
            slope, terms = slope - term, terms + abs(term)
        loss = slope * (s.level[j] - (s.lower[j] if slope > 0.0 else s.upper[j]))
        if abs(slope) > 8 * ULP * terms and loss > most:
            source, is_refined = s.inverse[j], True
            for q in range(n):
                price = prices[q] + slope * source[q]
                prices[q] = price if abs(price) > _CANCELLED * abs(prices[q]) > 0.0 else 0.0
            s.work += n // 4
    return is_refined


@routine
def _read_prices(s: Simplex, prices: Floats, violated: int, sign: float) -> None:
    for i in range(s.rows):
        q = s.place[s.n + i]
        s.program.y[i] = prices[q] if q >= 0 else 0.0
    if violated >= s.n:
        s.program.y[violated - s.n] = -sign
