"""Pytrees of float arrays as JSON data. Loading one imports nothing and runs nothing."""

import functools
from collections import OrderedDict, namedtuple
from typing import Any

import numpy as np

from bbbx.base._json_file import number, spelled, whole


def tree_data(tree: Any) -> Any:
    """None, a string or a whole number as itself, and all else as an object with a `type`."""
    if isinstance(tree, np.generic) and not isinstance(tree, np.floating):
        tree = tree.item()
    if tree is None or isinstance(tree, str | int):
        return tree
    if isinstance(tree, float | np.floating):
        return {"type": "float", "value": spelled(float(tree))}
    if isinstance(tree, np.ndarray):
        values = [spelled(value) for value in tree.ravel().tolist()]
        return {"type": "array", "shape": list(tree.shape), "values": values}
    if isinstance(tree, dict):
        kind = "ordered dict" if isinstance(tree, OrderedDict) else "dict"
        return {"type": kind, "keys": list(map(_key_data, tree)), "items": _items(tree.values())}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        name, keys = type(tree).__name__, list(tree._fields)
        return {"type": "namedtuple", "name": name, "keys": keys, "items": _items(tree)}
    if isinstance(tree, list | tuple):
        return {"type": "list" if isinstance(tree, list) else "tuple", "items": _items(tree)}
    return tree_data(_children(tree))


def _items(values: Any) -> list[Any]:
    return [tree_data(value) for value in values]


def _key_data(key: Any) -> Any:
    if isinstance(key, tuple):
        return {"type": "tuple", "items": list(map(_key_data, key))}
    plain = key is None or isinstance(key, str | int | float | np.number)
    return tree_data(key) if plain else str(key)


def _children(node: Any) -> dict[Any, Any]:
    """A node of the user's own class cannot be rebuilt from data, so it is saved as a dict."""
    from jax import tree_util

    found = tree_util.tree_leaves_with_path(node, is_leaf=lambda part: part is not node)
    keys = (path[0] for path, _ in found)
    names = (getattr(k, "name", getattr(k, "key", getattr(k, "idx", k))) for k in keys)
    return {name: child for name, (_, child) in zip(names, found, strict=True)}


@functools.lru_cache(maxsize=256)
def _namedtuple(name: str, keys: tuple[str, ...]) -> Any:
    """One class for each name and fields, so that the points of a result have one structure."""
    return namedtuple(name, keys, rename=True)


def tree_from(data: Any) -> Any:
    if data is None or isinstance(data, str | int):
        return data
    kind = data["type"]
    if kind == "float":
        return np.float64(number(data["value"]))
    if kind == "array":
        values = np.array([number(value) for value in data["values"]], np.float64)
        return values.reshape([whole(size) for size in data["shape"]])
    items = [tree_from(item) for item in data["items"]]
    if kind in ("list", "tuple"):
        return items if kind == "list" else tuple(items)
    keys = tuple(tree_from(key) for key in data["keys"])
    if kind == "namedtuple":
        return _namedtuple(data["name"], keys)(*items)
    if kind not in ("dict", "ordered dict"):
        raise ValueError(f"{kind!r:.40} is not a type of node")
    return (dict if kind == "dict" else OrderedDict)(zip(keys, items, strict=True))
