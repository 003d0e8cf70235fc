"""Order a graph's terms into few groups, each of which is one array operation."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.tracing.to_jax._terms import CONSTANT, INPUT, INTEGER_POWER, SUM, GraphTerm

_CONSTANTS = -1  # the group of a constant term


class Fetch(NamedTuple):
    """A vector of earlier values: parts of groups and then constants, joined and indexed.

    Group 0 is the input. An index or order of None takes everything, in order.
    """

    parts: list[tuple[int, Ints | None]]
    constants: Floats
    order: Ints | None


class Group(NamedTuple):
    """An elementwise operation on vectors."""

    kind: int
    exponent: int
    operands: list[Fetch]


class WeightedSums(NamedTuple):
    """`offsets`, with `weights * terms` added to its entries `targets` (None: one term each)."""

    terms: Fetch
    weights: Floats
    targets: Ints | None
    offsets: Floats


class Schedule(NamedTuple):
    """The groups 1, 2, …, and where to find the outputs."""

    groups: list[Group | WeightedSums]
    outputs: Fetch


def plan(inputs: int, terms: list[GraphTerm], outputs: list[int]) -> Schedule:
    """Group the terms that the outputs need."""
    places = _Places(inputs, terms)
    groups: list[Group | WeightedSums] = []
    for members in _batches(terms, outputs):
        batch = [terms[member] for member in members]
        if batch[0].kind == SUM:
            groups.append(_sums(batch, places))
        else:
            columns = zip(*(term.operands for term in batch), strict=True)
            operands = [places.fetch(np.array(column)) for column in columns]
            groups.append(Group(batch[0].kind, int(batch[0].number), operands))
        places.add_group(members)
    return Schedule(groups, places.fetch(np.array(outputs, dtype=np.int64)))


def _heights(terms: list[GraphTerm], outputs: list[int]) -> list[int]:
    """The longest path from each term to an output, counted in terms: 0 if there is none."""
    heights = [0] * len(terms)
    for output in outputs:
        heights[output] = 1
    for number in range(len(terms) - 1, -1, -1):
        if height := heights[number]:
            for operand in terms[number].operands:
                if heights[operand] <= height:
                    heights[operand] = height + 1
    return heights


def _batches(terms: list[GraphTerm], outputs: list[int]) -> list[list[int]]:
    """List scheduling: run at once all the terms of one kind whose operands are known.

    A kind goes first if none of its terms is still waiting, since a delay would gain nothing.
    Otherwise the kind on the longest path goes, while the others collect more terms.
    """
    heights = _heights(terms, outputs)
    kinds = {
        number: (term.kind, term.number if term.kind == INTEGER_POWER else 0.0)
        for number, term in enumerate(terms)
        if heights[number] and term.kind not in (INPUT, CONSTANT)
    }
    users: dict[int, list[int]] = {number: [] for number in kinds}
    waits = dict.fromkeys(kinds, 0)
    for number in kinds:
        for operand in terms[number].operands:
            if operand in users:
                users[operand].append(number)
                waits[number] += 1

    waiting = Counter(kinds.values())
    ready: dict[tuple[int, float], list[int]] = defaultdict(list)
    urgency: dict[tuple[int, float], int] = defaultdict(int)
    released = [number for number in kinds if not waits[number]]
    batches = []
    while released or ready:
        for number in released:
            kind = kinds[number]
            ready[kind].append(number)
            waiting[kind] -= 1
            urgency[kind] = max(urgency[kind], heights[number])
        kind = max(ready, key=lambda kind: (not waiting[kind], urgency[kind]))
        batches.append(ready.pop(kind))
        urgency[kind], released = 0, []
        for number in batches[-1]:
            for user in users[number]:
                waits[user] -= 1
                if not waits[user]:
                    released.append(user)
    return batches


class _Places:
    """Each computed term's group, and its position there."""

    def __init__(self, inputs: int, terms: list[GraphTerm]) -> None:
        self.numbers = np.array([term.number for term in terms], dtype=np.float64)
        self.group = np.full(len(terms), _CONSTANTS)
        self.group[:inputs] = 0
        self.position = np.arange(len(terms))
        self.sizes = [inputs]

    def add_group(self, members: list[int]) -> None:
        self.group[members] = len(self.sizes)
        self.position[members] = np.arange(len(members))
        self.sizes.append(len(members))

    def fetch(self, wanted: Ints) -> Fetch:
        groups, index = self.group[wanted], self.position[wanted]
        sources = sorted(set(groups.tolist()) - {_CONSTANTS})
        parts: list[tuple[int, Ints | None]] = []
        length = 0
        for source in sources:
            here, size = np.flatnonzero(groups == source), self.sizes[source]
            # Joining a large group again and again, for a few entries, would take quadratic time.
            if size > 4 * len(wanted) + 256:
                parts.append((source, index[here]))
                index[here], size = np.arange(len(here)), len(here)
            else:
                parts.append((source, None))
            index[here] += length
            length += size
        fixed = np.flatnonzero(groups == _CONSTANTS)
        index[fixed] = length + np.arange(len(fixed))
        whole = np.array_equal(index, np.arange(length + len(fixed)))
        return Fetch(parts, self.numbers[wanted[fixed]], None if whole else index)


def _sums(batch: list[GraphTerm], places: _Places) -> WeightedSums:
    operands = np.array([operand for term in batch for operand in term.operands])
    weights = np.array([weight for term in batch for weight in term.weights])
    offsets = np.array([term.number for term in batch])
    if len(operands) == len(batch):
        return WeightedSums(places.fetch(operands), weights, None, offsets)
    targets = np.repeat(np.arange(len(batch)), [len(term.operands) for term in batch])
    # In the order in which they are stored, the terms often need no indexing.
    order = np.lexsort((places.position[operands], places.group[operands]))
    return WeightedSums(places.fetch(operands[order]), weights[order], targets[order], offsets)
