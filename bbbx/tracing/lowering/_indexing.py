"""Lowering rules for reading and writing at indices that are operands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints, Mask
from bbbx.operators._operator import Op
from bbbx.tracing.lowering._builder import Builder, Unsupported
from bbbx.tracing.lowering._elementwise import Rule, choose
from bbbx.tracing.lowering._nodes import ONE

#: A read at an index that depends on x is a tree of selections, up to this many in all.
_MOST_SELECTIONS = 4096
#: So is a write at a loop's counter, in the stencil of its step. Each copy folds the tree away.
_MOST_UPDATES = 250_000


class _Windows(NamedTuple):
    """The windows of an operand that a gather reads, or a scatter writes, in XLA's terms."""

    operand_shape: tuple[int, ...]
    sizes: Sequence[int]  # a window's extent along each axis of the operand
    shape: tuple[int, ...]  # of all windows together: the result, or the updates
    window_axes: Sequence[int]  # the axes of `shape` that run within a window
    dropped: Sequence[int]  # the operand's axes that have no such axis
    indexed: Sequence[int]  # the operand's axis for each component of an index
    operand_batch: Sequence[int]
    index_batch: Sequence[int]

    def places(self, indices: Ints) -> tuple[Ints, Mask]:
        """Each entry's flat place with its window moved inside, and whether it was inside."""
        grid = np.indices(self.shape, sparse=True)
        batch = [grid[axis] for axis in range(len(grid)) if axis not in self.window_axes]
        within = iter(grid[axis] for axis in self.window_axes)
        starts = indices[tuple(batch)]
        place, inside = np.zeros(self.shape, np.int64), np.ones(self.shape, bool)
        for axis, length in enumerate(self.operand_shape):
            place *= length
            if axis in self.indexed:
                start = starts[..., self.indexed.index(axis)]
                moved = np.minimum(np.maximum(start, 0), length - self.sizes[axis])
                inside &= moved == start
                place += moved
            if axis in self.operand_batch:
                place += batch[self.index_batch[self.operand_batch.index(axis)]]
            elif axis not in self.dropped:
                place += next(within)
        return place, inside


def _known(builder: Builder, indices: Ints) -> Ints:
    return builder.values(indices).astype(np.int64)


def _gather(builder: Builder, eqn: JaxprEqn, a: Ints, indices: Ints) -> Ints:
    numbers, fills = eqn.params["dimension_numbers"], eqn.params["mode"].name == "FILL_OR_DROP"
    windows = _Windows(
        a.shape,
        eqn.params["slice_sizes"],
        eqn.outvars[0].aval.shape,  # type: ignore[attr-defined]
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
        numbers.operand_batching_dims,
        numbers.start_indices_batching_dims,
    )
    if builder.degree(indices).any() and a.ndim == indices.shape[-1] == 1:
        if a.size * indices.size > _MOST_SELECTIONS or tuple(windows.sizes) != (1,):
            raise Unsupported
        if not fills:
            return choose(builder, indices[..., 0], a)
        filler = builder.constants([eqn.params["fill_value"]])
        shifted = builder.emit(Op.ADD, indices[..., 0], ONE)
        return choose(builder, shifted, np.concatenate([filler, a, filler]))
    place, inside = windows.places(_known(builder, indices))
    out = a.reshape(-1)[place]
    if fills and not inside.all():
        return np.where(inside, out, builder.constants(eqn.params["fill_value"]))
    return out


def _scatter(op: Op | None) -> Rule:
    def rule(builder: Builder, eqn: JaxprEqn, a: Ints, indices: Ints, updates: Ints) -> Ints:
        if op is None and eqn.params["update_jaxpr"] is not None:
            raise Unsupported
        numbers = eqn.params["dimension_numbers"]
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        extents = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        windows = _Windows(
            a.shape,
            [1 if axis in dropped else next(extents) for axis in range(a.ndim)],
            updates.shape,
            numbers.update_window_dims,
            dropped,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        )
        place, inside = windows.places(_known(builder, indices))
        inside |= eqn.params["mode"].name == "CLIP"
        place, updates, out = place[inside], updates[inside], a.flatten()
        if op is None:
            out[place] = updates
        else:
            updates, place = builder.reduce_groups(Op.ADD if op == Op.SUB else op, updates, place)
            out[place] = builder.emit(op, out[place], updates)
        return out

    return rule


def _dynamic_slice(builder: Builder, eqn: JaxprEqn, a: Ints, *starts: Ints) -> Ints:
    sizes = eqn.params["slice_sizes"]
    # Fixed starts go first, to leave the fewest entries to select among.
    for axis in sorted(range(a.ndim), key=lambda axis: builder.degree(starts[axis])):
        size, last = sizes[axis], a.shape[axis] - sizes[axis]
        if not builder.degree(starts[axis]):
            start = min(max(int(builder.values(starts[axis])), 0), last)
            a = a.take(range(start, start + size), axis)
        elif a.size * math.prod(sizes) <= _MOST_SELECTIONS:
            cases = [a.take(range(start, start + size), axis) for start in range(last + 1)]
            a = choose(builder, starts[axis], cases)
        else:
            raise Unsupported
    return a


def _dynamic_update(builder: Builder, eqn: JaxprEqn, a: Ints, update: Ints, *starts: Ints) -> Ints:
    moving = [axis for axis, start in enumerate(starts) if builder.degree(start)]
    if builder.in_stencil and len(moving) == 1 and a.size * a.shape[moving[0]] <= _MOST_UPDATES:
        axis = moving[0]
        places = builder.constants(np.arange(a.shape[axis] - update.shape[axis] + 1))
        cases = [
            _dynamic_update(builder, eqn, a, update, *starts[:axis], place, *starts[axis + 1 :])
            for place in places
        ]
        return choose(builder, starts[axis], cases)
    corner = np.clip(_known(builder, np.array(starts)), 0, np.subtract(a.shape, update.shape))
    out = a.copy()
    out[tuple(map(slice, corner, corner + update.shape))] = update
    return out


RULES: dict[str, Rule] = {
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(Op.ADD),
    "scatter-sub": _scatter(Op.SUB),
    "scatter-mul": _scatter(Op.MUL),
    "scatter-max": _scatter(Op.MAX),
    "scatter-min": _scatter(Op.MIN),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
}
