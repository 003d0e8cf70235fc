"""The knots and values of each `jnp.interp` in a problem's functions."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bbbx.base._arrays import Floats
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import TracedFunction, pieces
from bbbx.tracing.lowering._reads import Read, ReadKind, all_reads

#: The share by which `interp` may differ from our reading of it, and the same for float32 values.
_SAME_CURVE, _SAME_IN_FLOAT32 = 1e-9, 2e-7

#: The knots, values and end slopes of a curve.
Shape = tuple[Floats, Floats, tuple[float, float]]


def curves_in(
    trace: TracedFunction, args: list[np.ndarray]
) -> Iterator[tuple[int, tuple[int, ...], list[Shape]]]:
    """For each call that is understood: its number among the reads, its shape, and its curves.

    Under `vmap` the knots and values have leading axes, which are taken to be the argument's. That
    reading, and what happens beyond the knots, are held against the call itself.
    """
    reads: list[Read] = []

    def data_of_reads(x: Any, args: list[Any]) -> list[Any]:
        found = all_reads(trace, [*pieces(x, trace.input_shapes), *args])
        reads.extend(read for read in found if read.kind is ReadKind.CURVE and _is_plain(read))
        return [read.operands[1:] for read in reads]

    with eagerly():
        tables = jax.jit(data_of_reads)(np.zeros(trace.size), args)
    compiled = cache(lambda body: jax.jit(jax.vmap(jaxpr_as_fun(body), (-1, None, None), -1)))
    for read, data in zip(reads, tables, strict=True):
        shape = read.result.shape
        knots, values = (_for_each_entry(np.asarray(array, float), shape) for array in data)
        span, between = knots[:, -1:] - knots[:, :1], (2 * knots[:, 1:] + knots[:, :-1]) / 3
        places = np.hstack([knots[:, :1] - span, between, knots[:, -1:] + span])
        with eagerly():
            (given,) = compiled(_calls.body(read.eqn))(places.reshape(*shape, -1), *data)
        rows = zip(knots, values, places, np.asarray(given).reshape(places.shape), strict=True)
        share = _SAME_IN_FLOAT32 if data[1].dtype == np.float32 else _SAME_CURVE
        if len(found := [curve for row in rows if (curve := _shape(*row, share))]) == len(knots):
            yield read.number, shape, found


def _is_plain(read: Read) -> bool:
    types: list[Any] = [atom.aval for atom in read.eqn.invars]
    argument, *data = types
    shape, length = argument.shape, data[0].shape[-1]
    is_aligned = all(a.shape == (*shape[: a.ndim - 1], length) for a in data)
    is_real = argument.dtype == read.result.dtype == np.float64
    return is_aligned and is_real and read.result.shape == shape and length > 1 and 0 not in shape


def _for_each_entry(array: Floats, shape: tuple[int, ...]) -> Floats:
    spread = np.expand_dims(array, tuple(range(array.ndim - 1, len(shape))))
    return np.broadcast_to(spread, (*shape, array.shape[-1])).reshape(-1, array.shape[-1])


def _shape(
    knots: Floats, values: Floats, places: Floats, results: Floats, share: float
) -> Shape | None:
    """The curve, if it gives these results. It is flat beyond its knots, or goes straight on."""
    if not (np.isfinite([knots, values]).all() and (np.diff(knots) > 0.0).all()):
        return None
    allowed, slopes = share * np.ptp(values), np.diff(values) / np.diff(knots)
    expected, ends = np.interp(places, knots, values), []
    for end in (0, -1):
        ends.append(0.0 if results[end] == values[end] else float(slopes[end]))
        expected[end] += ends[-1] * (places[end] - knots[end])
    if not np.allclose(results, expected, rtol=share, atol=allowed):
        return None
    return knots, values, (ends[0], ends[1])
