"""A problem's args, split into the arrays that are traced and the rest."""

from collections.abc import Sequence
from types import MethodType
from typing import Any, NamedTuple

import jax
import numpy as np

from bbbx.base._errors import InputError
from bbbx.problem._tables import Columns, Tables, is_table
from bbbx.tracing.lowering._jaxpr import Slot

_TRACED_AS = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}


class Signature(NamedTuple):
    """What a trace depends on: the pytree of args, with slots in place of its arrays."""

    structure: Any
    leaves: list[Any]
    tables: Tables

    @property
    def slots(self) -> list[Slot]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Slot)]

    def fill(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        rest = iter(arrays)
        return self.structure.unflatten(
            [next(rest) if isinstance(leaf, Slot) else leaf for leaf in self.leaves]
        )

    def serves(self, other: "Signature") -> bool:
        """Whether this trace is one for the other args. Integers may go where floats were."""
        return self.structure == other.structure and all(map(_serves, self.leaves, other.leaves))

    def __str__(self) -> str:
        shapes = (leaf.shape if isinstance(leaf, Slot) else "object" for leaf in self.leaves)
        return f"[{', '.join(map(str, shapes))}]"


def _serves(mine: Any, other: Any) -> bool:
    if isinstance(mine, Slot) and isinstance(other, Slot):
        widens = mine.dtype is np.float64 and other.dtype is np.int64
        return mine.shape == other.shape and (mine.dtype is other.dtype or widens)
    return is_same(mine, other)


def is_same(mine: Any, other: Any) -> bool:
    """Whether two leaves of args that are not traced can stand in for each other."""
    by_value = isinstance(mine, str | bytes | MethodType | Columns)
    return mine is other or (by_value and type(mine) is type(other) and mine == other)


def _slot(leaf: Any) -> Slot | None:
    if isinstance(leaf, bool | int | float):
        kind = "b" if isinstance(leaf, bool) else "i" if isinstance(leaf, int) else "f"
        return Slot((), _TRACED_AS["f" if abs(leaf) >= 2**63 else kind])
    is_array = isinstance(leaf, jax.Array) or hasattr(leaf, "__array__")
    if is_array and not hasattr(leaf, "dtype"):
        leaf = np.asarray(leaf)
    kind = getattr(leaf.dtype, "kind", "") if is_array else ""
    return Slot(tuple(leaf.shape), _TRACED_AS[kind]) if kind in _TRACED_AS else None


def _stand_in(leaf: Any, tables: Tables) -> Any:
    """What a signature holds for a leaf."""
    if is_table(leaf) and tables is Tables.UNCHANGED:
        return leaf
    if is_table(leaf) and tables is Tables.COLUMNS and leaf.ndim == 2:
        return Columns(leaf)
    return _slot(leaf) or leaf


def separate(args: tuple[Any, ...], tables: Tables = Tables.ARRAYS) -> tuple[Signature, list[Any]]:
    """The signature of args, and their arrays. Strings and other objects are not traced."""
    leaves, structure = jax.tree_util.tree_flatten(args)
    held = [_stand_in(leaf, tables) for leaf in leaves]
    arrays = [leaf for leaf, slot in zip(leaves, held, strict=True) if isinstance(slot, Slot)]
    return Signature(structure, held, tables), arrays


def has_tables(args: tuple[Any, ...]) -> bool:
    return any(map(is_table, jax.tree_util.tree_leaves(args)))


def signatures(args: tuple[Any, ...]) -> list[Signature]:
    """The ways in which the functions may expect these args, in the order to try them."""
    return [separate(args, way)[0] for way in (Tables if has_tables(args) else [Tables.ARRAYS])]


def concrete(arrays: Sequence[Any], slots: Sequence[Slot]) -> list[np.ndarray]:
    """Copies of the arrays, in the dtypes that were traced."""
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        raise InputError(
            "args hold a value that JAX is tracing. To solve under jit, vmap or grad, "
            "use bbbx.solution_map(problem)."
        )
    if any(isinstance(array, np.ndarray) and np.any(getattr(array, "mask", 0)) for array in arrays):
        raise InputError(
            "args hold a masked array, whose mask JAX cannot see. Pass array.filled(value), "
            "and the mask as another argument if the functions need it."
        )
    return [np.array(array, slot.dtype) for array, slot in zip(arrays, slots, strict=True)]
