"""Mistakes in a model's functions, each with its cause and its cure."""

import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._errors import BBBXError, InputError

_FOLDERS = Path(jax.__file__).parent, Path(np.__file__).parent, Path(__file__).parents[1]
_LIBRARIES = tuple(map(str, _FOLDERS))

_CURES: dict[type[Exception], str] = {
    jax.errors.TracerArrayConversionError: (
        "passes a traced value to NumPy, or indexes a NumPy array with one. Use jax.numpy in "
        "place of numpy: jnp.exp(x), jnp.array([…]), jnp.asarray(table)[k]."
    ),
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value, with if, while, and, or, max or min. Use "
        "jnp.where(condition, a, b), jnp.maximum or jnp.minimum."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python integer, for a range or the index of a list. Index a "
        "jnp array with k.astype(int), and keep counts out of args: close over them."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects entries with a traced mask. Use jnp.where(mask, values, 0) to keep the shape."
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a traced value as a Python number, as math.exp, float() and shapes do. Use "
        "jax.numpy in place of math, and keep sizes out of args: close over them."
    ),
}


def _place(error: Exception) -> str:
    """The last line of the user's own that led to an error."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    own = [frame for frame in own if "site-packages" not in Path(frame.filename).parts] or own
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""


def call(role: str, function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    """Call one of the user's functions on traced values."""
    try:
        return function(x, *args)
    except BBBXError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        culprit = f"the {role} function{_place(error)}"
        for kind, cure in _CURES.items():
            if isinstance(error, kind) or isinstance(error.__cause__, kind):
                raise InputError(f"{culprit} {cure}") from error
        if re.search(r"\b(Series|DataFrame)\b", str(error)) and isinstance(error, TypeError):
            raise InputError(
                f"{culprit} gives JAX a pandas object. Convert it first, as in "
                f'frame["c"].to_numpy(). The error was: {_short(str(error))}'
            ) from error
        shapes = jax.tree_util.tree_map(lambda leaf: getattr(leaf, "shape", leaf), (x, args))
        raise InputError(
            f"{culprit} raised {type(error).__name__}: {str(error).rstrip('.')}. It is called as "
            f"f(x, *args) on JAX arrays, where x has the shapes {_short(shapes[0])} and args have "
            f"the shapes {_short(shapes[1])}."
        ) from error


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}…"


def as_floats(name: str, leaf: Any) -> Any:
    """One array that a function returned, in float64."""
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex)
    dtype = getattr(leaf, "dtype", np.dtype(type(leaf))) if is_array else np.dtype(object)
    if jnp.issubdtype(dtype, np.bool_):
        cure = (
            "Return the number to minimise."
            if name == "the objective"
            else "Return a difference: x - 3 for x <= 3 or x == 3, and 3 - x for x >= 3."
        )
        raise InputError(f"{name} returned booleans, from a comparison. {cure}")
    if not (jnp.issubdtype(dtype, np.floating) or jnp.issubdtype(dtype, np.integer)):
        got = dtype if is_array else type(leaf).__name__
        raise InputError(f"{name} must return real numbers, got {got}. Return JAX arrays.")
    ready = isinstance(leaf, jax.Array) and dtype == np.float64
    return leaf if ready else jnp.asarray(leaf, np.float64)


def objective_value(value: Any) -> Any:
    if value is None:
        raise InputError("the objective returned None. Is its return statement missing?")
    if isinstance(value, list | tuple | dict):
        raise InputError(
            f"the objective must return a scalar, got a {type(value).__name__}. "
            "Return the value alone: JAX supplies the derivatives."
        )
    value = as_floats("the objective", value)
    if value.size != 1:
        raise InputError(
            f"the objective must return a scalar, got an array of shape {value.shape}. "
            "Reduce it to one number, for example with jnp.sum."
        )
    return value


def constraint_values(role: str, values: Any) -> tuple[list[Any], Any]:
    """The arrays that a constraint function returned, and their pytree's structure."""
    if values is None:
        raise InputError(f"{role} returned None. Is the function's return statement missing?")
    found, structure = jax.tree_util.tree_flatten_with_path(values)
    return [as_floats(role + jax.tree_util.keystr(path), leaf) for path, leaf in found], structure
