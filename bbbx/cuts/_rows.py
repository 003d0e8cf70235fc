"""Sparse linear rows, and a box written as caps.

A box has two ends for each variable: end 2j caps x_j, and end 2j + 1 caps −x_j. The largest value
of a term a·x_j is then |a| times the cap of the end that it leans on.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bbbx._arrays import Floats, Ints, Mask
from bbbx._model import Model, Pattern

#: Bounds the rounding error of a sum, relative to the sizes of its terms.
ROUNDING = 1e-14


def caps_of(lower: Floats, upper: Floats) -> Floats:
    return np.column_stack([upper, -lower]).ravel()


def starts_of(lines: Ints, count: int) -> Ints:
    """Where each line begins among entries that are sorted by line."""
    return np.searchsorted(lines, np.arange(count + 1))


def first_of_each(groups: Ints, order: Floats) -> Ints:
    """The place in each group at which `order` is least."""
    places = np.lexsort((order, groups))
    return places[np.diff(groups[places], prepend=-1) != 0]


def spans(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The ranges of these lengths from these starts, end to end: which range, and which number."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (first - np.cumsum(counts) + counts)[which]


class Rows(NamedTuple):
    """floor ≤ a·x ≤ limit, with entries that are not zero, sorted by row and then by column."""

    row: Ints
    column: Ints
    value: Floats
    limit: Floats
    floor: Floats
    origin: Ints

    @classmethod
    def of(cls, row: Ints, column: Ints, value: Floats, limit: Floats) -> Self:
        """New rows a·x ≤ limit, from entries in any order."""
        floor, origin = np.full(len(limit), -np.inf), np.full(len(limit), -1)
        return cls(row[:0], column[:0], value[:0], limit, floor, origin).plus(row, column, value)

    @classmethod
    def none(cls) -> Self:
        return cls.of(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    @classmethod
    def linear(cls, model: Model) -> Self:
        """A model's linear rows. One that has only a lower bound is negated."""
        first, (row, column) = model.nonlinear_rows, model.linear_pattern
        lower, upper = model.row_lower[first:], model.row_upper[first:]
        turned = np.isinf(upper)
        value = np.where(turned[row], -model.linear_values, model.linear_values)
        limit, floor = np.where(turned, -lower, upper), np.where(turned, -upper, lower)
        return cls(row, column, value, limit, floor, model.origin[first:]).only(value != 0.0)

    @property
    def size(self) -> int:
        return len(self.limit)

    @property
    def ends(self) -> Ints:
        """For each entry, the end of the box at which it is largest."""
        return 2 * self.column + (self.value < 0.0)

    @property
    def lengths(self) -> Ints:
        return np.bincount(self.row, minlength=self.size)

    def total(self, terms: Floats | Mask) -> Floats:
        """Sum one number for each entry into one for each row."""
        return np.bincount(self.row, terms, self.size).astype(np.float64)

    def largest(self, terms: Floats) -> Floats:
        most = np.zeros(self.size)
        np.maximum.at(most, self.row, terms)
        return most

    def distance(self, x: Floats) -> Floats:
        """How far a point is beyond each limit: negative if it meets it."""
        norm = np.sqrt(self.total(self.value**2))
        return (self.total(self.value * x[self.column]) - self.limit) / np.maximum(norm, 1e-100)

    def only(self, entries: Mask) -> Self:
        return self._replace(
            row=self.row[entries], column=self.column[entries], value=self.value[entries]
        )

    def take(self, rows: Mask) -> Self:
        row, column, value, *by_row = self.only(rows[self.row])
        renumbered = (np.cumsum(rows) - 1)[row]
        return type(self)(renumbered, column, value, *(part[rows] for part in by_row))  # type: ignore[arg-type]

    def entries_of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The entries of a list of rows, each with its row's place in the list."""
        return spans(starts_of(self.row, self.size)[rows], self.lengths[rows])

    def combined(self, target: Ints, source: Ints, weight: Floats, count: int) -> Self:
        """New rows: row `target[k]` has `weight[k]` times row `source[k]` among its terms."""
        place, entry = self.entries_of(source)
        limit = np.bincount(target, weight * self.limit[source], count).astype(np.float64)
        return self.of(target[place], self.column[entry], weight[place] * self.value[entry], limit)

    def plus(self, row: Ints, column: Ints, value: Floats) -> Self:
        """Add to the coefficients."""
        row, column = np.concatenate([self.row, row]), np.concatenate([self.column, column])
        width = column.max(initial=0) + 1
        places, which = np.unique(row * width + column, return_inverse=True)
        value = np.bincount(which, np.concatenate([self.value, value])).astype(np.float64)
        summed = self._replace(row=places // width, column=places % width, value=value)
        return summed.only(value != 0.0)

    def followed_by(self, other: "Rows") -> Self:
        other = other._replace(row=other.row + self.size)
        return type(self)(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def without(self, entries: Mask, caps: Floats) -> Self:
        """Drop entries, and raise each limit by the most that they could have taken away."""
        rise = np.where(entries, np.abs(self.value) * caps[self.ends ^ 1], 0.0)
        return self._replace(limit=self.limit + self.total(rise)).only(~entries)

    def into(self, model: Model) -> Model:
        """The model with these for its linear rows."""
        first = model.nonlinear_rows
        return replace(
            model,
            row_lower=np.concatenate([model.row_lower[:first], self.floor]),
            row_upper=np.concatenate([model.row_upper[:first], self.limit]),
            origin=np.concatenate([model.origin[:first], self.origin]),
            linear_pattern=Pattern(self.row, self.column),
            linear_values=self.value,
        )
