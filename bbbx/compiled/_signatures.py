"""A kernel's signature, from its annotations, so that it can be compiled before it is called."""

import dataclasses
import pkgutil
import typing
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from bbbx.compiled._struct import RecordType

_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}


def declared_signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    """The types of the arguments. Raise TypeError if an annotation does not tell one."""
    code = function.__code__
    return tuple(_types(function, code.co_varnames[: code.co_argcount]))


def _types(owner: Any, names: typing.Iterable[str]) -> list[Any]:
    try:
        hints = typing.get_type_hints(owner, include_extras=True)
        return [_numba_type(hints[name]) for name in names]
    except (KeyError, NameError, TypeError) as error:
        raise TypeError(f"the annotations of {owner.__qualname__} fall short: {error}") from None


def _numba_type(hint: Any) -> Any:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return _refined(*parts)
    if origin is NDArray:  # from NumPy 2.5 on; before that, it expands to the next form
        return types.Array(numba.from_dtype(np.dtype(parts[0])), 1, "C")
    if origin is np.ndarray:
        return types.Array(numba.from_dtype(np.dtype(*typing.get_args(parts[1]))), 1, "C")
    if origin is tuple:
        return types.Tuple([_numba_type(part) for part in parts])
    if hint in _NUMBERS:
        return _NUMBERS[hint]
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        names = [field.name for field in dataclasses.fields(hint)]
        return RecordType(hint, tuple(zip(names, _types(hint, names), strict=True)))
    raise TypeError(f"{hint!r} is no number, array, tuple or record")


def _refined(hint: Any, *notes: Any) -> Any:
    """A note is an array's number of dimensions, or "read-only".

    Those of `Any` are "module:Record", or a structured dtype and a number of dimensions.
    """
    if hint is Any and isinstance(notes[0], np.dtype):
        return types.Array(numba.from_dtype(notes[0]), notes[1], "C")
    if hint is Any:
        return _numba_type(pkgutil.resolve_name(notes[0]))
    numba_type = _numba_type(hint)
    if isinstance(numba_type, types.Array):
        dimensions = next((note for note in notes if isinstance(note, int)), 1)
        return numba_type.copy(ndim=dimensions, readonly="read-only" in notes)
    return numba_type
