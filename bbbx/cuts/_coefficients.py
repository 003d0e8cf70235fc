"""Coefficient tightening: take up the slack that a row is sure to have when a literal is true.

If literal ℓ leaves a·x at most b − d, then a·x + d·ℓ ≤ b holds at every integer point and implies
a·x ≤ b. That cuts a big M down to size, and turns a tangent plane into a perspective cut.
"""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import LEAST_EXCESS
from bbbx.cuts._outward import Sums
from bbbx.cuts._probing import Facts
from bbbx.cuts._rows import Rows, first_of_each, opposite, spans, starts_of

_PASSES = 4
#: The most pairs of an entry and an implication that are looked at.
_MOST_PAIRS = 1_000_000
#: Slack is taken up if it is this share of the coefficient that it changes.
_SHARE_OF_COEFFICIENT = 1e-3
#: A Boolean's coefficient below this, and below this share of its row's largest, is dropped. The
#: limit pays for it.
_TRACE = 1e-9


class Slacks(NamedTuple):
    """Where `literal[k]` is true, `row[k]` has at least `slack[k]` to spare."""

    row: Ints
    literal: Ints
    slack: Floats

    def at(self, places: Ints | Mask) -> "Slacks":
        return Slacks(self.row[places], self.literal[places], self.slack[places])


def sure_slacks(rows: Rows, facts: Facts, least: float = 0.0) -> Slacks:
    """The slacks above `least`, for the literals that narrow a row's variables."""
    ends, width = rows.ends, len(facts.caps)
    starts = starts_of(facts.end, width)
    counts = np.diff(starts)[ends]
    counts[np.cumsum(counts) > _MOST_PAIRS] = 0
    entry, implication = spans(starts[ends], counts)
    keys = rows.row[entry] * width + facts.literal[implication]
    pairs, pair = np.unique(keys, return_inverse=True)
    row, literal = pairs // width, pairs % width

    # Start from each row's excess over the box, and exchange the caps that the literal lowers.
    size, unbounded = np.abs(rows.value), np.isinf(facts.caps[ends])
    cap = np.where(unbounded, 0.0, facts.caps[ends])
    excess = Sums.of(-rows.limit).plus(rows.row, size, cap).at(row)
    excess = excess.plus(pair, -size[entry], cap[entry])
    slack = -excess.plus(pair, size[entry], facts.cap[implication]).rounded_up()
    bounded = rows.total(unbounded)[row] == np.bincount(pair, unbounded[entry])
    return Slacks(row, literal, slack).at(bounded & (slack > least))


def take_up(rows: Rows, slacks: Slacks, caps: Floats) -> Rows:
    """Add slack·literal to each row, which may appear once."""
    row, literal, slack = slacks
    negated = literal % 2 == 0
    limit = Sums.of(rows.limit).plus(row[negated], -slack[negated])
    return rows.plus(row, literal // 2, np.where(negated, -slack, slack), limit, caps)


def tighten(rows: Rows, facts: Facts, integer: Mask) -> Rows:
    """Shrink the coefficients of the integer variables in one-sided rows, or return `rows`."""
    given = rows
    for _ in range(_PASSES):
        narrower = _tighten_booleans(_tighten_by_range(rows, facts.caps, integer), facts)
        if narrower is rows:
            break
        rows = narrower
    if rows is given:
        return given
    least = _TRACE * np.minimum(rows.largest(np.abs(rows.value)), 1.0)
    traces = (np.abs(rows.value) < least[rows.row]) & np.isinf(rows.floor)[rows.row]
    booleans = integer & (facts.caps[0::2] == 1.0) & (facts.caps[1::2] == 0.0)
    return rows.without(traces & booleans[rows.column], facts.caps)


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


def _tighten_booleans(rows: Rows, facts: Facts) -> Rows:
    """In each row, tighten the one Boolean of its own that gains most."""
    slacks, width = sure_slacks(rows, facts), len(facts.caps)
    if not len(slacks.row):
        return rows
    places, wanted = rows.row * width + rows.column, slacks.row * width + slacks.literal // 2
    entry = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
    own = (places[entry] == wanted) & np.isinf(rows.floor)[slacks.row]
    can_bind = rows.excess(facts.caps) > _TRACE
    worthwhile = slacks.slack > _SHARE_OF_COEFFICIENT * np.abs(rows.value[entry])
    slacks = slacks.at(own & can_bind[slacks.row] & worthwhile)
    if not len(slacks.row):
        return rows
    return take_up(rows, slacks.at(first_of_each(slacks.row, -slacks.slack)), facts.caps)


def redundant(rows: Rows, caps: Floats) -> Mask:
    """The rows that hold throughout a box."""
    return (rows.excess(caps) <= 0.0) & (rows.negated().excess(caps) <= 0.0)
