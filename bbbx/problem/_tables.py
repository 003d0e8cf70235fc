"""pandas frames and series in args."""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._errors import InputError


class Tables(Enum):
    """How the functions receive them. Only a trace can tell which way the functions expect."""

    ARRAYS = "as JAX arrays"
    UNCHANGED = "as pandas objects"
    COLUMNS = "as frames whose columns are JAX arrays"


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


class Columns:
    """A frame whose columns are JAX arrays, since JAX does no arithmetic with a series."""

    def __init__(self, frame: Any, array: Callable[[Any], Any] | None = None) -> None:
        self._frame, self._array = frame, array or _as_array

    def __getitem__(self, key: Any) -> Any:
        return self._array(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._array(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)

    def __iter__(self) -> Any:
        return iter(self._frame)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Columns) and other._frame is self._frame

    def __hash__(self) -> int:
        return id(self._frame)


def _as_array(value: Any) -> Any:
    if not is_table(value):
        return value
    array = value.to_numpy()
    return jnp.asarray(array) if array.dtype.kind in "fiub" else array


class _Twin(np.ndarray):
    """A table as an array, which notes each of its methods whose answer is not pandas'."""

    table: Any = None
    differing: list[str]


def _compared(name: str) -> Callable[..., Any]:
    def method(twin: _Twin, *arguments: Any, **keywords: Any) -> Any:
        ours = getattr(np.asarray(twin), name)(*arguments, **keywords)
        with suppress(Exception):
            theirs = np.asarray(getattr(twin.table, name)(*arguments, **keywords))
            if theirs.shape != np.shape(ours) or not np.allclose(ours, theirs, 1e-12, 0.0, True):
                twin.differing.append(name)
        return ours

    return method


for _name in ("std", "var", "sum", "mean", "prod", "min", "max", "cumsum", "cumprod"):
    setattr(_Twin, _name, _compared(_name))


def require_same_methods(functions: Iterable[Any], point: Any, args: Any, way: Tables) -> None:
    """Raise if a function would get another answer from an array than from the table itself.

    pandas' `std` divides by n − 1, its `sum` skips NaN, and a frame's methods go by column.
    """
    differing: list[str] = []

    def twin(value: Any) -> Any:
        if not is_table(value):
            return value
        array = value.to_numpy().view(_Twin)
        array.table, array.differing = value, differing
        return array

    def stand_in(leaf: Any) -> Any:
        is_frame = way is Tables.COLUMNS and is_table(leaf) and leaf.ndim == 2
        return Columns(leaf, twin) if is_frame else twin(leaf)

    for function in functions:
        with suppress(Exception), np.errstate(all="ignore"):
            function(point, *jax.tree.map(stand_in, args))
    if differing:
        raise InputError(
            f"{differing[0]}() has another answer in pandas than on an array. Compute it outside "
            f"the functions and pass it in args, or write jnp.{differing[0]}(…) for the array's."
        )
