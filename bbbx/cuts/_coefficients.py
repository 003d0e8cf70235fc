"""Coefficient tightening: take up the slack that a row is sure to have when a literal is true.

If literal ℓ leaves a·x at most b − d, then a·x + d·ℓ ≤ b holds at every integer point and implies
a·x ≤ b. That cuts a big M down to size, and turns a tangent plane into a perspective cut.
"""

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import LEAST_EXCESS
from bbbx.cuts._probing import Implications
from bbbx.cuts._slacks import Slacks, sure_slacks
from bbbx.lp._outward import Sums
from bbbx.lp._rows import Rows, first_of_each, is_boolean, opposite

_PASSES = 4
#: Slack is taken up if it is this share of the coefficient that it changes.
_SHARE_OF_COEFFICIENT = 1e-3
#: A Boolean's coefficient below this, and below this share of its row's largest, is dropped. The
#: limit pays for it.
_TRACE = 1e-9


def take_up(rows: Rows, slacks: Slacks, caps: Floats) -> Rows:
    """Add slack·literal to each row, which may appear once."""
    row, literal, slack = slacks
    negated = literal % 2 == 0
    limit = Sums.of(rows.limit).plus(row[negated], -slack[negated])
    return rows.plus(row, literal // 2, np.where(negated, -slack, slack), limit, caps)


def tighten(rows: Rows, implications: Implications, integer: Mask) -> Rows:
    """Shrink the coefficients of the integer variables in one-sided rows, or return `rows`."""
    given = rows
    for _ in range(_PASSES):
        narrower = _tighten_booleans(
            _tighten_by_range(rows, implications.caps, integer), implications
        )
        if narrower is rows:
            break
        rows = narrower
    if rows is given:
        return given
    least = _TRACE * np.minimum(rows.largest(np.abs(rows.value)), 1.0)
    traces = (np.abs(rows.value) < least[rows.row]) & np.isinf(rows.floor)[rows.row]
    return rows.without(
        traces & is_boolean(implications.caps, integer)[rows.column], implications.caps
    )


def _tighten_by_range(rows: Rows, caps: Floats, integer: Mask) -> Rows:
    """If a row can exceed its limit by e at most, no integer variable needs more weight than e."""
    size, cap, excess = np.abs(rows.value), caps[rows.ends], rows.excess(caps)
    needed = np.where(np.isinf(rows.floor) & (excess > LEAST_EXCESS), excess, np.inf)[rows.row]
    free = integer[rows.column] & (cap + caps[opposite(rows.ends)] > 0.0)
    heavy = free & (needed < (1.0 - _SHARE_OF_COEFFICIENT) * size)
    if not heavy.any():
        return rows
    # The row stays as it was where these variables are at their caps.
    row, cap = rows.row[heavy], cap[heavy]
    limit = Sums.of(rows.limit).plus(row, -size[heavy], cap).plus(row, needed[heavy], cap)
    value = np.where(heavy, np.copysign(needed, rows.value), rows.value)
    return rows._replace(value=value, limit=limit.rounded_up())


def _tighten_booleans(rows: Rows, implications: Implications) -> Rows:
    """In each row, tighten the one Boolean of its own that gains most."""
    slacks, width = sure_slacks(rows, implications), len(implications.caps)
    if not len(slacks.row):
        return rows
    places, wanted = rows.row * width + rows.column, slacks.row * width + slacks.literal // 2
    entry = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
    own = (places[entry] == wanted) & np.isinf(rows.floor)[slacks.row]
    can_bind = rows.excess(implications.caps) > _TRACE
    worthwhile = slacks.slack > _SHARE_OF_COEFFICIENT * np.abs(rows.value[entry])
    slacks = slacks.at(own & can_bind[slacks.row] & worthwhile)
    if not len(slacks.row):
        return rows
    return take_up(rows, slacks.at(first_of_each(slacks.row, -slacks.slack)), implications.caps)


def redundant(rows: Rows, caps: Floats) -> Mask:
    """The rows that hold throughout a box."""
    return (rows.excess(caps) <= 0.0) & (rows.negated().excess(caps) <= 0.0)
