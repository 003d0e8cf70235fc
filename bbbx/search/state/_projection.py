"""Move a point onto rows that it misses by a solver's noise.

A solver's tolerance is absolute, so where all of a row's terms are small, its noise is not. And a
point should not gain by a tolerance that it does not need.
"""

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import FEASIBILITY, LEAST_REACH
from bbbx.interval._sizes import Terms, missed_rows, rounding_errors
from bbbx.model._model import Model

_ROUNDS, _STALLS = 40, 2
#: The share of its tolerance by which a row may be missed without a projection. A solver leaves
#: more in a nonlinear row, and the second applies to those of an ordinary size.
_SHARE, _CURVED_SHARE, _ORDINARY = 1e-5, 1e-2, 1e-3
#: A variable may be noise if it is within this share of its unit step of 0, and if its term is at
#: most this many times its row's violation.
_NEAR_ZERO, _NOISY_TERM = 1e-3, 100.0
_DAMPING = 1e-18  # lets the rows be dependent


@np.errstate(all="ignore")
def projected(model: Model, x: Floats) -> Floats | None:
    """A near point with the same integers that meets the rows more exactly.

    None if x needs none or is far off, or if none is found.
    """
    if model.integer.all():
        return None
    violations = model.violations(x)
    if not 0.0 < violations.max(initial=0.0) <= FEASIBILITY:
        return None
    x, worst, stalls = x.copy(), np.inf, 0
    free, held = ~model.integer & (model.lower < model.upper), model.row_lower == model.row_upper
    for turn in range(_ROUNDS):
        terms = Terms(model, x)
        can_move = terms.sums(free)[1:] > 0.0
        allowed = terms.tolerances() * (_SHARE if turn else _first_shares(model, terms))
        missed = can_move & (violations > np.maximum(allowed, terms.roundings()))
        if missed[: model.nonlinear_rows].any():
            missed &= violations > rounding_errors(model, x)[1:]
        if not missed.any():
            return x if turn else None
        if (noise := free & _noise(terms, x, missed, violations)).any():
            x[noise] = np.clip(0.0, model.lower, model.upper)[noise]
            free = free & ~noise
        else:
            before, worst = worst, violations[missed].max()
            stalls += not worst < before / 2
            if stalls > _STALLS:
                break
            held = held | (violations > 0.0)
            units = np.maximum(terms.reach, LEAST_REACH * terms.step) * free
            # At a double root, a step only halves the distance, and so quarters the violation.
            multiplicity = 2.0 if abs(before / worst - 4.0) < 0.01 else 1.0
            moved = x + multiplicity * _newton_step(model, x, held, units)
            x = moved.clip(model.lower, model.upper)
            free = free & (x == moved)
        violations = model.violations(x)
        if not np.isfinite(violations).all():
            return None
    return None if len(missed_rows(model, x, violations)) else x


def _first_shares(model: Model, terms: Terms) -> Floats:
    """A row's size is not ordinary if it has been scaled, or owes it to a far origin."""
    is_ordinary = (np.arange(model.rows) < model.nonlinear_rows) & (model.row_scales == 1.0)
    is_ordinary &= terms.sums(terms.step * terms.is_loose)[1:] >= _ORDINARY
    return np.where(is_ordinary, _CURVED_SHARE, _SHARE)


def _noise(terms: Terms, x: Floats, missed: Mask, violations: Floats) -> Mask:
    """The variables that are all but 0, and that the missed rows' violations are made of."""
    entries = np.append(False, missed)[terms.functions]
    columns, limits = terms.columns[entries], _NOISY_TERM * violations[terms.functions[entries] - 1]
    is_noise = np.zeros(len(x), bool)
    is_noise[columns[terms.slopes[entries] * np.abs(x[columns]) <= limits]] = True
    return is_noise & (x != 0.0) & (np.abs(x) <= _NEAR_ZERO * terms.step)


def _newton_step(model: Model, x: Floats, held: Mask, units: Floats) -> Floats:
    """The shortest step, in these units, that takes the linearised rows `held` to their bounds."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    (rows, columns), values, size = model.jacobian_pattern, model.constraints(x), len(x)
    slopes = model.jacobian(x) * units[columns] * held[rows]
    slopes[~np.isfinite(slopes)] = 0.0
    norms = np.sqrt(np.bincount(rows, slopes**2, model.rows))
    wanted = np.where(
        norms > 0.0, (values.clip(model.row_lower, model.row_upper) - values) / norms, 0.0
    )
    used = np.flatnonzero(slopes)
    rows, columns, slopes = size + rows[used], columns[used], slopes[used] / norms[rows[used]]
    # The augmented system [[I, Aᵀ], [A, −δ·I]] is as sparse as A, which A·Aᵀ need not be.
    diagonal = np.append(np.ones(size), np.where(norms > 0.0, -_DAMPING, 1.0))
    each = np.arange(len(diagonal))
    places = np.concatenate([each, rows, columns]), np.concatenate([each, columns, rows])
    try:
        factors = splu(csc_array((np.concatenate([diagonal, slopes, slopes]), places)))
    except RuntimeError:  # it is singular
        return np.zeros(size)
    return units * factors.solve(np.append(np.zeros(size), wanted))[:size]
