"""The kinds of variable."""

import math
import numbers
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Mask
from bbbx.base._errors import InputError
from bbbx.model._ordered_sets import OrderedSet

Shape = int | Sequence[int] | None


class Variable:
    """An array of variables, integer where the mask `integer` is true.

    The bounds and the mask broadcast to `shape`, or against each other if there is none. A bound
    of `None` is infinite.
    """

    lower: Floats
    upper: Floats
    integer: Mask
    shape: tuple[int, ...]
    # Only an .nl file states these two. They number the array's entries in C order.
    _ordered_sets: Sequence[OrderedSet] = ()
    _priority: Floats | None = None

    def __init__(
        self,
        lower: ArrayLike | None = -math.inf,
        upper: ArrayLike | None = math.inf,
        shape: Shape = None,
        *,
        integer: ArrayLike = False,
    ) -> None:
        parts: tuple[Any, ...]
        parts = _bound(lower, "lower", -math.inf), _bound(upper, "upper", math.inf), _mask(integer)
        self.shape = _common_shape(parts, shape)
        parts = tuple(np.broadcast_to(part, self.shape) for part in parts)
        self.lower, self.upper, self.integer = parts
        empty = (self.lower > self.upper) | (self.lower == math.inf) | (self.upper == -math.inf)
        if empty.any():
            index = tuple(np.argwhere(empty)[0].tolist())
            raise InputError(
                f"the bounds{f' at index {list(index)}' if index else ''} are crossed: no number "
                f"lies between lower = {self.lower[index]} and upper = {self.upper[index]}. "
                "Give the lower bound first, and use -inf and inf for no bound."
            )

    @property
    def size(self) -> int:
        """The number of scalar variables."""
        return math.prod(self.shape)

    def __repr__(self) -> str:
        parts = [] if isinstance(self, Boolean) else [_brief(self.lower), _brief(self.upper)]
        if isinstance(self, Discrete):
            parts = [np.array2string(self.values, separator=", ", threshold=8)]
        if self.shape:
            parts.append(f"shape={self.shape}")
        if type(self) is Variable or (isinstance(self, SemiContinuous) and self.integer.any()):
            parts.append(f"integer={_brief(self.integer)}")
        return f"{type(self).__name__}({', '.join(parts)})"


class Real(Variable):
    """Continuous variables. The bounds broadcast, and are infinite by default."""

    def __init__(
        self,
        lower: ArrayLike | None = -math.inf,
        upper: ArrayLike | None = math.inf,
        shape: Shape = None,
    ) -> None:
        super().__init__(lower, upper, shape)


class Integer(Variable):
    """Integer variables. The bounds are inclusive, broadcast, and are infinite by default."""

    def __init__(
        self,
        lower: ArrayLike | None = -math.inf,
        upper: ArrayLike | None = math.inf,
        shape: Shape = None,
    ) -> None:
        super().__init__(lower, upper, shape, integer=True)


class Boolean(Variable):
    """Variables that are 0 or 1. Functions receive them as floats."""

    def __init__(self, shape: Shape = None) -> None:
        super().__init__(0, 1, shape, integer=True)


class Discrete(Variable):
    """Variables that each take one of the listed numbers, which may come in any order.

    The functions, `x0` and `Result.x` see the value, not an index.
    """

    #: In rising order, each once.
    values: Floats

    def __init__(self, values: ArrayLike | Iterable[float], shape: Shape = None) -> None:
        self.values = _listed(values)
        self.values.flags.writeable = False
        super().__init__(self.values[0], self.values[-1], shape)


class OneOf(Variable):
    """Choices among n: Booleans of shape `(*shape, n)`, with exactly one 1 along the last axis."""

    def __init__(self, n: int, shape: Shape = None) -> None:
        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
            raise InputError(
                f"OneOf takes the number of choices, at least 1, but got {n!r}. "
                "For one of some listed numbers, use bbbx.Discrete."
            )
        super().__init__(0, 1, (*(() if shape is None else _as_shape(shape)), n), integer=True)

    def __repr__(self) -> str:
        *shape, n = self.shape
        return f"OneOf({n}, shape={tuple(shape)})" if shape else f"OneOf({n})"


class SemiContinuous(Variable):
    """Variables that are 0, or within the bounds. With `integer` they are whole numbers too."""

    def __init__(
        self,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        shape: Shape = None,
        *,
        integer: ArrayLike = False,
    ) -> None:
        super().__init__(lower, upper, shape, integer=integer)


def annotate(variable: Variable, sets: Sequence[OrderedSet], priority: Floats | None) -> None:
    """Give an array its special ordered sets, and a branching priority for each entry."""
    variable._ordered_sets, variable._priority = sets, priority


def annotations(variable: Variable) -> tuple[Sequence[OrderedSet], Floats | None]:
    return variable._ordered_sets, variable._priority


def _listed(given: Any) -> Floats:
    try:
        is_lazy = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        values = np.array(list(given) if is_lazy else given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Discrete takes a list of numbers, which cannot be traced: {error}. "
            "For a choice among other things, use bbbx.OneOf."
        ) from error
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"Discrete takes a flat list of at least one number, but got the shape {values.shape}. "
            "For variables with different lists, make a Discrete for each."
        )
    if not np.isfinite(values).all():
        raise InputError("the values of a Discrete must be finite, but hold NaN, None or inf.")
    return np.unique(values + 0.0)


def _bound(given: ArrayLike | None, side: str, default: float) -> Floats:
    try:
        bound = np.array(default if given is None else given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the {side} bound must be a number or an array of numbers, and cannot be a traced "
            f"value: got {type(given).__name__}. Write a bound that varies as an inequality."
        ) from error
    if np.isnan(bound).any():
        raise InputError(f"the {side} bound contains NaN or None. Use {default} for no bound.")
    return bound


def _mask(given: ArrayLike) -> Mask:
    mask = np.asarray(given)
    if mask.dtype.kind not in "biuf" or not ((mask == 0) | (mask == 1)).all():
        raise InputError(
            "integer must be a mask: True or False for each variable, not a list of indices."
        )
    return mask.astype(bool)


def _common_shape(parts: Sequence[np.ndarray], shape: Any) -> tuple[int, ...]:
    shapes = [part.shape for part in parts]
    wanted = None if shape is None else _as_shape(shape)
    try:
        common = np.broadcast_shapes(*shapes, wanted or ())
    except ValueError:
        common = None
    if common is None or wanted not in (None, (), common):
        raise InputError(
            f"the shapes of lower {shapes[0]}, upper {shapes[1]} and integer {shapes[2]} do not "
            f"broadcast {f'to shape={wanted}' if wanted else 'together'}. "
            "Give one number, or one for each variable."
        )
    return common


def _as_shape(shape: Any) -> tuple[int, ...]:
    try:
        lengths = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except (TypeError, ValueError):
        lengths = (-1,)
    if any(length < 0 for length in lengths):
        raise InputError(f"shape must be a count or a tuple of counts, got {shape!r}.")
    return lengths


def _brief(values: np.ndarray) -> str:
    if values.size and (values == values.flat[0]).all():
        return str(values.flat[0])
    return np.array2string(values, separator=", ", threshold=8)
