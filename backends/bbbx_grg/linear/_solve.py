"""Solve a linear program whose rows, bounds and costs change from one solve to the next.

Every column is boxed, if need be by an artificial bound. Dual iterations make the point feasible,
for costs that are shifted where the basis does not suit them. Primal iterations undo the shifts.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from bbbx import Outcome
from bbbx.kernels import kernel, routine
from bbbx_grg._basis import attraction, reduce
from bbbx_grg._factor import factorise
from bbbx_grg._setup import build_linear
from bbbx_grg._state import AT_LOWER, AT_UPPER, BASIC, DONE, HELD, INFEASIBLE, OUTCOMES, Work
from bbbx_grg._tolerances import DUAL_TOLERANCE
from bbbx_grg._vectors import clear
from bbbx_grg.linear._dual import most_violated, repair
from bbbx_grg.linear._layout import Layout, load, unload
from bbbx_grg.linear._primal import descend
from bbbx_grg.linear._tableau import Tableau, refresh, tableau_for

_PASSES = 3  # of both kinds of iterations: new factors may show the point to be infeasible again

_Program = Annotated[Any, "bbbx.relaxation._program:LinearProgram"]


def linear_solver(lp: Any) -> Callable[[float, int], tuple[Outcome, int, int]]:
    """(cutoff, most iterations) → the outcome, the iterations, and the entries touched."""
    columns, rows = len(lp.x), len(lp.y)
    work, tableau = build_linear(columns, rows, len(lp.index)), tableau_for(columns, rows + 1)
    places = (np.zeros(size, np.int64) for size in (columns, columns, rows))
    layout = Layout(*places, *(np.zeros(rows) for _ in range(4)))  # type: ignore[arg-type]

    def solve(cutoff: float, limit: int) -> tuple[Outcome, int, int]:
        code, iterations, touched = _solve(work, tableau, layout, lp, cutoff, limit)
        return OUTCOMES.get(code, Outcome.FAILED), iterations, touched

    return solve


@routine
def _rest_nearby(w: Work, layout: Layout, lp: Any) -> None:
    """Put each non-basic column on the bound that is nearest to the last point, if one is near.

    A row that has only one bound rests on that.
    """
    for j in range(w.n + w.m):
        if w.status[j] != BASIC:
            near = AT_LOWER if -w.lower[j] <= w.upper[j] else AT_UPPER
            if j < w.n:
                near = near if min(-w.lower[j], w.upper[j]) <= 1.0 else HELD
            elif lp.row_lower[layout.row[j - w.n]] == -math.inf:
                near = AT_LOWER
            elif lp.row_upper[layout.row[j - w.n]] == math.inf:
                near = AT_UPPER
            w.status[j] = near


@routine
def _make_a_minimum(w: Work, t: Tableau) -> bool:
    """Flip each narrow column whose cost asks for it, and shift the others' costs away.

    Return whether the costs are still the true ones.
    """
    is_true, has_moved = True, False
    for j in range(w.n + w.m):
        if attraction(w, j) > w.dual_tolerance:
            if j < w.n and w.upper[j] - w.lower[j] <= 1.0:
                w.status[j], has_moved = AT_LOWER if w.reduced[j] > 0.0 else AT_UPPER, True
            else:
                w.reduced[j], is_true = 0.0, False
    if has_moved:
        refresh(w, t)
    return is_true


@kernel
def _solve(
    w: Work, t: Tableau, layout: Layout, lp: _Program, cutoff: float, limit: int
) -> tuple[int, int, int]:
    if not load(w, layout, lp):
        return INFEASIBLE, 0, 0
    w.iterations, w.seed, w.dual_tolerance = 0, 1, 10 * DUAL_TOLERANCE
    w.stage_iterations = 12 * w.rows.start[w.m]
    for i in range(w.m):
        t.weight[i] = 1.0
    factorise(w)
    _rest_nearby(w, layout, lp)
    refresh(w, t)
    reduce(w, w.gradient, w.reduced)
    outcome, cutoff = DONE, (cutoff - layout.cost_offset) / layout.cost_scale
    for attempt in range(_PASSES):
        if most_violated(w, t) >= 0:
            outcome = repair(w, t, cutoff if _make_a_minimum(w, t) else math.inf, limit)
            reduce(w, w.gradient, w.reduced)
        elif attempt:
            break
        outcome = descend(w, t, limit) if outcome == DONE else outcome
        if outcome != DONE:
            break
    if outcome == INFEASIBLE:
        row = most_violated(w, t)
        clear(w.change[: w.n + w.m])
        w.change[w.basis[row]] = math.copysign(1.0, t.excess[row])
        unload(w, layout, lp, w.change, 1.0)
    else:
        unload(w, layout, lp, w.gradient, layout.cost_scale)
    return outcome, w.iterations, w.stage_iterations
