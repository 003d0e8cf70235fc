"""Lifting: bring into a row the Booleans that are not in it, one after another."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.cuts._coefficients import take_up
from bbbx.cuts._probing import Implications, truth
from bbbx.cuts._slacks import sure_slacks
from bbbx.lp._rows import Rows, caps_of, first_of_each, spans

_PASSES = 4
_MOST_PAIRS = 50_000
#: The most rows that one row is compared with, and the most real variables in them.
_MOST_ALIKE, _MOST_REALS = 16, 4
#: Slack is taken up if it is this share of the row's big M.
_SHARE_OF_BIG_M = 0.01
_LEAST_DEPTH = 1e-4
#: Two rows are compared if the ratio of their entries lies between these.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-4, 1e4
#: A key holds an end below this, and a row's hash above it.
_ROOM_FOR_ENDS = 2**20


class _Pairs(NamedTuple):
    """Row `first[k]` less `weight[k]` times row `second[k]` loses a real variable."""

    first: Ints
    second: Ints
    weight: Floats


def _pairs(rows: Rows, integer: Mask) -> _Pairs:
    """Pair the switched rows that have the same few real variables."""
    reals = rows.only(~integer[rows.column])
    short = (
        (reals.lengths >= 2) & (reals.lengths <= _MOST_REALS) & (rows.lengths - reals.lengths == 1)
    )
    reals = reals.only((short & np.isinf(rows.floor))[reals.row])
    # Entries of one end in such rows get one key. A chance collision only adds a useless pair.
    marks = np.random.default_rng(0).integers(2**40, size=len(integer)).astype(np.float64)
    hash_of_row = reals.total(marks[reals.column]).astype(np.int64)
    keys = hash_of_row[reals.row] * _ROOM_FOR_ENDS + reals.ends
    order = np.argsort(keys, kind="stable")
    _, first, group, counts = np.unique(
        keys[order], return_index=True, return_inverse=True, return_counts=True
    )
    one, other = (order[p] for p in spans(first[group], np.minimum(counts[group], _MOST_ALIKE)))
    weight = reals.value[one] / reals.value[other]
    kept = (one != other) & (weight > _LEAST_WEIGHT) & (weight < _MOST_WEIGHT)
    kept &= np.cumsum(kept) <= _MOST_PAIRS
    return _Pairs(reals.row[one][kept], reals.row[other][kept], weight[kept])


def _differences(rows: Rows, given: Rows, pairs: _Pairs, caps: Floats) -> Rows:
    """Since the second row holds, the first has at least the slack of this difference.

    Rounding must not add slack here, so the opposite difference is formed and then turned round.
    """
    count = len(pairs.weight)
    target, weight = np.tile(np.arange(count), 2), np.concatenate([-np.ones(count), pairs.weight])
    both, source = rows.followed_by(given), np.concatenate([pairs.first, pairs.second + rows.size])
    opposite = both.combined(target, source, weight, count, caps)
    return opposite._replace(value=-opposite.value, limit=-opposite.limit)


def lift_alternatives(rows: Rows, implications: Implications, integer: Mask) -> Rows:
    """Give each row of a disjunction one M for each other alternative, or return `rows`.

    With x ≤ 2z in one case and x ≤ 3z in another, x − 2z is at most z in the second: often far
    less than a big M that bounds alone would give.
    """
    given, pairs = rows, _pairs(rows, integer)
    big = given.largest(np.abs(given.value) * integer[given.column])
    for _ in range(_PASSES if len(pairs.weight) else 0):
        slacks = sure_slacks(_differences(rows, given, pairs, implications.caps), implications)
        slacks = slacks._replace(row=pairs.first[slacks.row])
        slacks = slacks.at(slacks.slack > _SHARE_OF_BIG_M * big[slacks.row])
        if not len(slacks.row):
            break
        rows = take_up(rows, slacks.at(first_of_each(slacks.row, -slacks.slack)), implications.caps)
    return rows


def lifted_cuts(rows: Rows, x: Floats, implications: Implications, integer: Mask) -> Rows:
    """Lift rows and bounds by the literals that are truest at x.

    A real variable's bound becomes an implied bound, and a Boolean's becomes a clique.
    """
    implications = implications.only(truth(implications.literal, x) > _LEAST_DEPTH)
    ends = np.union1d(
        implications.end, np.flatnonzero(caps_of(x, x) > implications.caps + _LEAST_DEPTH)
    )
    rows = rows.followed_by(Rows.bounds(ends, implications.caps))
    rows, cuts = (
        rows.take((rows.excess(implications.caps) >= 0.0) & np.isinf(rows.floor)),
        Rows.none(),
    )
    for _ in range(_PASSES):
        slacks = sure_slacks(rows, implications)
        depth = slacks.slack * truth(slacks.literal, x)
        best = first_of_each(slacks.row, -depth)
        slacks = slacks.at(best[depth[best] > _LEAST_DEPTH])
        changed = np.bincount(slacks.row, minlength=rows.size) > 0
        cuts = cuts.followed_by(rows.take(~changed & (rows.distance(x) > _LEAST_DEPTH)))
        if not changed.any():
            return cuts
        rows = take_up(rows, slacks, implications.caps).take(changed)
    return cuts.followed_by(rows)
