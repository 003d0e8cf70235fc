"""Coefficient tightening: take up the slack that a row is sure to have when a literal is true.

If literal ℓ leaves a·x at most b − d, then a·x + d·ℓ ≤ b holds at every integer point and implies
a·x ≤ b. That cuts a big M down to size, and turns a tangent plane into a perspective cut.
"""

from typing import NamedTuple

import numpy as np

from bbbx._arrays import Floats, Ints, Mask
from bbbx.cuts._probing import Facts
from bbbx.cuts._rows import ROUNDING, Rows, first_of_each, spans, starts_of

_PASSES = 4
#: The most pairs of an entry and an implication that are looked at.
_MOST_PAIRS = 1_000_000
#: Slack is taken up if it is this share of the coefficient that it changes.
_WORTHWHILE = 1e-3
#: A coefficient of an integer variable that rounding leaves below this is dropped.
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

    before = np.abs(rows.value) * facts.caps[ends]
    after = np.abs(rows.value)[entry] * facts.cap[implication]
    unbounded = np.isinf(before)
    before[unbounded] = 0.0
    most = rows.total(before)[row] + np.bincount(pair, after - before[entry])
    size = (rows.total(np.abs(before)) + np.abs(rows.limit))[row] + np.bincount(pair, np.abs(after))
    slack = rows.limit[row] - most - ROUNDING * size
    bounded = rows.total(unbounded)[row] == np.bincount(pair, unbounded[entry])
    return Slacks(row, literal, slack).at(bounded & (slack > least) & np.isfinite(slack))


def take_up(rows: Rows, slacks: Slacks) -> Rows:
    """Add slack·literal to each row, which may appear once."""
    row, literal, slack = slacks
    negated, limit = literal % 2 == 0, rows.limit.copy()
    limit[row[negated]] -= slack[negated]
    return rows._replace(limit=limit).plus(row, literal // 2, np.where(negated, -slack, slack))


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
    traces = (np.abs(rows.value) < _TRACE) & np.isinf(rows.floor)[rows.row]
    booleans = integer & (facts.caps[0::2] == 1.0) & (facts.caps[1::2] == 0.0)
    return rows.without(traces & booleans[rows.column], facts.caps)


def _tighten_by_range(rows: Rows, caps: Floats, integer: Mask) -> Rows:
    """If a row can exceed its limit by e at most, no integer variable needs more weight than e."""
    size, cap = np.abs(rows.value), caps[rows.ends]
    error = ROUNDING * (rows.total(np.abs(size * cap)) + np.abs(rows.limit))
    excess = rows.total(size * cap) - rows.limit
    useful = np.isinf(rows.floor) & (excess > 1e3 * error) & (excess > 1e-4)
    needed = np.where(useful, excess + error, np.inf)[rows.row]
    free = integer[rows.column] & (cap + caps[rows.ends ^ 1] > 0.0)
    heavy = free & (needed < (1.0 - _WORTHWHILE) * size)
    if not heavy.any():
        return rows
    limit = rows.limit - rows.total(np.where(heavy, (size - needed) * cap, 0.0))
    value = np.where(heavy, np.copysign(needed, rows.value), rows.value)
    return rows._replace(value=value, limit=limit)


def _tighten_booleans(rows: Rows, facts: Facts) -> Rows:
    """In each row, tighten the one Boolean of its own that gains most."""
    slacks, width = sure_slacks(rows, facts), len(facts.caps)
    if not len(slacks.row):
        return rows
    places, wanted = rows.row * width + rows.column, slacks.row * width + slacks.literal // 2
    entry = np.minimum(np.searchsorted(places, wanted), len(places) - 1)
    own = (places[entry] == wanted) & np.isinf(rows.floor)[slacks.row]
    can_bind = rows.total(np.abs(rows.value) * facts.caps[rows.ends]) > rows.limit + _TRACE
    worthwhile = slacks.slack > _WORTHWHILE * np.abs(rows.value[entry])
    slacks = slacks.at(own & can_bind[slacks.row] & worthwhile)
    if not len(slacks.row):
        return rows
    return take_up(rows, slacks.at(first_of_each(slacks.row, -slacks.slack)))


def redundant(rows: Rows, caps: Floats) -> Mask:
    """The rows that hold throughout a box."""
    size = np.abs(rows.value)
    most, least = rows.total(size * caps[rows.ends]), -rows.total(size * caps[rows.ends ^ 1])
    return (most <= rows.limit) & (least >= rows.floor)
