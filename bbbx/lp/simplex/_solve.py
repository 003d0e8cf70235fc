"""Solve the program from its basis, and write back the point, the basis and the multipliers."""

import math

import numpy as np

from bbbx.base._tolerances import ULP
from bbbx.compiled._decorators import kernel, routine, unchecked
from bbbx.lp._program import LinearProgram, LinearSolver
from bbbx.lp.simplex._factors import solve_transposed
from bbbx.lp.simplex._iterations import (
    FEASIBLE,
    INFEASIBLE,
    SINGULAR,
    SOLVED,
    excess,
    is_minimum,
    iterate,
    measure_rows,
    settle,
)
from bbbx.lp.simplex._state import Simplex, forget_rows, simplex_for, take_rows
from bbbx.lp.simplex._working_set import load_prices, restore_basis, write_basis
from bbbx.plugins._protocols import Outcome

_OUTCOMES = Outcome.SOLVED, Outcome.INFEASIBLE, Outcome.CUT_OFF, *[Outcome.FAILED] * 2
_WORK_OF_ENTRY = 3  # steps of `Factors.work` in what the callers count as one entry

#: The iterations begin again after a drift, singular factors, or a perturbation that mattered.
_ATTEMPTS = 3
#: A drift of the members that asks for new factors.
_WORN = 1e-7
#: A basic column's slope is levelled if the bound loses this share of the costs' scale by it.
_LOSS, _REFINEMENTS = 1e-12, 3
#: A multiplier below this share of that scale is taken for rounding.
_NOISE = 1e-11
#: So is one that a refinement leaves with less than this share of its size.
_CANCELLED = 1e-6


def linear_solver(lp: LinearProgram) -> LinearSolver:
    """It keeps the layout of the rows, and their factors, until the program `is_rewritten`."""
    simplex, run = simplex_for(lp), unchecked(_solve)

    def solve(cutoff: float, limit: int) -> tuple[Outcome, int, int]:
        code, pivots, work = run(simplex, cutoff, limit)
        return _OUTCOMES[code], pivots, work

    return solve


@routine
def _read_columns(s: Simplex) -> None:
    """Rows are read again if the columns have new units, or if some have left the program."""
    lp, is_same, steepest = s.program, not s.program.is_rewritten[0], 0.0
    for j in range(s.n):
        is_same &= s.scale[j] == lp.unit[j]
        s.lower[j], s.upper[j], s.scale[j] = lp.lower[j], lp.upper[j], lp.unit[j]
        steepest = max(steepest, abs(lp.cost[j]) * lp.unit[j])
    s.cost_scale = steepest or 1.0
    lp.is_rewritten[0] = False
    if not (is_same and s.rows):
        forget_rows(s)


@kernel
def _solve(s: Simplex, cutoff: float, limit: int) -> tuple[int, int, int]:
    lp, pivots, s.factors.work = s.program, 0, 0
    _read_columns(s)
    for attempt in range(_ATTEMPTS):
        known = s.rows
        take_rows(s)
        measure_rows(s, known)
        restore_basis(s)
        load_prices(s)
        outcome, more, violated = iterate(s, settle(s), cutoff, limit - pivots)
        pivots += more
        sign = math.copysign(1.0, excess(s, violated)) if outcome == INFEASIBLE else 0.0
        for j in range(s.n):
            lp.x[j] = min(max(s.level[j], lp.lower[j]), lp.upper[j])
        write_basis(s)
        drift = measure_rows(s, 0)
        is_final = drift <= FEASIBLE and is_minimum(s) if outcome == SOLVED else drift <= _WORN
        if (is_final and outcome != SINGULAR) or attempt + 1 == _ATTEMPTS:
            break
        if not drift <= _WORN:
            forget_rows(s)
    _write_multipliers(s, violated, sign)
    return outcome, pivots, s.factors.work // _WORK_OF_ENTRY


@routine
def _write_multipliers(s: Simplex, violated: int, sign: float) -> None:
    """With a `sign`, they are those that show a constraint to be violated on that side."""
    y, scale = s.program.y, s.scale[violated] if sign else s.cost_scale
    for i in range(s.rows):
        y[i] = 0.0
    for q in range(s.n):
        c = s.member[q]
        if c >= s.n:
            price = sign * s.row.value[q] if sign else s.price[c]
            y[c - s.n] = price if abs(price) * s.scale[c] > _NOISE * scale else 0.0
    if sign and violated >= s.n:
        y[violated - s.n] = -sign
    for _ in range(_REFINEMENTS):
        if not _refine(s, violated, sign, _LOSS * scale):
            break


@routine
def _refine(s: Simplex, violated: int, sign: float, most: float) -> bool:
    """Cancel the basic columns' slopes that cost the bound too much. Return whether any do."""
    lp, n, slopes, is_refined = s.program, s.n, s.row.value, False
    for t in range(n):
        j, slopes[t] = s.factors.column_at[t], 0.0
        if s.place[j] < 0:
            slope = (sign if j == violated else 0.0) if sign else lp.cost[j]
            terms = abs(slope)
            for e in range(np.uint64(s.first[j]), np.uint64(s.last[j])):
                term = s.value[e] * lp.y[np.uint64(s.index[e] - n)]
                slope, terms = slope - term, terms + abs(term)
            loss = slope * (s.level[j] - (s.lower[j] if slope > 0.0 else s.upper[j]))
            if abs(slope) > 8 * ULP * terms and loss > most:
                slopes[t], is_refined = slope, True
    if is_refined:
        solve_transposed(s.factors, slopes)
        for q in range(n):
            i = s.member[q] - n
            if i >= 0:
                price = lp.y[i] + slopes[q]
                lp.y[i] = price if abs(price) > _CANCELLED * abs(lp.y[i]) > 0.0 else 0.0
    return is_refined
