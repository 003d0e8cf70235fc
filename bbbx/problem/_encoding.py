"""How each kind of variable is written with real and integer ones.

A `Discrete` is an index into its sorted values. A `OneOf` is Booleans whose sum is 1. A
`SemiContinuous` has a switch: a hidden Boolean, which stands after all of the user's variables.
The hidden Booleans of the special ordered sets come last.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import WHOLE_BOUND
from bbbx.model._ordered_sets import OrderedSet
from bbbx.problem._variables import Discrete, OneOf, SemiContinuous, Variable, annotations
from bbbx.tracing.lowering._jaxpr import pieces


class Encoding:
    """A flat point has an entry for each of the user's variables, and then the hidden Booleans."""

    def __init__(self, leaves: Sequence[Variable]) -> None:
        self._leaves = leaves
        ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
        places = [slice(end - leaf.size, end) for leaf, end in zip(leaves, ends, strict=True)]
        lower, upper, integer = (
            np.concatenate([getattr(leaf, name).ravel() for leaf in leaves])
            for name in ("lower", "upper", "integer")
        )
        self.own_size = len(lower)
        self._catalogues: list[tuple[slice, Floats]] = []
        may_be_zero = np.zeros(self.own_size, bool)
        for leaf, place in zip(leaves, places, strict=True):
            may_be_zero[place] = isinstance(leaf, SemiContinuous)
            if isinstance(leaf, Discrete):
                lower[place], upper[place], integer[place] = 0, len(leaf.values) - 1, True
                self._catalogues.append((place, leaf.values))
        lower = np.where(integer, np.ceil(lower - WHOLE_BOUND) + 0.0, lower)
        upper = np.where(integer, np.floor(upper + WHOLE_BOUND), upper)

        #: The variables that have a switch, and their bounds while it is on.
        self._semi = np.flatnonzero(may_be_zero & ((lower > 0.0) | (upper < 0.0)))
        self._least, self._most = lower[self._semi], upper[self._semi]
        lower[self._semi] = np.minimum(self._least, 0.0)
        upper[self._semi] = np.maximum(self._most, 0.0)
        self._switches = slice(self.own_size, self.own_size + len(self._semi))
        self.sets = _placed_sets(leaves, places, self._switches.stop)
        self._set_rows = _SetRows(self.sets, lower, upper) if self.sets else None
        firsts = (np.full(len(each.booleans), each.members[0]) for each in self.sets)
        #: For each hidden Boolean, the first variable that it is about.
        self.switched = np.concatenate([self._semi, *firsts])
        on = np.ones(len(self.switched))
        self.lower, self.upper = np.append(lower, 0.0 * on), np.append(upper, on)
        self.integer = np.append(integer, on > 0.0)
        self.is_index = np.zeros(len(self.lower), bool)
        for place, _ in self._catalogues:
            self.is_index[place] = True
        #: The arrays into which a flat point is cut.
        self.shapes = [leaf.shape for leaf in leaves] + ([on.shape] if len(on) else [])
        #: What the methods below depend on, beside the shapes. It is "" for the plain kinds.
        self.digest = self._digest()

    def _digest(self) -> str:
        choices = [k for k, leaf in enumerate(self._leaves) if isinstance(leaf, OneOf)]
        tables = [np.append(place.start, values) for place, values in self._catalogues]
        parts: list[Any] = [choices, self._semi, self._least, self._most, *tables]
        parts += self._set_rows.numbers if self._set_rows else []
        if not any(map(len, parts)):
            return ""
        numbers = np.concatenate([np.append(len(part), part) for part in parts])
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()

    def hidden_names(self, names: Sequence[str]) -> list[str]:
        """What to call the hidden Booleans, given the names of the user's variables."""
        return [f"{names[j]} is on" for j in self._semi.tolist()] + [
            f"bit {k} of the set of {names[each.members[0]]}"
            for each in self.sets
            for k in range(len(each.booleans))
        ]

    def priority(self) -> Floats | None:
        """That of each variable in branching, if any has one. A set has its members' highest."""
        given = [annotations(leaf)[1] for leaf in self._leaves]
        if all(part is None for part in given):
            return None
        pairs = zip(self._leaves, given, strict=True)
        own = np.concatenate([np.zeros(v.size) if part is None else part for v, part in pairs])
        priority = np.append(own, own[self.switched])
        for each in self.sets:
            priority[each.booleans] = own[each.members].max()
        return priority

    def decode(self, arrays: Sequence[Any]) -> list[Any]:
        """What the user's functions receive, from the arrays of a point in NumPy or JAX."""
        return [
            _entries(leaf.values, array) if isinstance(leaf, Discrete) else array
            for leaf, array in zip(self._leaves, arrays, strict=False)
        ]

    def encode(self, values: Floats) -> Floats:
        """The point nearest to the user's values. Between listed ones, an index is not whole."""
        x = values.copy()
        for place, listed in self._catalogues:
            x[place] = np.interp(x[place], listed, np.arange(len(listed)))
        given = x[self._semi]
        on = np.abs(given.clip(self._least, self._most) - given) < np.abs(given)
        return np.concatenate([x, on, *(each.nearest_choice(x) for each in self.sets)])

    def settle(self, x: Floats) -> Floats:
        """A copy of a point in which each switched variable is exactly 0, or within its bounds."""
        x = np.array(x, np.float64)
        if len(self._semi):
            inside = x[self._semi].clip(self._least, self._most)
            x[self._semi] = np.where(x[self._switches] > 0.5, inside, 0.0)
        if self._set_rows:
            self._set_rows.settle(x)
        return x

    def choose(self, x: Floats) -> Floats:
        """A copy of a point in which each `OneOf` is its largest entry: the last, if all are on."""
        x = np.array(x, np.float64)
        for leaf, array in zip(self._leaves, pieces(x, self.shapes), strict=False):
            if isinstance(leaf, OneOf):
                last = leaf.shape[-1] - 1
                chosen = np.where(array.min(-1) == 1.0, last, array.argmax(-1))
                array[...] = chosen[..., None] == np.arange(last + 1)
        return x

    def inequalities(self, arrays: Sequence[Any]) -> list[Any]:
        if not len(self.switched):
            return []
        library = _library(arrays[-1])
        x = library.concatenate([library.ravel(array) for array in arrays])
        rows = self._switch_rows(x[self._semi], x[self._switches]) if len(self._semi) else []
        rows += self._set_rows(x) if self._set_rows else []
        return [row for row in rows if row.size]

    def _switch_rows(self, x: Any, on: Any) -> list[Any]:
        """least·on ≤ x ≤ most·on, or an indicator constraint where the bound is infinite."""
        rows = []
        for sign, bound in ((-1.0, self._least), (1.0, self._most)):
            finite = np.isfinite(bound)
            rows.append(sign * (x[finite] - bound[finite] * on[finite]))
            rows.append(_library(x).where(on[~finite] > 0.5, 0.0, sign * x[~finite]))
        return rows

    def equalities(self, arrays: Sequence[Any]) -> list[Any]:
        pairs = zip(self._leaves, arrays, strict=False)
        return [array.sum(-1) - 1.0 for leaf, array in pairs if isinstance(leaf, OneOf)]

    def row_owners(self) -> list[int]:
        """For each of those rows, the first variable that it is about."""
        owners = [
            self._semi[np.isfinite(bound) == finite]
            for bound in (self._least, self._most)
            for finite in (True, False)
        ]
        owners += [self._set_rows.owners] if self._set_rows else []
        start = 0
        for leaf in self._leaves:
            if isinstance(leaf, OneOf):
                owners.append(np.arange(start, start + leaf.size, leaf.shape[-1]))
            start += leaf.size
        return list(np.concatenate(owners).tolist())


class _SetRows:
    """Special ordered sets as indicator constraints, which need no bounds on their members.

    Each row Σ ±x ≤ 0 holds only if a Boolean has a certain value. The excluded members that keep
    one sign share a row. Each of the others has two.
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
        library = _library(x)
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


def _placed_sets(leaves: Sequence[Variable], places: list[slice], free: int) -> list[OrderedSet]:
    """The sets in terms of a flat point, with their Booleans from the variable `free` on."""
    sets = []
    for leaf, place in zip(leaves, places, strict=True):
        for given in annotations(leaf)[0]:
            sets.append(OrderedSet(place.start + given.members, given.width, free))
            free = sets[-1].booleans.stop
    return sets


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _entries(values: Floats, index: Any) -> Any:
    library = _library(index)
    return library.asarray(library.take(library.asarray(values), index.astype(int), mode="clip"))
