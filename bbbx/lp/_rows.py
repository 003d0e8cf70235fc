"""Sparse linear rows, and a box written as caps.

A box has two ends for each variable: end 2j caps x_j, and end 2j + 1 caps −x_j. The largest value
of a term a·x_j is then |a| times the cap of the end that it leans on.

A row that is made from others holds in exact arithmetic wherever they do, within the caps: its
limit is rounded up, and pays for the rounding of its coefficients.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask, Pattern
from bbbx.lp._outward import Sums, difference_up
from bbbx.model._model import Model


def caps_of(lower: Floats, upper: Floats) -> Floats:
    return np.column_stack([upper, -lower]).ravel()


def is_fixed(caps: Floats) -> Mask:
    return caps[0::2] + caps[1::2] == 0.0  # upper − lower


def is_boolean(caps: Floats, integer: Mask) -> Mask:
    return integer & (caps[0::2] == 1.0) & (caps[1::2] == 0.0)


def opposite(ends: Ints) -> Ints:
    """The other end of the same variable. Of a literal, this is its negation."""
    return ends ^ 1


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
    origin: Ints  # as in `Model`: negative for a row that is not one of the problem's own

    @classmethod
    def of(cls, row: Ints, column: Ints, value: Floats, limit: Floats) -> Self:
        """New rows a·x ≤ limit, from entries at distinct places, in any order."""
        floor, origin = np.full(len(limit), -np.inf), np.full(len(limit), -1)
        order = np.lexsort((column, row))
        return cls(row, column, value, limit, floor, origin).only(order[value[order] != 0.0])

    @classmethod
    def of_forms(cls, forms: list[dict[int, float]], limit: Floats) -> Self:
        """The same from each row's coefficients by column."""
        row = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        column = np.array([j for form in forms for j in form], np.int64)
        value = np.array([a for form in forms for a in form.values()], np.float64)
        return cls.of(row, column, value, limit)

    @classmethod
    def around(
        cls,
        places: tuple[Ints, Ints],
        values: tuple[Floats, Floats],
        limit: Sums,
        caps: Floats,
        centre: Floats | float = 0.0,
    ) -> Self:
        """New rows from a·(x − centre) ≤ limit, whose a is known only to lie between two values.

        The lower value overstates a term only where x is below the centre, and the higher only
        above it. The side with less room is taken, so a variable that is at least 0 costs nothing.
        """
        (row, column), (low, high) = places, values
        centre = np.full(len(row), centre)
        above = difference_up(caps[2 * column], centre)
        below = difference_up(caps[2 * column + 1], -centre)
        value, room = np.where(below <= above, low, high), np.minimum(below, above).clip(0.0)
        doubt = difference_up(high, low)
        limits = limit.plus(row, value, centre).plus(row, doubt, room).rounded_up()
        limits[row[np.isinf(doubt)]] = np.inf
        return cls.of(row, column, np.where(np.isinf(limits)[row], 0.0, value), limits)

    @classmethod
    def _of_products(
        cls, row: Ints, column: Ints, a: Floats, b: Floats | float, limit: Sums, caps: Floats
    ) -> Self:
        """New rows whose coefficient at each place is the sum of the a·b there."""
        places, which = np.unique(row * len(caps) + column, return_inverse=True)
        zero = Sums.of(np.zeros(len(places)))
        values = -zero.plus(which, -a, b).rounded_up(), zero.plus(which, a, b).rounded_up()
        return cls.around(np.divmod(places, len(caps)), values, limit, caps)

    @classmethod
    def none(cls) -> Self:
        return cls.of(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    @classmethod
    def bounds(cls, ends: Ints, caps: Floats) -> Self:
        """For each of these ends, the row that holds it to its cap."""
        return cls.of(np.arange(len(ends)), ends // 2, 1.0 - 2.0 * (ends % 2), caps[ends])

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

    def excess(self, caps: Floats) -> Floats:
        """The most by which each row can exceed its limit in a box: negative if it never binds."""
        most = Sums.of(-self.limit).plus(self.row, np.abs(self.value), caps[self.ends])
        return np.where(self.limit == np.inf, -np.inf, most.rounded_up())

    def distance(self, x: Floats) -> Floats:
        """How far a point is beyond each limit: negative if it meets it."""
        norm = np.sqrt(self.total(self.value**2))
        return (self.total(self.value * x[self.column]) - self.limit) / np.maximum(norm, 1e-100)

    def only(self, entries: Mask | Ints) -> Self:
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

    def negated(self) -> Self:
        return self._replace(value=-self.value, limit=-self.floor, floor=-self.limit)

    def combined(
        self, target: Ints, source: Ints, weight: Floats, count: int, caps: Floats
    ) -> Self:
        """New rows: row `target[k]` has `weight[k]` times row `source[k]` among its terms.

        Whatever the weights' signs, its a·x − limit is at most the exact sum of theirs.
        """
        place, entry = self.entries_of(source)
        limit = Sums.of(np.zeros(count)).plus(target, weight, self.limit[source])
        factors = weight[place], self.value[entry]
        return self._of_products(target[place], self.column[entry], *factors, limit, caps)

    def plus(self, row: Ints, column: Ints, value: Floats, limit: Sums, caps: Floats) -> Self:
        """Add to the coefficients, and set new limits. A row that changes loses its floor."""
        floor = self.floor.copy()
        floor[row] = -np.inf
        row, column = np.concatenate([self.row, row]), np.concatenate([self.column, column])
        rows = self._of_products(row, column, np.concatenate([self.value, value]), 1.0, limit, caps)
        return rows._replace(floor=floor, origin=self.origin)

    def followed_by(self, other: "Rows") -> Self:
        other = other._replace(row=other.row + self.size)
        return type(self)(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def without(self, entries: Mask, caps: Floats) -> Self:
        """Drop entries, and raise each limit by the most that they could have taken away."""
        dropped = self.only(entries)
        limit = Sums.of(self.limit).plus(
            dropped.row, np.abs(dropped.value), caps[opposite(dropped.ends)]
        )
        return self._replace(limit=limit.rounded_up()).only(~entries)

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
