"""pandas frames and series in args."""

import sys
from enum import Enum
from typing import Any

import jax.numpy as jnp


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

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getitem__(self, key: Any) -> Any:
        return _as_array(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _as_array(getattr(self._frame, name))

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
