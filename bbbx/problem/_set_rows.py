"""Special ordered sets as indicator constraints, which need no bounds on their members."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats
from bbbx.model._ordered_sets import OrderedSet


class SetRows:
    """The rows Σ ±x ≤ 0, each of which holds only if a Boolean has a certain value.

    The excluded members that keep one sign share a row. Each of the others has two.
    """

    def __init__(self, sets: Sequence[OrderedSet], lower: Floats, upper: Floats) -> None:
        signs = np.where(lower >= 0.0, 1.0, np.where(upper <= 0.0, -1.0, 0.0))
        rows: list[tuple[int, int, Any, Any]] = []
        for each in sets:
            for boolean, value, places in each.exclusions():
                members = each.members[places]
                if len(signed := members[signs[members] != 0.0]):
                    rows.append((value, boolean, signed, signs[signed]))
                for j in members[signs[members] == 0.0]:
                    rows += [(value, boolean, [j], [sign]) for sign in (1.0, -1.0)]
        rows.sort(key=lambda row: row[0])
        values, booleans, columns, factors = zip(*rows, strict=True)
        self._values, self._booleans = np.array(values, np.int64), np.array(booleans, np.int64)
        self._rows = np.repeat(np.arange(len(rows)), list(map(len, columns)))
        self._columns = np.concatenate(columns)
        self._factors = np.concatenate(factors)
        self._may_be_zero = ((lower <= 0.0) & (upper >= 0.0))[self._columns]
        #: For each row, the first variable that it is about.
        self.owners = np.array([members[0] for members in columns], np.int64)
        #: All that the rows depend on.
        self.numbers = [self._values, self._booleans, self._rows, self._columns, self._factors]

    def __call__(self, x: Any) -> list[Any]:
        """The rows at a flat point, in NumPy or JAX."""
        library: Any = np if isinstance(x, np.ndarray) else jnp
        terms, count = self._factors * x[self._columns], len(self._values)
        if library is np:
            sums: Any = np.bincount(self._rows, terms, count)
        else:
            sums = jnp.zeros(count, terms.dtype).at[self._rows].add(terms)
        is_on, split = x[self._booleans] > 0.5, count - int(self._values.sum())
        return [
            library.where(is_on[:split], 0.0, sums[:split]),
            library.where(is_on[split:], sums[split:], 0.0),
        ]

    def settle(self, x: Floats) -> None:
        """Make the members that a point's Booleans exclude exactly 0, where their bounds allow."""
        holds = (x[self._booleans] > 0.5) == self._values
        x[self._columns[holds[self._rows] & self._may_be_zero]] = 0.0
