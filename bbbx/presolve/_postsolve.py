"""Postsolve: the stack of the presolvers' records, which leads between two sets of variables.

The *original* variables are those of the user's flat model, and the *columns* are the variables of
the presolved one. Nothing outside this module may assume how the two are related.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.model._model import Model
from bbbx.tape._program import Program, execute

#: In place of an index: the variable has been added, or removed.
ABSENT = -1


def _gather(values: Any, indices: Ints, fill: Any) -> Any:
    return np.append(values, np.full(1, fill, values.dtype))[indices]


class Transform:
    """The record of one presolver that changes the variables.

    `sources` has, for each variable of the new model, the old one that it is, or `ABSENT`. `lower`
    and `upper` are a box of the old variables. This class reorders variables, and drops those
    that the box fixes. A subclass that adds variables gives them their values in `forward`, and
    one that removes others does so in `backward`. It must pickle, and run without JAX.
    """

    #: A checkpoint keeps its tree only under the same digest. It may be "" if no point is ruled
    #: out, and no variable is added that a search branches on.
    digest = ""
    #: Whether Booleans choose among the pieces of a function that is not convex as it is written.
    has_cases = False

    def __init__(self, lower: Floats, upper: Floats, sources: Ints) -> None:
        self.lower, self.upper, self.sources = lower, upper, sources

    def carried(self, values: Any, fill: Any) -> Any:
        """The entry of each new variable in an array of the old ones. An added one has `fill`."""
        return _gather(values, self.sources, fill)

    def forward(self, x: Floats) -> Floats:
        """The new model's point that stands for a point of the old one, as a new array."""
        return self.carried(x, 0.0)

    def backward(self, x: Floats) -> Floats:
        """A point of the old model that is no worse than this one of the new, as a new array."""
        return self._scattered(x, np.clip(0.0, self.lower, self.upper))

    def backward_box(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """A box that holds what `backward` makes of each feasible point in this one."""
        return self._scattered(lower, self.lower), self._scattered(upper, self.upper)

    def _scattered(self, values: Floats, removed: Floats) -> Floats:
        old, kept = removed.copy(), np.flatnonzero(self.sources != ABSENT)
        old[self.sources[kept]] = values[kept]
        return old


#: Fills in some added variables of a point, from those that come before them.
Step = Callable[[Floats], None]


class Extension(Transform):
    """Appends variables up to `size`. The steps, in turn, give them their values."""

    def __init__(self, lower: Floats, upper: Floats, size: int, steps: Sequence[Step]) -> None:
        places = np.arange(size)
        super().__init__(lower, upper, np.where(places < len(lower), places, ABSENT))
        self._steps = steps

    def forward(self, x: Floats) -> Floats:
        x = super().forward(x)
        with np.errstate(all="ignore"):
            for step in self._steps:
                step(x)
        return x


def compute(program: Program, variables: Ints, otherwise: Floats | float, x: Floats) -> None:
    """A step: set some variables to a program's outputs, where those are finite."""
    values = np.empty(len(variables))
    execute(program, x, values)
    x[variables] = np.where(np.isfinite(values), values, otherwise)


class Postsolve:
    """The records of all presolvers, from the first on, for a model of this size and these rows.

    An array of the columns may go on with more entries, such as those of the linear relaxation's
    auxiliary variables. While variables have only been appended, the way back is a slice, so it
    gives a view of its argument: copy that before changing it.

    Plugins, traces and checkpoints know each variable by its *number*, which presolve does not
    change. An original variable's number is its index. The added ones follow, in the order in which
    they were added.
    """

    def __init__(self, size: int, rows: int, records: tuple[Transform, ...] = ()) -> None:
        self.size, self._rows, self.records = size, rows, records
        numbers, count = np.arange(size), size
        for record in records:
            numbers = record.carried(numbers, ABSENT)
            added = np.flatnonzero(numbers == ABSENT)
            numbers[added], count = count + np.arange(len(added)), count + len(added)
        is_added = numbers >= size  # close the gaps that removals have left among these
        numbers[is_added] = size + np.argsort(np.argsort(numbers[is_added]))
        columns = np.full(size + is_added.sum(), ABSENT)
        columns[numbers] = np.arange(len(numbers))
        #: The number of each column; and the column of each number, or `ABSENT`.
        self.numbers, self.columns = numbers, columns
        #: Whether each column is its own number.
        self.keeps_order = np.array_equal(columns, np.arange(len(columns)))

    def then(self, record: Transform) -> "Postsolve":
        return Postsolve(self.size, self._rows, (*self.records, record))

    @property
    def digest(self) -> str:
        """The same for two stacks under which the numbered variables mean the same."""
        return "".join(record.digest for record in self.records)

    def forward(self, x: Floats) -> Floats:
        """The presolved model's point that stands for an original one, as a new array."""
        x = np.array(x, dtype=np.float64)
        for record in self.records:
            x = record.forward(x)
        return x

    def backward(self, x: Floats) -> Floats:
        """The original point that one of the presolved model stands for."""
        if self.keeps_order:
            return x[: self.size]
        x = x[: len(self.numbers)]
        for record in reversed(self.records):
            x = record.backward(x)
        return x

    def backward_box(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """A box of the original variables that holds all that a box of the columns stands for."""
        if self.keeps_order:
            return lower[: self.size], upper[: self.size]
        lower, upper = lower[: len(self.numbers)], upper[: len(self.numbers)]
        for record in reversed(self.records):
            lower, upper = record.backward_box(lower, upper)
        return lower, upper

    def forward_values(self, values: Any, fill: Any) -> Any:
        """For each column, its original variable's entry, such as a priority; or else `fill`."""
        return _gather(values, np.minimum(self.numbers, self.size), fill)

    def backward_values(self, values: Any, fill: Any) -> Any:
        """For each original variable, its column's entry, such as a mark; or else `fill`."""
        return _gather(values, self.columns[: self.size], fill)

    def number(self, column: int) -> int:
        """The number of a column, or of an auxiliary variable beyond those."""
        beyond = column - len(self.numbers)
        return int(self.numbers[column] if beyond < 0 else len(self.columns) + beyond)

    def column(self, number: int) -> int:
        """The inverse of `number`. It is `ABSENT` for a variable that has been removed."""
        beyond = number - len(self.columns)
        return int(self.columns[number] if beyond < 0 else len(self.numbers) + beyond)

    def multipliers(self, model: Model, multipliers: Floats) -> Floats:
        """Those of the user's constraints, in their units, from those of a presolved model's rows.

        A row carries its `origin` through every presolver, so rows need no record.
        """
        own = model.origin >= 0
        scaled = (model.row_scales * multipliers)[own]
        return np.bincount(model.origin[own], scaled, self._rows).astype(np.float64)
