"""How pytrees of arrays lie in flat vectors, and what their entries are called."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import tree_util

from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.problem._encoding import Encoding
from bbbx.problem._variables import Variable
from bbbx.tracing.lowering._jaxpr import pieces


class Tree(NamedTuple):
    """The structure of a pytree of arrays."""

    structure: Any
    shapes: list[tuple[int, ...]]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def fill(self, vector: Any) -> Any:
        return self.structure.unflatten(pieces(vector, self.shapes))

    def paths(self) -> list[tuple[Any, ...]]:
        numbered = self.structure.unflatten(range(len(self.shapes)))
        return [path for path, _ in tree_util.tree_leaves_with_path(numbered)]

    def entry_names(self, leaf_names: Sequence[str]) -> list[str]:
        return [
            f"{name}{list(index)}" if index else name
            for name, shape in zip(leaf_names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def _variable_name(path: tuple[Any, ...]) -> str:
    """Such as units, plant.flow, or x[0] where the path starts without a word."""
    name = ""
    for key in path:
        word = getattr(key, "key", getattr(key, "name", None))
        if isinstance(word, str):
            name += f".{word}" if name else word
        else:
            name = f"{name or 'x'}{key}"
    return name or "x"


class Layout:
    """A problem's variables as one vector: in JAX's pytree order, and in C order within a leaf.

    Any hidden variables of their kinds come last.
    """

    def __init__(self, variables: Any, names: Sequence[str] | None = None) -> None:
        try:
            found, structure = tree_util.tree_flatten_with_path(variables)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the variables are not a pytree that JAX can order: {error}"
            ) from error
        for path, leaf in found:
            if not isinstance(leaf, Variable):
                got = (
                    f"the class {leaf.__name__}" if isinstance(leaf, type) else type(leaf).__name__
                )
                raise InputError(
                    f"variables{tree_util.keystr(path)} must be made by bbbx.Real(…), "
                    f"bbbx.Integer(…), bbbx.Boolean(…) or another kind of bbbx.Variable, got {got}."
                )
        leaves = [leaf for _, leaf in found]
        self.tree = Tree(structure, [leaf.shape for leaf in leaves])
        if self.tree.size == 0:
            raise InputError(
                "the problem has no variables. Give at least one, such as bbbx.Real()."
            )
        if names is not None and len(names) != self.tree.size:
            raise InputError(
                f"there are {len(names)} names for {self.tree.size} variables. "
                "Give one for each entry."
            )
        self._given_names = None if names is None else tuple(names)
        self.encoding = encoding = Encoding(leaves)
        self.lower, self.upper, self.integer = encoding.lower, encoding.upper, encoding.integer
        self.size = len(self.lower)

    @cached_property
    def _leaf_names(self) -> list[str]:
        return list(map(_variable_name, self.tree.paths()))

    @cached_property
    def names(self) -> tuple[str, ...]:
        given = self._given_names
        own = self.tree.entry_names(self._leaf_names) if given is None else list(map(str, given))
        return (*own, *self.encoding.hidden_names(own))

    def fill(self, arrays: Sequence[Any]) -> Any:
        """What the user's functions receive, from the arrays into which a point is cut."""
        return self.tree.structure.unflatten(self.encoding.decode(arrays))

    def unflatten(self, x: Floats) -> Any:
        return self.fill(pieces(self.encoding.settle(x), self.encoding.shapes))

    def nearest(self, x: Floats) -> Floats:
        """A point of the box rounded to one that the variables' kinds allow."""
        x = self.encoding.choose(x)
        return self.encoding.settle(np.where(self.integer, np.rint(x), x) + 0.0)

    def flatten(self, x0: Any) -> Floats:
        try:
            leaves = self.tree.structure.flatten_up_to(x0)
        except (TypeError, ValueError) as error:
            raise InputError(
                "x0 must have the structure of the variables, with an array for each: "
                f"expected {self.tree.structure}, got {tree_util.tree_structure(x0)}."
            ) from error
        x = np.concatenate([self._leaf(k, leaf).ravel() for k, leaf in enumerate(leaves)])
        if not np.isfinite(x).all():
            j = int(np.argmin(np.isfinite(x)))
            raise InputError(f"x0 must be finite, but its {self.names[j]!r} is {x[j]}.")
        return self.encoding.encode(x)

    def _leaf(self, k: int, leaf: Any) -> Floats:
        try:
            array = np.asarray(leaf, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"x0 must give numbers for {self._leaf_names[k]!r}, got {type(leaf).__name__}."
            ) from error
        if array.shape != self.tree.shapes[k]:
            raise InputError(
                f"x0 has shape {array.shape} for {self._leaf_names[k]!r}, "
                f"which has shape {self.tree.shapes[k]}. Give one start for each variable."
            )
        return array
