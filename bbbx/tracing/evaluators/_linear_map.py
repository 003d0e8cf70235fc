"""The sparse matrix of a linear map that is on the tape.

JAX gives a derivative as a linear map of a seed: w ↦ Jᵀw, or v ↦ Hv. To run that map on every unit
seed at once, each node carries the sparse list of its coefficients. The work is proportional to the
entries that exist, so a dense row or column costs no more than its length.

A coefficient is kept as scale·body, where only the body depends on x. Scales then combine while
the tape is built, and a quadratic's Hessian needs one operation for each entry.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bbbx.base._arrays import Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.operators._operator import Op
from bbbx.tracing.lowering._builder import Builder, Unsupported
from bbbx.tracing.lowering._nodes import (
    IN_DERIVATIVE,
    MINUS_ONE,
    ONE,
    ZERO,
    Nodes,
    chain,
    node,
    wide,
)

#: A matrix has no tape if it takes more entries than this, beyond a few for each node of the map.
MOST_ENTRIES = 6_000_000
_ENTRIES_PER_NODE = 8
_SEED, _SCALE, _BODY = range(3)
_NODES_PER_ENTRY = 6
_ENTRIES_PER_CALL = 100_000  # between two looks at the clock
_NOT_LINEAR = -1


class Matrix(NamedTuple):
    """Entries sorted by root, and then by seed."""

    roots: Ints
    seeds: Ints
    nodes: Ints


@record
class _Lists:
    """Node k has the rows `start[k]:stop[k]` of `entries`, sorted by seed."""

    start: Ints
    stop: Ints
    entries: Annotated[NDArray[np.int32], 2]  # (seed, scale, body)
    used: Ints  # one entry: how many rows are taken


@routine
def _binary(nodes: Nodes, op: int, a: int, b: int) -> int:
    return node(nodes, op, a, b, a, IN_DERIVATIVE)


@routine
def _factor(nodes: Nodes, k: int) -> tuple[int, int]:
    """A node as (scale, body)."""
    op, a, b = nodes.code[k, 0], wide(nodes.code[k, 1]), wide(nodes.code[k, 2])
    if nodes.degree[k] == 0:
        return k, wide(ONE)
    if op == Op.NEG:
        return wide(MINUS_ONE), a
    if op == Op.MUL and nodes.degree[a] == 0:
        return a, b
    if op == Op.MUL and nodes.degree[b] == 0:
        return b, a
    return wide(ONE), k


@routine
def _append(lists: _Lists, seed: int, scale: int, body: int) -> None:
    if scale != ZERO and body != ZERO:
        entries, row = lists.entries, lists.used[0]
        entries[row, _SEED], entries[row, _SCALE], entries[row, _BODY] = seed, scale, body
        lists.used[0] = row + 1


@routine
def _entry(lists: _Lists, row: int) -> tuple[int, int, int]:
    entries = lists.entries
    return (
        wide(entries[row, _SEED]),
        wide(entries[row, _SCALE]),
        wide(entries[row, _BODY]),
    )


@routine
def _rescale(nodes: Nodes, lists: _Lists, op: int, source: int, by: int) -> None:
    """Append the source's list, multiplied or divided by a node."""
    by_scale, by_body = _factor(nodes, by)
    for row in range(lists.start[source], lists.stop[source]):
        seed, scale, body = _entry(lists, row)
        _append(lists, seed, _binary(nodes, op, scale, by_scale), chain(nodes, op, body, by_body))


@routine
def _combine(
    nodes: Nodes, op: int, test: int, left: tuple[int, int], right: tuple[int, int]
) -> tuple[int, int]:
    """Add, subtract or select between two coefficients."""
    (s, a), (t, b), times = left, right, wide(Op.MUL.value)
    alone = s == ZERO or t == ZERO
    if op != Op.SELECT and (alone or a == b):
        return _binary(nodes, op, s, t), b if s == ZERO else a
    if alone or s == t:
        scale = t if s == ZERO else s
    else:
        scale, a, b = wide(ONE), _binary(nodes, times, s, a), _binary(nodes, times, t, b)
    if op == Op.SELECT:
        body = node(nodes, op, test, a, b, IN_DERIVATIVE)
    else:
        body = _binary(nodes, op, a, b)
    if nodes.degree[body] == 0:
        return _binary(nodes, times, scale, body), wide(ONE)
    return scale, body


@routine
def _merge(nodes: Nodes, lists: _Lists, op: int, test: int, first: int, second: int) -> None:
    """Append the combination of two lists, in which a missing entry is zero."""
    i, j, entries = lists.start[first], lists.start[second], lists.entries
    i_stop, j_stop, zero = lists.stop[first], lists.stop[second], wide(ZERO)
    while i < i_stop or j < j_stop:
        take_i = j == j_stop or (i < i_stop and entries[i, _SEED] <= entries[j, _SEED])
        take_j = i == i_stop or (j < j_stop and entries[j, _SEED] <= entries[i, _SEED])
        seed = s = a = t = b = zero
        if take_i:
            seed, s, a = _entry(lists, i)
            i += 1
        if take_j:
            seed, t, b = _entry(lists, j)
            j += 1
        if op == Op.ADD and not take_j:
            scale, body = s, a
        elif op == Op.ADD and not take_i:
            scale, body = t, b
        else:
            scale, body = _combine(nodes, op, test, (s, a), (t, b))
        _append(lists, seed, scale, body)


@kernel
def _advance(nodes: Nodes, lists: _Lists, order: Ints) -> int:
    """Make the lists of the nodes in `order` while there is room, and say how many are done."""
    code, start, stop = nodes.code, lists.start, lists.stop
    pause = lists.used[0] + _ENTRIES_PER_CALL
    for done in range(len(order)):
        k = order[done]
        op, a = wide(code[k, 0]), wide(code[k, 1])
        b, c = wide(code[k, 2]), wide(code[k, 3])
        in_a, in_b = stop[a] > start[a], stop[b] > start[b]
        most = stop[a] - start[a] + stop[b] - start[b] + stop[c] - start[c]
        if most == 0:
            continue
        if lists.used[0] > pause or lists.used[0] + most > len(lists.entries):
            return done
        if nodes.count[0] + _NODES_PER_ENTRY * most > len(code):
            return done
        start[k] = lists.used[0]
        if op == Op.ADD or op == Op.SUB:
            _merge(nodes, lists, op, a, a, b)
        elif op == Op.SELECT and not in_a:
            _merge(nodes, lists, op, a, b, c)
        elif op == Op.NEG:
            _rescale(nodes, lists, wide(Op.MUL.value), a, wide(MINUS_ONE))
        elif (op == Op.MUL or op == Op.DIV) and not in_b:
            _rescale(nodes, lists, op, a, b)
        elif op == Op.MUL and not in_a:
            _rescale(nodes, lists, op, b, a)
        else:
            return _NOT_LINEAR
        stop[k] = lists.used[0]
    return len(order)


def _make_room(builder: Builder, lists: _Lists, k: int, limit: int) -> _Lists:
    operands = builder.nodes.code[k, 1:]
    most = int((lists.stop[operands] - lists.start[operands]).sum())
    builder.reserve(_NODES_PER_ENTRY * most)
    wanted = int(lists.used[0]) + most
    if wanted <= len(lists.entries):
        return lists
    if wanted > limit:
        raise Unsupported
    entries = np.empty((min(4 * wanted, limit), 3), np.int32)
    entries[: lists.used[0]] = lists.entries[: lists.used[0]]
    return _Lists(lists.start, lists.stop, entries, lists.used)


def coefficients(builder: Builder, roots: Ints, seeds: Ints, *, lower: bool = False) -> Matrix:
    """∂roots/∂seeds, or its lower triangle, for roots that are affine in the seeds."""
    if builder.is_opaque(roots).any():
        raise Unsupported
    count, size = builder.count, len(seeds)
    order = np.flatnonzero(builder.needed(roots) & (builder.nodes.code[:count, 0] >= 0))
    entries = np.empty((size + _ENTRIES_PER_NODE * len(order), 3), np.int32)
    limit = len(entries) + MOST_ENTRIES
    entries[:size, _SEED], entries[:size, _SCALE:] = np.arange(size), ONE
    lists = _Lists(np.zeros(count, np.int64), np.zeros(count, np.int64), entries, np.array([size]))
    lists.start[seeds], lists.stop[seeds] = np.arange(size), np.arange(size) + 1
    while len(order):
        builder.clock.check()
        lists = _make_room(builder, lists, order[0], limit)
        done = _advance(builder.nodes, lists, order)
        if done == _NOT_LINEAR:
            raise Unsupported
        order = order[done:]

    lengths = lists.stop[roots] - lists.start[roots]
    if lengths.sum() > limit:
        raise Unsupported
    owner = np.repeat(np.arange(len(roots)), lengths)
    rows = np.arange(len(owner)) + (lists.stop[roots] - np.cumsum(lengths))[owner]
    if lower:
        kept = lists.entries[rows, _SEED] <= owner
        owner, rows = owner[kept], rows[kept]
    seed, scale, body = lists.entries[rows].T
    return Matrix(owner, seed.astype(np.int64), builder.emit(Op.MUL, scale, body))
