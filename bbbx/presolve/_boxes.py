"""The boxes at the root: the tightest that can be proved, and those that a backend is given."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import DIVISIBILITY_MARGIN, FEASIBILITY, LARGEST_WHOLE, ROUNDED_ZERO
from bbbx.interval._forward import enclose
from bbbx.interval._propagate import Propagator
from bbbx.model._model import Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve._signs import exact_signs

#: Coefficients that this makes whole take part in the argument by divisibility.
_DENOMINATOR = 1024.0


class Box(NamedTuple):
    lower: Floats
    upper: Floats


def tighten_bounds(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """Find the tight box, or that there is no feasible point."""
    tight = tightened(presolved.model)
    if tight is None or _has_indivisible_row(presolved.model, tight):
        return replace(presolved, infeasible=True, reason="it has no feasible point")
    return replace(presolved, lower=tight.lower, upper=tight.upper)


def tightened(model: Model, tolerance: float = FEASIBILITY) -> Box | None:
    """The box after propagation, or None if it holds no point."""
    box = Box(np.array(model.lower), np.array(model.upper))
    if Propagator(model, tolerance=tolerance).tighten(*box) == np.inf:
        return None
    for bound, given in zip(box, (model.lower, model.upper), strict=True):
        bound[(np.abs(bound) < ROUNDED_ZERO) & (bound != given)] = 0.0
    return Box(*(np.clip(bound, model.lower, model.upper) for bound in box))


def _has_indivisible_row(model: Model, box: Box) -> bool:
    """Whether a row of integer variables, such as 2a + 2b = 7, holds no multiple of its gcd."""
    lower, upper = (bound[model.nonlinear_rows :] for bound in (model.row_lower, model.row_upper))
    if not np.isfinite(upper - lower).any():
        return False
    (rows, columns), values, count = model.linear_pattern, model.linear_values, len(lower)
    fixed, scaled = (box.lower == box.upper)[columns], np.abs(values) * _DENOMINATOR
    whole = (
        model.integer[columns] & (scaled == np.round(scaled)) & (scaled < LARGEST_WHOLE) & ~fixed
    )
    step = np.zeros(count, np.int64)
    np.gcd.at(step, rows[whole], scaled[whole].astype(np.int64))
    used = (
        (step > 0) & (np.bincount(rows, ~whole & ~fixed, count) == 0) & np.isfinite(upper - lower)
    )
    known = values * np.where(fixed, box.lower[columns], 0.0)
    offset, size = np.bincount(rows, known, count), np.bincount(rows, np.abs(known), count)
    slack = (FEASIBILITY + DIVISIBILITY_MARGIN * (size + np.abs(lower) + np.abs(upper)))[used]
    least, most = (lower - offset)[used] - slack, (upper - offset)[used] + slack
    gap = step[used] / _DENOMINATOR
    return bool((np.ceil(least / gap) > np.floor(most / gap)).any())


def helpful_box(model: Model, tight: Box) -> Box:
    """The tightening that helps a local solver.

    Most bounds that rows imply for continuous variables only make its vertices degenerate. It
    gains from the functions' domains, and from a finite range for a nonlinear variable.
    """
    bounds = []
    for given, defined, implied in zip(
        (model.lower, model.upper), _domain(model), tight, strict=True
    ):
        wanted = model.integer | (model.evaluator.nonlinear & np.isinf(defined))
        bounds.append(
            np.where(wanted, implied, np.where(model.evaluator.nonlinear, defined, given))
        )
    return Box(*bounds)


def _domain(model: Model) -> Box:
    """A box that holds every point at which the functions are defined."""
    given, program = Box(model.lower, model.upper), model.evaluator.value_program
    if program.callback or not (enclose(program, *given).flags[program.outputs] & MAYBE_NAN).any():
        return given
    free = np.full(model.rows, np.inf)
    return tightened(replace(model, row_lower=-free, row_upper=free)) or given


def proving_box(model: Model, loose: Box, tight: Box) -> Box | None:
    """`loose` with all the tightening of the nonlinear variables, or None if that adds nothing."""
    nonlinear = model.evaluator.nonlinear
    lower, upper = (np.where(nonlinear, *pair) for pair in zip(tight, loose, strict=True))
    if (lower == loose.lower).all() and (upper == loose.upper).all():
        return None
    # A row x ≥ 0 leaves x ≥ −FEASIBILITY, on which x³ is not convex. Keep the sign that rows imply.
    straddles = nonlinear & ~model.integer & (lower < 0.0) & (upper > 0.0)
    if straddles.any() and (exact := tightened(model, tolerance=0.0)):
        never_negative, never_positive = exact.lower >= 0.0, exact.upper <= 0.0
        near_zero = np.minimum(-exact.lower, exact.upper) < FEASIBILITY
        if (close := straddles & near_zero & ~never_negative & ~never_positive).any():
            never_negative, never_positive = exact_signs(model, *exact, close)
        lower = np.where(straddles & never_negative, 0.0, lower)
        upper = np.where(straddles & never_positive, 0.0, upper)
    return Box(lower, upper)
