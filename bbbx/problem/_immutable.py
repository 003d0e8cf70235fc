"""NumPy arrays that behave as JAX's do where the two differ: `a += b` makes a new array,
and nothing warns of a NaN.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow", "matmul")
_BITWISE = ("and", "or", "xor", "lshift", "rshift")
_OTHERS = ("neg", "pos", "abs", "invert", "getitem", "lt", "le", "gt", "ge", "eq", "ne")
_METHODS = (
    *("all", "any", "argmax", "argmin", "astype", "clip", "cumprod", "cumsum", "dot", "max"),
    *("mean", "min", "prod", "round", "searchsorted", "std", "sum", "take", "trace", "var"),
)
#: NumPy has other answers than JAX to a NaN that is cast, and to an integer that is divided by 0.
_STRICT = ("astype", "floordiv", "mod", "divmod")


class Immutable(np.ndarray):
    """Each operation is that of the plain array or scalar, so it rounds in the same way."""

    _plain: Any = None

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)  # as in `table += x`, which must leave the table alone
        return _forwarded(getattr(ufunc, method), is_strict=False)(*inputs, **keywords)


def immutable(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return tuple(map(immutable, value)) if isinstance(value, tuple) else value
    view = np.asarray(value).view(Immutable)
    view._plain, view.flags.writeable = value, False
    return view


def _plain(value: Any) -> Any:
    if not isinstance(value, Immutable):
        return value
    return value.view(np.ndarray) if value._plain is None else value._plain


def _forwarded(function: Callable[..., Any], is_strict: bool) -> Callable[..., Any]:
    def method(*operands: Any, **keywords: Any) -> Any:
        return immutable(function(*map(_plain, operands), **keywords))

    errors: Any = "raise" if is_strict else "ignore"
    return np.errstate(all="ignore", divide=errors, invalid=errors)(method)


def _method(name: str) -> Callable[..., Any]:
    return lambda array, *rest, **keywords: getattr(array, name)(*rest, **keywords)


def _operator(name: str) -> Callable[..., Any]:
    return divmod if name == "divmod" else getattr(operator, f"__{name}__")


def _reflected(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda right, left: function(left, right)


for _name in _METHODS:
    setattr(Immutable, _name, _forwarded(_method(_name), _name in _STRICT))
for _name in (*_BINARY, *_BITWISE, *_OTHERS):
    _function = _forwarded(_operator(_name), _name in _STRICT)
    setattr(Immutable, f"__{_name}__", _function)
    if _name not in _OTHERS:
        setattr(Immutable, f"__i{_name}__", _function)
        setattr(Immutable, f"__r{_name}__", _reflected(_function))
