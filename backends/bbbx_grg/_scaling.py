"""Choose the units in which GRG works, so that its tolerances mean the same for every model.

All sizes here are base-2 logarithms, with NaN for one that is not known. The scales are powers of
two, so scaling rounds nothing.
"""

from typing import NamedTuple

import numpy as np

from bbbx import Model
from bbbx.kernels import Floats, Ints
from bbbx_grg._tolerances import ON_BOUND

#: While no number is this small beside the others, the model's own units serve.
_OVERLOOKED = -26
_SMALL_ROW = -6  # below this size, a nonlinear row's least scale shrinks with it
_WAVES = 6  # in which units spread along the rows
_BALANCE = 10  # the most by which the linear rows' geometric means change a unit
_HEADROOM = 10  # the most by which a unit's effect on an active row exceeds that row's terms


class Scales(NamedTuple):
    """A variable or a row, in the model's units, is its scaled value times these."""

    variables: Floats
    linear_rows: Floats
    #: The nonlinear rows are scaled as the solve goes. These are their least scales.
    nonlinear_rows: Floats


class _Sizes(NamedTuple):
    """The sizes of a model's numbers at a point."""

    slopes: Floats  # of the rows, at `Model.jacobian_pattern`
    gaps: Floats  # between each row and its nearer bound
    widths: Floats  # of the box
    curved: Ints  # the variables on the diagonal of the Lagrangian's Hessian
    curvatures: Floats
    terms: Floats  # of each row that is on a bound other than 0, in all


def first_scales(model: Model, newton: bool) -> Scales:
    """Scales for all nodes, judged inside the box: on its faces a slope may be infinite."""
    inset = np.minimum((model.upper - model.lower) / 3, 1.0)
    x = np.clip(0.0, model.lower + inset, model.upper - inset)
    sizes = _sizes_at(model, x, np.zeros(model.rows) if newton else None)
    scales = _scales(model, sizes, np.zeros(model.size))
    if _is_lopsided(model, sizes, np.log2(scales.variables)):
        return _scales(model, sizes, _natural_units(model, x, sizes))
    return scales


def _is_lopsided(model: Model, sizes: _Sizes, units: Floats) -> bool:
    """Whether these units leave some number so small beside its row that GRG would overlook it."""
    rows, columns = model.jacobian_pattern
    slopes, largest = sizes.slopes + units[columns], np.full(model.rows, np.nan)
    np.fmax.at(largest, rows, slopes)
    roots = sizes.curvatures / 2 + units[sizes.curved]
    shares = (
        slopes - largest[rows],
        -np.abs(sizes.gaps - largest),
        2 * (sizes.widths - units),
        2 * (roots - np.fmax.reduce(roots, initial=np.nan)),
    )
    return bool((np.concatenate(shares) < _OVERLOOKED).any())


def scales_at(model: Model, x: Floats, multipliers: Floats | None) -> Scales:
    """Scales for the neighbourhood of a point. Without multipliers, curvature plays no part."""
    sizes = _sizes_at(model, x, multipliers)
    return _scales(model, sizes, _natural_units(model, x, sizes))


def _scales(model: Model, sizes: _Sizes, units: Floats) -> Scales:
    (rows, columns), largest = model.jacobian_pattern, sizes.gaps.copy()
    np.fmax.at(largest, rows, sizes.slopes + units[columns])
    least = 1e-3 * 2.0 ** np.fmin(largest[: model.nonlinear_rows] - _SMALL_ROW, 0.0)
    return Scales(*_balanced(model, units), least)


@np.errstate(all="ignore")
def _sizes_at(model: Model, x: Floats, multipliers: Floats | None) -> _Sizes:
    rows, columns = model.jacobian_pattern
    slopes, values = model.jacobian(x), model.constraints(x)
    gaps = np.fmin(np.abs(values - model.row_lower), np.abs(values - model.row_upper))
    terms = np.bincount(rows, np.abs(slopes * x[columns]), model.rows)
    gaps[gaps <= ON_BOUND * terms] = 0.0
    active = np.where((gaps == 0.0) & (np.abs(values) > ON_BOUND * terms), terms, 0.0)
    slopes[(model.lower == model.upper)[columns]] = 0.0
    curved, curvatures = columns[:0], x[:0]
    if multipliers is not None:
        first, second = model.hessian_pattern
        curved, curvatures = first[first == second], model.hessian(x, multipliers)[first == second]
    widths = _size(model.upper - model.lower)
    return _Sizes(_size(slopes), _size(gaps), widths, curved, _size(curvatures), _size(active))


@np.errstate(all="ignore")
def _size(values: Floats) -> Floats:
    sizes = np.log2(np.abs(values))
    return np.where(np.isfinite(sizes), sizes, np.nan)


def _quantiles(groups: Ints, sizes: Floats, count: int, parts: int = 2) -> Floats:
    """The lower median, or the end of the first of more parts, of each group's known sizes.

    It disregards a big M or a penalty. A unit that is too small does less harm than a large one.
    """
    known = ~np.isnan(sizes)
    groups, sizes = groups[known], sizes[known]
    counts = np.bincount(groups, minlength=count)
    places = np.where(counts > 0, np.cumsum(counts) - counts + (counts - 1) // parts, -1)
    return np.append(sizes[np.lexsort((sizes, groups))], np.nan)[places]


def _natural_units(model: Model, x: Floats, sizes: _Sizes) -> Floats:
    """For each variable, a move that matters about as much as the other terms beside it.

    An integer variable's unit is 1. A row's is that of its known terms and its gap to its bound,
    and it passes that on to its other variables. The Lagrangian does likewise through curvature.
    A variable that neither reaches goes by its cost. The gap that a big M leaves is no reason for
    a unit that would drown an active row.
    """
    units = np.where(model.integer, 0.0, np.nan)
    rows, columns = model.jacobian_pattern
    slopes, gaps, widths, curved, curvatures, terms = sizes
    widths = widths.copy()
    np.fmin.at(widths, columns, np.maximum(terms[rows] + _HEADROOM - slopes, 0.0))
    terms_of, hints_of = np.append(rows, np.arange(model.rows)), np.append(columns, curved)
    for _ in range(_WAVES):
        if not np.isnan(units).any():
            break
        row_units = _quantiles(terms_of, np.append(slopes + units[columns], gaps), model.rows)
        (cost,) = _quantiles(0 * curved, curvatures + 2 * units[curved], 1)
        if np.isnan(cost) and np.isnan(units[curved]).all():
            cost = _size(np.array(model.objective(x)))
        hints = np.append(row_units[rows] - slopes, (cost - curvatures) / 2)
        found = np.where(np.isnan(units), _quantiles(hints_of, hints, model.size, 4), np.nan)
        if np.isnan(found).all():
            break
        units = np.where(np.isnan(found), units, np.fmin(found, widths))
    by_cost = _size(np.array(model.objective(x))) - _size(model.gradient(x))
    by_cost = np.fmin(widths, np.nan_to_num(by_cost))
    return np.rint(np.where(np.isnan(units), by_cost, units))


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
