"""Move a solution inside rows that are so large that its last digits break the tolerance."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, LAST_BITS, SOLVE_INACCURACY
from bbbx.search.bounds._rows_at import RowsAt
from bbbx.search.state._incumbents import Incumbents, rounded
from bbbx.search.state._solvers import ModelSolvers

_ATTEMPTS = 3


def offer_from_inside(incumbents: Incumbents, solvers: ModelSolvers, x: Floats) -> float:
    """Solve again with the inequalities that x just misses drawn in, and offer that point.

    Return its value, or inf if there is none.
    """
    model, x = solvers.original, rounded(solvers.original, solvers.postsolve.backward(x))
    margins, one_sided = np.zeros(model.rows), model.row_lower < model.row_upper
    for _ in range(_ATTEMPTS):
        rows = RowsAt.of(model, x)
        violations = np.abs(rows.violations)
        missed = violations > FEASIBILITY / 2
        if not (rows.have_reals & (violations <= SOLVE_INACCURACY * rows.terms))[missed].all():
            break
        coarse = LAST_BITS * rows.terms > FEASIBILITY / 2
        if not (drawn := (missed | coarse) & rows.have_reals).any():
            break
        margins += np.where(drawn & one_sided, margins + violations + LAST_BITS * rows.terms, 0.0)
        if (found := solvers.original_solver.solve_inside(x, margins).x) is None:
            break
        if (value := incumbents.offer_original(found)) < math.inf:
            return value
        x = rounded(model, found)
    return math.inf
