"""Hold a bound against a checked point. If the point is lower, something in the proof is wrong."""

import logging
import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import LAST_BITS, PRICE_MARGIN, SOLVE_INACCURACY
from bbbx.interval._forward import enclose
from bbbx.plugins._protocols import Outcome
from bbbx.search.bounds._rows_at import RowsAt
from bbbx.search.state._incumbents import Incumbents
from bbbx.search.state._solvers import ModelSolvers

_log = logging.getLogger("bbbx")


def is_refuted(
    incumbents: Incumbents, solvers: ModelSolvers, bound: float, x: Floats, value: float
) -> bool:
    """Whether a feasible point lies below its bound by more than can be explained. Log it if so.

    The gap explains some, and so does rounding. Bounds are about the exact constraints, so a point
    may also gain by using the feasibility tolerance. x is in the original variables.
    """
    unexplained = bound - value - (value - incumbents.cutoff_for(value))
    if not unexplained > 0.0:
        return False
    explained = incumbents.default_gap(x, value) + _rounding(solvers, x, value)
    if unexplained <= explained or unexplained <= explained + _gain_from_violations(solvers, x):
        return False
    _log.warning(
        "bbbx: a bound of %.17g has passed a feasible point of value %.17g, both as minimised. "
        "It is dropped, and no optimum is claimed. The cause is a wrong convex=True, a function "
        "that rounding dominates, or a fault in bbbx.",
        *(bound, value),
    )
    return True


def _rounding(solvers: ModelSolvers, x: Floats, value: float) -> float:
    """By how much two ways to evaluate the objective at x may differ."""
    model = solvers.original
    program, error = model.evaluator.value_program, LAST_BITS * abs(value)
    if program.callback:
        return error + 2 * abs(model.objective(x) - value)
    low, high, _ = enclose(program, x, x)
    return error + 2 * float(np.ptp([low[program.outputs[0]], high[program.outputs[0]], value]))


def _gain_from_violations(solvers: ModelSolvers, x: Floats) -> float:
    model = solvers.original
    rows = RowsAt.of(model, x)
    violations = np.abs(rows.violations)
    if model.rows and not model.integer.all():
        answer = solvers.original_solver.solve(x)
        if answer.outcome is Outcome.SOLVED and answer.multipliers is not None:
            prices = np.abs(answer.multipliers)
            # With the integer variables held, a row that they fill has no price.
            is_filled = ~rows.have_reals | (violations > SOLVE_INACCURACY * rows.terms)
            if not violations[is_filled].any():
                return PRICE_MARGIN * float(prices @ (violations + LAST_BITS * rows.terms))
    return math.inf if violations.any() else 0.0
