"""Lowering rules for the primitives that only rearrange entries.

The interpreter gives each result the shape that its equation states, so a rule only has to put
the entries in the right order.
"""

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._elementwise import Rule
from bbbx.tracing.lowering._nodes import ZERO


def _same(builder: Builder, eqn: JaxprEqn, *operands: Ints) -> Ints | list[Ints]:
    return list(operands) if eqn.primitive.multiple_results else operands[0]


def _reshape(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    order = eqn.params["dimensions"]
    return a if order is None else a.transpose(order)


def _broadcast(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    shape, axes = [1] * len(eqn.params["shape"]), eqn.params["broadcast_dimensions"]
    for axis, length in zip(axes, a.shape, strict=True):
        shape[axis] = length
    in_order = a.transpose(sorted(range(a.ndim), key=axes.__getitem__))
    return np.broadcast_to(in_order.reshape(shape), eqn.params["shape"])


def _slice(builder: Builder, eqn: JaxprEqn, a: Ints) -> Ints:
    starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
    return a[tuple(map(slice, starts, stops, eqn.params["strides"] or [1] * a.ndim))]


def _pad(builder: Builder, eqn: JaxprEqn, a: Ints, filler: Ints) -> Ints:
    shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
    targets = []
    for axis, (before, _, between) in enumerate(eqn.params["padding_config"]):
        places = before + (between + 1) * np.arange(a.shape[axis])
        inside = (places >= 0) & (places < shape[axis])  # negative padding crops
        a = a.compress(inside, axis)
        targets.append(places[inside])
    out = np.full(shape, filler)
    out[np.ix_(*targets)] = a
    return out


def _split(builder: Builder, eqn: JaxprEqn, a: Ints) -> list[Ints]:
    return np.split(a, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"])


def _iota(builder: Builder, eqn: JaxprEqn) -> Ints:
    shape = eqn.params["shape"]
    counts = np.indices(shape, sparse=True)[eqn.params["dimension"]]
    return np.broadcast_to(builder.constants(counts), shape)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "squeeze", "stop_gradient", "device_put", "name", "real"), _same),
    "optimization_barrier": _same,
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "split": _split,
    "iota": _iota,
    "empty": lambda builder, eqn: np.full(eqn.params["shape"], ZERO),
    "transpose": lambda builder, eqn, a: a.transpose(eqn.params["permutation"]),
    "rev": lambda builder, eqn, a: np.flip(a, tuple(eqn.params["dimensions"])),
    "tile": lambda builder, eqn, a: np.tile(a, eqn.params["reps"]),
    "concatenate": lambda builder, eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "stack": lambda builder, eqn, *parts: np.stack(parts, eqn.params["axis"]),
    "unstack": lambda builder, eqn, a: list(np.moveaxis(a, eqn.params["axis"], 0)),
}
