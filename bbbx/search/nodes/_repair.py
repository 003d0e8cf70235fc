"""Move a solution inside rows that are so large that its last digits break the tolerance."""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY, LAST_BITS
from bbbx.plugins._protocols import Request
from bbbx.plugins._registry import resolve
from bbbx.search.bounds._rows_at import RowsAt, rounded
from bbbx.search.state._context import Context

#: A violation up to this share of a row's terms is the inaccuracy of a solve.
_NEARLY = 1e-8
_ATTEMPTS = 3


def offer_from_inside(context: Context, x: Floats) -> float:
    """Solve again with the inequalities that x just misses drawn in, and offer that point.

    Return its value, or inf if there is none.
    """
    model, x = context.job.original, rounded(context.job.original, x)
    lower, upper = (np.where(model.integer, x, bound) for bound in (model.lower, model.upper))
    margins, one_sided = np.zeros(model.rows), model.row_lower < model.row_upper
    for _ in range(_ATTEMPTS):
        rows = RowsAt.of(model, x)
        violations = np.abs(rows.violations)
        missed = violations > FEASIBILITY / 2
        if not (rows.have_reals & (violations <= _NEARLY * rows.terms))[missed].all():
            break
        coarse = LAST_BITS * rows.terms > FEASIBILITY / 2
        if not (drawn := (missed | coarse) & rows.have_reals).any():
            break
        margins += np.where(drawn & one_sided, margins + violations + LAST_BITS * rows.terms, 0.0)
        inside = replace(
            model, row_lower=model.row_lower + margins, row_upper=model.row_upper - margins
        )
        request = Request(lower, upper, x, deadline=context.limits.deadline, exacting=True)
        if (found := resolve("backend", "grg").target.prepare(inside)(request).x) is None:
            break
        if (value := context.incumbents.offer(found)) < math.inf:
            return value
        x = rounded(model, found)
    return math.inf
