"""Choose the units in which GRG works, so that its tolerances mean the same for every model.

All sizes here are base-2 logarithms, with NaN for one that is not known. The scales are powers of
two, so scaling rounds nothing.
"""

from typing import NamedTuple

import numpy as np

from bbbx import Model
from bbbx.kernels import Floats, Ints

#: While all natural units are within these, the model's own units serve as they are.
_ORDINARY = -12, 17
_WAVES = 6  # in which units spread along the rows
_BALANCE = 10  # the most by which the linear rows' geometric means change a unit
_ROUNDING = 1e-9  # a row that is this near its bound, as a share of its terms, is on it


class Scales(NamedTuple):
    """A variable or a row, in the model's units, is its scaled value times these."""

    variables: Floats
    linear_rows: Floats
    #: The nonlinear rows are scaled as the solve goes. These are their least scales.
    nonlinear_rows: Floats


def choose_scales(model: Model, x: Floats, multipliers: Floats, always: bool) -> Scales:
    """Scales that suit the neighbourhood of x. Natural units are used if needed, or `always`."""
    rows, columns = model.jacobian_pattern
    with np.errstate(all="ignore"):
        slopes, values = model.jacobian(x), model.constraints(x)
        gaps = np.fmin(np.abs(values - model.row_lower), np.abs(values - model.row_upper))
        terms = np.bincount(rows, np.abs(slopes * x[columns]), model.rows)
        slopes[(model.lower == model.upper)[columns]] = 0.0
        gaps, slopes = _size(np.where(gaps > _ROUNDING * terms, gaps, 0.0)), _size(slopes)
        units = np.rint(_natural_units(model, x, multipliers, slopes, gaps))
    if not always and _ORDINARY[0] <= units.min() and units.max() <= _ORDINARY[1]:
        units[:] = 0.0
    np.fmax.at(gaps, rows, slopes + units[columns])
    least = 1e-3 * 2.0 ** np.fmin(gaps[: model.nonlinear_rows] - _ORDINARY[0] / 2, 0.0)
    return Scales(*_balanced(model, units), least)


def _size(values: Floats) -> Floats:
    sizes = np.log2(np.abs(values))
    return np.where(np.isfinite(sizes), sizes, np.nan)


def _medians(groups: Ints, sizes: Floats, count: int) -> Floats:
    """The lower median of the known sizes in each group. It disregards a big M or a penalty."""
    known = ~np.isnan(sizes)
    groups, sizes = groups[known], sizes[known]
    counts = np.bincount(groups, minlength=count)
    middles = np.where(counts > 0, np.cumsum(counts) - counts // 2 - 1, -1)
    return np.append(sizes[np.lexsort((sizes, groups))], np.nan)[middles]


def _natural_units(
    model: Model, x: Floats, multipliers: Floats, slopes: Floats, gaps: Floats
) -> Floats:
    """For each variable, a move that matters about as much as the other terms beside it.

    An integer variable's unit is 1. A row's is that of its known terms and its gap to its bound,
    and it passes that on to its other variables. The Lagrangian does likewise through curvature.
    """
    units = np.where(model.integer, 0.0, np.nan)
    if model.integer.all():
        return units
    (rows, columns), (first, second) = model.jacobian_pattern, model.hessian_pattern
    curved = first[first == second]
    curvatures = _size(model.hessian(x, multipliers)[first == second])
    widths = _size(model.upper - model.lower)
    terms_of, hints_of = np.append(rows, np.arange(model.rows)), np.append(columns, curved)
    for wave in range(_WAVES):
        row_units = _medians(terms_of, np.append(slopes + units[columns], gaps), model.rows)
        (cost,) = _medians(0 * curved, curvatures + 2 * units[curved], 1)
        if np.isnan(cost) and np.isnan(units[curved]).all():
            cost = _size(np.array(model.objective(x)))
        hints = np.append(row_units[rows] - slopes, (cost - curvatures) / 2)
        found = np.where(np.isnan(units), _medians(hints_of, hints, model.size), np.nan)
        if np.isnan(found).all() or wave == _WAVES - 1:
            break
        units = np.where(np.isnan(found), units, np.fmin(found, widths))
        if not np.isnan(units).any():
            break
    return np.where(np.isnan(units), np.fmin(widths, 0.0), units)


def _extremes(lines: Ints, sizes: Floats, count: int) -> tuple[Floats, Floats]:
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(least, lines, sizes)
    np.maximum.at(most, lines, sizes)
    empty = least > most
    least[empty] = most[empty] = 0.0
    return least, most


def _balanced(model: Model, units: Floats) -> tuple[Floats, Floats]:
    """Scales of the variables and the linear rows that bring the entries near 1.

    The continuous variables' units are adjusted by geometric means. Each row then has 1 as its
    largest entry.
    """
    kept = model.linear_values != 0
    rows, columns = model.linear_pattern.rows[kept], model.linear_pattern.columns[kept]
    sizes = np.log2(np.abs(model.linear_values[kept])) + units[columns]
    count, change = model.rows - model.nonlinear_rows, np.zeros(model.size)
    for _ in range(3):
        means = np.add(*_extremes(rows, sizes + change[columns], count)) / 2
        change = -np.add(*_extremes(columns, sizes - means[rows], model.size)) / 2
        change = np.where(model.integer, 0.0, np.clip(np.rint(change), -_BALANCE, _BALANCE))
    largest = np.rint(_extremes(rows, sizes + change[columns], count)[1])
    return 2.0 ** (units + change), 2.0**largest
