"""Cuts that add up the demands which alternatives make on one real variable.

Let t ≥ 0 be the variable's distance from an end. Each of some rows says h_k ≤ t, and has h_k ≤ 0
unless it is switched on. If at most one of them is on at a time, then Σ h_k ≤ t.
"""

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.cuts._coefficients import take_up
from bbbx.cuts._probing import Implications, truth
from bbbx.cuts._slacks import sure_slacks
from bbbx.lp._outward import Sums, difference_up
from bbbx.lp._rows import Rows, first_of_each, opposite

#: When its row is off, h_k may overshoot 0 by this much. The cut is relaxed to match.
_OVERSHOOT = 1e-6
_LEAST_DEMAND = 1e-6
_SMALLEST_COEFFICIENT = 1e-4
_MOST_ENDS, _MOST_ALTERNATIVES = 200, 30


def merged_cuts(rows: Rows, x: Floats, implications: Implications, integer: Mask) -> Rows:
    """Cuts that x violates, from rows that hold at every feasible point."""
    rows, on, excess = _switched(rows, x, implications)
    ends, size = rows.ends, np.abs(rows.value)
    distance = implications.caps[ends] - np.sign(rows.value) * x[rows.column]
    demand = distance - (rows.limit - rows.total(rows.value * x[rows.column]))[rows.row] / size
    # That a row holds when off may rest on t > 0, which h_k does not contain.
    borrowed = difference_up(
        implications.caps[ends], implications.caps_under(opposite(on[rows.row]), ends)
    )
    weight = _reciprocal_up(size)
    overshoot = Sums.of(borrowed).plus(np.arange(len(ends)), weight, excess[rows.row]).rounded_up()
    usable = ~integer[rows.column] & np.isfinite(demand) & (overshoot < _OVERSHOOT)
    usable &= size > _SMALLEST_COEFFICIENT * rows.largest(size)[rows.row]
    entries = np.flatnonzero(usable & (demand > -_LEAST_DEMAND))
    entries = entries[
        first_of_each(
            ends[entries] * len(implications.caps) + on[rows.row[entries]], -demand[entries]
        )
    ]
    total = np.bincount(ends[entries], demand[entries], len(implications.caps))
    entries = entries[total[ends[entries]] > distance[entries] + _LEAST_DEMAND]
    entries = entries[np.argsort(-demand[entries], kind="stable")]
    groups = []
    for end in np.unique(ends[entries])[:_MOST_ENDS]:
        rivals = entries[ends[entries] == end][:_MOST_ALTERNATIVES]
        if len(group := rivals[_exclusive(on[rows.row[rivals]], implications)]) > 1:
            groups.append(group)
    return _sums(rows, groups, weight, overshoot, implications.caps) if groups else Rows.none()


def _reciprocal_up(size: Floats) -> Floats:
    """A row is scaled by this, so that h_k keeps no positive multiple of t."""
    weight = 1.0 / size
    short = Sums.of(np.ones(len(size))).plus(np.arange(len(size)), -weight, size).rounded_up() > 0.0
    return np.where(short, np.nextafter(weight, np.inf), weight)


def _switched(rows: Rows, x: Floats, implications: Implications) -> tuple[Rows, Ints, Floats]:
    """The rows that bind only if a literal is true, tightened by the least true such literal.

    With them come the literals, and what the rows may exceed their limits by when off.
    """
    slacks = sure_slacks(rows, implications, -_OVERSHOOT)
    # In a tie, y = 1 is the better "on": it excludes more than another Boolean's being 0 does.
    order = 1e-6 * (slacks.literal % 2) - truth(slacks.literal, x)
    slacks = slacks.at(first_of_each(slacks.row, order))
    rows = take_up(rows, slacks.at(slacks.slack > 0.0), implications.caps)
    switched = np.bincount(slacks.row, minlength=rows.size) > 0
    return rows.take(switched), opposite(slacks.literal), np.maximum(-slacks.slack, 0.0)


def _exclusive(literals: Ints, implications: Implications) -> list[int]:
    """Pick, from the first on, literals of which no two can be true together."""
    excludes = implications.excludes(literals[:, None], literals[None, :])
    picked: list[int] = []
    for k, row in enumerate((excludes | excludes.T).tolist()):
        if all(row[other] for other in picked):
            picked.append(k)
    return picked


def _sums(rows: Rows, groups: list[Ints], weight: Floats, overshoot: Floats, caps: Floats) -> Rows:
    """Σ (h_k − t) + (count − 1)·t ≤ 0, for each group of entries of one end."""
    counts, entries = np.array([len(group) for group in groups]), np.concatenate(groups)
    cut, end = np.arange(len(groups)), rows.ends[[group[0] for group in groups]]
    bounds = Rows.bounds(end, caps)  # each says −t ≤ 0
    target = np.repeat(cut, counts)
    sums = rows.followed_by(bounds).combined(
        np.concatenate([target, cut]),
        np.concatenate([rows.row[entries], rows.size + cut]),
        np.concatenate([weight[entries], 1.0 - counts]),
        len(groups),
        caps,
    )
    return sums._replace(limit=Sums.of(sums.limit).plus(target, overshoot[entries]).rounded_up())
