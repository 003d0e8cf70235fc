"""Odd-cycle cuts for products of Booleans (Barahona and Mahjoub; Padberg).

d = x + y − 2·x·y is 1 where two Booleans differ. Around a cycle they differ an even number of
times. So for any odd set F of its edges, Σ_F (1 − d) + Σ_rest d ≥ 1. A violated one is a path
shorter than 1 from a vertex to itself, in a graph of two layers between which the edges of F lead.
The cuts are linear in each variable, so they also hold for continuous ones in [0, 1].
"""

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.cuts._separation import Formulation, Round, Separate
from bbbx.lp._rows import Rows
from bbbx.operators._operator import Op

_LONGEST = 0.97  # a path that is no shorter gives too shallow a cut
_PER_EDGE = 2e-3  # added to each edge, so that short cycles are preferred
_WORK_OF_EDGE = 15


@record
class ProductGraph:
    """Each edge is listed at both ends. Vertex 2·j + layer stands for column j."""

    start: Ints
    neighbour: Ints
    product: Ints
    distance: Floats
    previous: Ints
    through: Ints  # the product on the edge from `previous`
    heap: Ints
    keys: Floats
    length: int = 0


def odd_cycles(formulation: Formulation) -> Separate | None:
    """None if the products of Booleans are too few to form cycles."""
    code, size = formulation.terms, len(formulation.lower)
    is_boolean = (formulation.lower >= 0.0) & (formulation.upper == 1.0)
    _, z, a, b, _ = code[(code[:, 0] == Op.MUL) & is_boolean[code[:, 2]] & is_boolean[code[:, 3]]].T
    ends = np.concatenate([a, b])
    if len(z) < max(3, len(np.unique(ends))):
        return None
    order, room = np.argsort(ends, kind="stable"), 8 * len(z) + 2
    graph = ProductGraph(
        start=np.searchsorted(ends[order], np.arange(size + 1)),
        neighbour=np.concatenate([b, a])[order],
        product=np.tile(z, 2)[order],
        distance=np.zeros(2 * (ends.max() + 1)),
        previous=np.zeros(2 * size, np.int64),
        through=np.zeros(2 * size, np.int64),
        heap=np.zeros(room, np.int64),
        keys=np.zeros(room),
    )

    def separate(at: Round) -> Rows:
        (cut, column, value), limit, looked = _deepest_cycles(graph, at.x)
        at.stats.work += _WORK_OF_EDGE * looked
        places, entry = np.unique(cut * size + column, return_inverse=True)
        return Rows.of(*np.divmod(places, size), np.bincount(entry, value).astype(float), limit)

    return separate


@routine
def _push(graph: ProductGraph, vertex: int, key: float) -> None:
    heap, keys, place = graph.heap, graph.keys, graph.length
    graph.length += 1
    while place > 0 and keys[(place - 1) // 2] > key:
        parent = (place - 1) // 2
        heap[place], keys[place], place = heap[parent], keys[parent], parent
    heap[place], keys[place] = vertex, key


@routine
def _pop(graph: ProductGraph) -> tuple[int, float]:
    heap, keys, place = graph.heap, graph.keys, 0
    top, graph.length = (heap[0], keys[0]), graph.length - 1
    while 2 * place + 1 < graph.length:
        left = 2 * place + 1
        child = left + 1 if left + 1 < graph.length and keys[left + 1] < keys[left] else left
        if keys[child] >= keys[graph.length]:
            break
        heap[place], keys[place], place = heap[child], keys[child], child
    heap[place], keys[place] = heap[graph.length], keys[graph.length]
    return top


@routine
def _shortest_cycle(graph: ProductGraph, x: Floats, source: int) -> int:
    """Dijkstra's search, through later columns only. Return the edges that it looked at."""
    distance, looked = graph.distance, 0
    for vertex in range(2 * source, len(distance)):
        distance[vertex] = _LONGEST
    distance[2 * source], graph.length = 0.0, 0
    _push(graph, 2 * source, 0.0)
    while graph.length > 0:
        vertex, so_far = _pop(graph)
        if so_far >= distance[2 * source + 1]:
            break
        i = vertex // 2
        for e in range(graph.start[i], graph.start[i + 1] if so_far == distance[vertex] else 0):
            j, looked = graph.neighbour[e], looked + 1
            differ = min(max(x[i] + x[j] - 2 * x[graph.product[e]], 0.0), 1.0)
            for crosses in range(2 if j >= source else 0):
                to = 2 * j + (vertex % 2 ^ crosses)
                total = so_far + _PER_EDGE + (1.0 - differ if crosses else differ)
                if total < distance[to]:
                    distance[to], graph.previous[to] = total, vertex
                    graph.through[to] = graph.product[e]
                    _push(graph, to, total)
    return looked


@kernel
def _deepest_cycles(graph: ProductGraph, x: Floats) -> tuple[IntMatrix, Floats, int]:
    """The deepest cut through each fractional Boolean, and the edges that were looked at.

    The cuts come as their limits, and as entries (cut, column, value) that may share a place.
    """
    entries, limits, looked = [(0, 0, 0)][:0], np.zeros(len(graph.distance) // 2), 0
    count = 0
    for j in range(len(limits)):
        if graph.start[j + 1] - graph.start[j] < 2 or not 1e-3 < x[j] < 1.0 - 1e-3:
            continue
        looked += _shortest_cycle(graph, x, j)
        if graph.distance[2 * j + 1] < _LONGEST:
            vertex, limits[count] = 2 * j + 1, -1.0
            while vertex != 2 * j:
                before = graph.previous[vertex]
                crosses = (vertex ^ before) % 2
                sign, limits[count] = 2 * crosses - 1, limits[count] + crosses
                entries.append((count, vertex // 2, sign))
                entries.append((count, before // 2, sign))
                entries.append((count, graph.through[vertex], -2 * sign))
                vertex = before
            count += 1
    table = np.empty((3, len(entries)), np.int64)
    for e, entry in enumerate(entries):
        table[0, e], table[1, e], table[2, e] = entry
    return table, limits[:count], looked
