"""SciPy's one vector of variables: its bounds, its kinds, and the way to bbbx's and back."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import InputError
from bbbx.problem._variables import SemiContinuous, Variable
from bbbx.result._result import Result

#: The codes of `integrality`.
WHOLE, SEMI = (1, 3), (2, 3)


def numbers(given: Any, name: str) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as failure:
        raise InputError(f"{name} must hold numbers: {failure}") from failure
    if np.isnan(values).any():
        raise InputError(f"{name} must hold numbers, but has NaN or None")
    return values


def side_of(given: Any, missing: float, name: str) -> Floats:
    """Lower or upper bounds as a vector, with `missing` in place of None."""
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        entries = given.ravel() if isinstance(given, np.ndarray) else given
        given = [missing if entry is None else _unwrapped(entry) for entry in entries]
    return numbers(missing if given is None else given, name).ravel()


def _unwrapped(entry: Any) -> Any:
    """SciPy takes an array of one entry for a number."""
    return entry.item() if getattr(entry, "size", None) == 1 else entry


def kinds_of(integrality: ArrayLike | None, size: int) -> Ints:
    kinds = numbers(0 if integrality is None else integrality, "integrality")
    if kinds.shape not in ((), (1,), (size,)):
        raise InputError(f"integrality has the shape {kinds.shape}, but there are {size} variables")
    if not np.isin(kinds, range(4)).all():
        raise InputError(
            "integrality must be 0 (continuous), 1 (integer), 2 (semi-continuous) or "
            "3 (semi-integer) for each variable"
        )
    return np.broadcast_to(kinds, size).astype(np.int64)


def bounds_of_minimize(bounds: Any, size: int) -> tuple[Floats, Floats]:
    """A pair for each variable where that reading fits, and otherwise (lower, upper)."""
    if isinstance(bounds, Bounds):
        return _box(bounds.lb, bounds.ub, size)
    items = [] if bounds is None else _items(bounds)
    if not items:
        return _box(None, None, size)
    are_pairs = all(_length(item) == 2 for item in items)
    if are_pairs and len(items) in (1, size):
        return _box([low for low, _ in items], [high for _, high in items], size)
    if are_pairs:
        raise InputError(f"bounds has {len(items)} pairs, but x0 has {size} entries")
    if len(items) != 2:
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, a (lower, upper) pair for each variable, "
            "or one pair for all"
        )
    return _box(items[0], items[1], size)


def bounds_of_milp(bounds: Any, size: int) -> tuple[Floats, Floats]:
    """Anything but a `Bounds` holds the arguments of one."""
    if isinstance(bounds, Bounds):
        return _box(bounds.lb, bounds.ub, size)
    items: list[Any] = [0.0] if bounds is None else _items(bounds)
    if len(items) > 3:
        raise InputError("the bounds of milp must be a scipy.optimize.Bounds, or (lower, upper)")
    lower, upper, *_ = *items, None, None
    return _box(lower, upper, size)


def _items(bounds: Any) -> list[Any]:
    try:
        return list(bounds)
    except TypeError as failure:
        raise InputError(
            f"bounds must be a scipy.optimize.Bounds or a sequence, not {bounds!r}"
        ) from failure


def _length(item: Any) -> int | None:
    try:
        return len(item)
    except TypeError:
        return None


def _box(lower: Any, upper: Any, size: int) -> tuple[Floats, Floats]:
    low, high = side_of(lower, -np.inf, "bounds"), side_of(upper, np.inf, "bounds")
    if not {len(low), len(high)} <= {1, size}:
        raise InputError(
            f"there are {len(low)} lower and {len(high)} upper bounds for {size} variables"
        )
    return np.broadcast_to(low, size), np.broadcast_to(high, size)


class VariableVector:
    """The variables as one array or, if only some are semi-continuous, as runs of either kind."""

    def __init__(self, lower: Floats, upper: Floats, kinds: Ints) -> None:
        self.is_continuous = not kinds.any()
        integer, self._may_be_zero = np.isin(kinds, WHOLE), np.isin(kinds, SEMI)
        self._whole = Variable(lower, upper, len(kinds), integer=integer)
        # The kind matters only where the bounds leave out 0. The others join any run.
        decided = np.flatnonzero((lower > 0.0) | (upper < 0.0))
        is_semi = self._may_be_zero[decided]
        self._cuts = decided[1:][is_semi[1:] != is_semi[:-1]].tolist()
        classes = [SemiContinuous, Variable] if is_semi[:1].any() else [Variable, SemiContinuous]
        parts = (np.split(array, self._cuts) for array in (lower, upper, integer))
        runs = [
            kind(low, high, integer=whole)
            for kind, low, high, whole in zip(itertools.cycle(classes), *parts)
        ]
        self.variables = runs if self._cuts else runs[0]
        self.names = [f"x[{j}]" for j in range(len(kinds))] if self._cuts else None

    def join(self, x: Any) -> Any:
        """The vector, from what the problem's functions receive or its result holds."""
        if not self._cuts:
            return x
        return np.concatenate(x) if isinstance(x[0], np.ndarray) else jnp.concatenate(x)

    def split(self, x: Floats) -> Any:
        return np.split(x, self._cuts) if self._cuts else x

    def start(self, x0: Floats) -> Any:
        inside = np.clip(x0, self._whole.lower, self._whole.upper)
        return self.split(np.where(self._may_be_zero & (abs(x0) < abs(x0 - inside)), 0.0, inside))

    def flattened(self, result: Result) -> Result:
        if result.x is None or not self._cuts:
            return result
        solutions = tuple(point._replace(x=self.join(point.x)) for point in result.solutions)
        return replace(result, x=self.join(result.x), solutions=solutions)

    def flattening(self, callback: Any) -> Callable[[Result], Any] | None:
        """A callback of `solve` that sees vectors. `solve` refuses what is not a function."""
        return (lambda result: callback(self.flattened(result))) if callable(callback) else callback
