"""The decisions of a model, and the steps that change one of them.

A slot is an integer variable, or the Booleans of a one-of row (Σ z = 1), which move together.
"""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.model._model import Model

#: The steps of a wide variable: up to this length each way, and this many random ones.
_NEAR, _FAR = 3, 4
_REACH = 1000.0  # of a random step, or the variable's own size if that is more


class Steps(NamedTuple):
    """Step i sets `cleared[i]` to 0, and then `variable[i]` to `value[i]`."""

    slot: Ints
    cleared: Ints
    variable: Ints
    value: Floats

    def at(self, places: Ints | Mask) -> "Steps":
        return Steps(*(part[places] for part in self))  # type: ignore[arg-type]

    def points(self, x: Floats, moves: Ints) -> Floats:
        """The point after each move, which is a row of steps in different slots. One may repeat."""
        points, rows = np.tile(x, (len(moves), 1)), np.arange(len(moves))[:, None]
        points[rows, self.cleared[moves]] = 0.0
        points[rows, self.variable[moves]] = self.value[moves]
        return points


class Slots:
    """They are numbered in the order of their variables, so that neighbours stay neighbours."""

    def __init__(self, model: Model, lower: Floats, upper: Floats) -> None:
        self._lower, self._upper = lower, upper
        free = model.integer & (lower < upper)
        leader = _leaders(model, free & (lower == 0.0) & (upper == 1.0), upper > lower)
        self._members = np.flatnonzero(leader >= 0)
        self._scalars = np.flatnonzero(free & (leader < 0))
        leader[self._scalars] = self._scalars
        firsts = np.unique(leader[free])
        self.count = len(firsts)
        self._slot = np.where(free, np.searchsorted(firsts, leader), -1)
        values = np.bincount(self._slot[self._members], minlength=self.count).astype(float)
        values[self._slot[self._scalars]] = (upper - lower + 1)[self._scalars]
        #: The logarithm of the number of points.
        self.log_size = float(np.log(values).sum())

    def settled(self, x: Floats) -> Floats:
        """A point near x that has a value in each slot."""
        x, members = x.clip(self._lower, self._upper), self._members
        x[self._scalars] = np.rint(x[self._scalars])
        order = members[np.argsort(-x[members], kind="stable")]
        x[members] = 0.0
        x[order[np.unique(self._slot[order], return_index=True)[1]]] = 1.0
        return x

    def shuffled(self, x: Floats, slots: Ints, random: np.random.Generator) -> Floats:
        """x with a random value in each of these slots."""
        x, chosen = x.copy(), np.flatnonzero(np.isin(self._slot, slots))
        reach = np.maximum(_REACH, np.abs(x[chosen]))
        low = np.maximum(self._lower[chosen], x[chosen] - reach)
        high = np.minimum(self._upper[chosen], x[chosen] + reach)
        is_member = np.isin(chosen, self._members)
        x[chosen] = random.uniform(low - 0.5 * ~is_member, high + 0.5 * ~is_member)
        return self.settled(x)

    def steps(self, x: Floats, random: np.random.Generator) -> Steps:
        """Each other choice in a one-of row, and the near and a few far values of a variable."""
        members, scalars, slot = self._members, self._scalars, self._slot
        is_on, chosen = x[members] > 0.5, np.zeros(self.count, np.int64)
        chosen[slot[members[is_on]]], others = members[is_on], members[~is_on]

        at, low, high = (a[scalars, None] for a in (x, self._lower, self._upper))
        reach = np.minimum(np.maximum(at - low, high - at), np.maximum(_REACH, np.abs(at)))
        far = np.rint((_NEAR + 1) * (reach / (_NEAR + 1)) ** random.random((len(scalars), _FAR)))
        far[reach[:, 0] <= _NEAR] = np.nan
        near = np.broadcast_to(np.repeat(np.arange(1.0, _NEAR + 1), 2), (len(scalars), 2 * _NEAR))
        values = at + np.hstack([near, far]) * np.tile([1.0, -1.0], _NEAR + _FAR // 2)
        rows, columns = np.nonzero((low <= values) & (values <= high))

        variable = np.concatenate([others, scalars[rows]])
        cleared = np.concatenate([chosen[slot[others]], scalars[rows]])
        value = np.concatenate([np.ones(len(others)), values[rows, columns]])
        return Steps(slot[variable], cleared, variable, value)


def _leaders(model: Model, boolean: Mask, varies: Mask) -> Ints:
    """For each variable of a one-of row, the row's first; otherwise −1. No two rows share one."""
    (rows, columns), first = model.linear_pattern, model.nonlinear_rows
    leader, order = np.full(model.size, -1), np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(model.rows - first + 1))
    for row in np.flatnonzero((model.row_lower == model.row_upper)[first:]).tolist():
        entries = order[starts[row] : starts[row + 1]]
        members = columns[entries][varies[columns[entries]]]
        is_one_of = (model.linear_values[entries] == model.row_lower[first + row]).all()
        if is_one_of and len(members) > 1 and (boolean[members] & (leader[members] < 0)).all():
            leader[members] = members.min()
    return leader
