"""The node as plugins see it once presolve has removed or reordered variables."""

from typing import Any

import numpy as np

from bbbx.base._arrays import Ints, read_only
from bbbx.base._errors import InputError
from bbbx.search.state._spec import SearchSpec


def _by_number(name: str) -> property:
    return property(lambda node: node._spread(getattr(node._view, name)))


class NumberedNode:
    """`bbbx.Node` or `bbbx.RangeNode` on a view of the columns, with each variable at its number.

    A removed variable has its value, its bounds and its kind, and 0 in the other arrays.
    """

    def __init__(self, view: Any, spec: SearchSpec, *, sorts: bool) -> None:
        """With `sorts`, variables are listed by rising number, and otherwise as in the view."""
        self._view, self._postsolve, self._sorts = view, spec.presolved.postsolve, sorts
        self._integer, self._naming = spec.original.integer, spec.criterion.naming

    def _spread(self, values: Any, original: Any = None) -> Any:
        postsolve = self._postsolve
        if original is None:
            original = postsolve.backward_values(values, 0)
        added, auxiliary = postsolve.columns[postsolve.size :], values[len(postsolve.numbers) :]
        spread = np.concatenate([original, values[added], auxiliary])
        spread.setflags(write=values.flags.writeable)
        return spread

    def _bounds(self, side: int) -> Any:
        box = self._view.lower, self._view.upper
        return self._spread(box[side], self._postsolve.backward_box(*box)[side])

    def numbers(self, columns: Ints) -> Ints:
        numbers = list(map(self._postsolve.number, columns.tolist()))
        return np.array(sorted(numbers) if self._sorts else numbers, np.int64)

    x = property(lambda self: self._spread(self._view.x, self._postsolve.backward(self._view.x)))
    lower = property(lambda self: self._bounds(0))
    upper = property(lambda self: self._bounds(1))
    integer = property(lambda self: self._spread(self._view.integer, self._integer))
    fraction = property(lambda self: (x := self.x) - np.floor(x))
    names = property(lambda self: self._naming.names(len(self.x)))
    own = property(lambda self: self._naming.own(len(self.x)))
    candidates = property(lambda self: read_only(self.numbers(self._view.candidates)))
    reduced_gradient, violation = map(_by_number, ("reduced_gradient", "violation"))
    down_cost, up_cost = map(_by_number, ("down_cost", "up_cost"))
    down_count, up_count = map(_by_number, ("down_count", "up_count"))
    width, point = map(_by_number, ("width", "point"))
    value = property(lambda self: self._view.value)
    level = property(lambda self: self._view.level)
    cutoff = property(lambda self: self._view.cutoff)

    def probe(self, variable: int, *arguments: Any, **keywords: Any) -> float:
        if variable not in self.candidates:
            raise InputError(f"only a candidate can be probed, and variable {variable} is none")
        return float(
            self._view.probe(self._postsolve.column(int(variable)), *arguments, **keywords)
        )
