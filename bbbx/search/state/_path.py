"""The whole state of the search: one path from the root, with one level for each separation.

A wing either walks an integer variable one value at a time, as in the paper, or restricts a range.
The nodes not yet visited are exactly those under the levels' open wings.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import LARGEST_WHOLE

NO_VARIABLES = np.empty(0, dtype=np.int64)
#: A walk of this many values is long, and a wing with this many more is wide.
LONG_WALK, WIDE = 8, 32
#: The fields of `Wing`, for kernels. They compile its methods, so these call no others.
WING = np.dtype(
    [
        *(("next", float), ("last", float), ("step", int), ("bound", float)),
        *(("visited", int), ("refusals", int), ("restricts", bool)),
    ],
    align=True,
)


@dataclass(slots=True)
class Wing:
    """The values still to try on one side of a separation variable: next, next + step, … last.

    A wing that `restricts` has one node, in which the variable has all of the range up to `last`.
    """

    next: float
    last: float
    step: int
    bound: float  # proved for every node under these values
    visited: int = 0
    refusals: int = 0  # unproved ones in a row
    restricts: bool = False

    @property
    def is_open(self) -> bool:
        return (self.last - self.next) * self.step >= 0

    def step_on(self) -> None:
        if self.restricts:
            self.last = -self.step * math.inf
        else:
            self.next += self.step
        self.visited += 1

    def close(self) -> None:
        self.last = -self.step * math.inf

    def shrink_to(self, lower: float, upper: float) -> None:
        self.next, self.last = (lower, upper) if self.step > 0 else (upper, lower)

    def next_range(self) -> tuple[float, float]:
        """The variable's range in the next node."""
        other = self.last if self.restricts else self.next
        return min(self.next, other), max(self.next, other)

    def rise(self, slope: float, at: float) -> float:
        """§I.7.A: the least that a plane gains from the value `at` to those that are left."""
        lowest = self.next if slope * self.step > 0.0 else self.last
        return slope * (lowest - at) if slope else 0.0

    def is_unusual(self, is_flat: bool) -> bool:
        """Whether it may be time to give up on it, or to stop walking it."""
        is_wide = is_flat and abs(self.last - self.next) >= WIDE and not self.restricts
        is_long = self.visited >= LONG_WALK or self.refusals > 0
        return is_wide or is_long or abs(self.next) >= LARGEST_WHOLE

    def fields(self) -> tuple[float, ...]:
        return (
            self.next,
            self.last,
            self.step,
            self.bound,
            self.visited,
            self.refusals,
            self.restricts,
        )


def next_side(first_is_open: bool, second_is_open: bool, second_is_due: bool) -> int:
    """Which of a level's wings to visit, or −1."""
    if second_is_open and (second_is_due or not first_is_open):
        return 1
    return 0 if first_is_open else -1


def first_values(x: float, lower: float, upper: float) -> tuple[float, float]:
    """Where the left and the right wing begin: at the floor of x, and one above."""
    floor = min(max(float(np.floor(x)), lower), upper - 1)
    return floor, floor + 1


@dataclass(slots=True)
class StoredNode:
    """An accepted node: what its successors start from."""

    lower: Floats
    upper: Floats
    x: Floats
    #: P(S)'s value, or NaN if it was not solved.
    value: float = math.nan
    warm: Any = None
    #: The variables whose bounds have changed since the last propagation. None stands for all.
    unpropagated: Ints | None = None
    #: Its number in the trace.
    number: int | None = None


@dataclass(slots=True)
class Level:
    """One variable of the path, and its two wings in the order of their first visit."""

    node: StoredNode
    variable: int
    wings: list[Wing]
    #: The variable's range for the levels below: a single value, unless the wings restrict.
    span: tuple[float, float] = (math.nan, math.nan)
    #: The FIVs that the node's earlier levels have fixed, at their values in `node.x`.
    pinned: Ints = field(default_factory=lambda: NO_VARIABLES)

    def box(self) -> tuple[Floats, Floats]:
        """New arrays with the bounds in force above this level."""
        lower, upper = self.node.lower.copy(), self.node.upper.copy()
        if len(self.pinned):
            lower[self.pinned] = upper[self.pinned] = np.rint(self.node.x[self.pinned])
        return lower, upper

    def rest_of(self, wing: Wing) -> StoredNode:
        """A node whose box holds all that is left of a wing. It starts from this level's node."""
        node = StoredNode(*self.box(), self.node.x, warm=self.node.warm)
        node.lower[self.variable], node.upper[self.variable] = sorted((wing.next, wing.last))
        return node

    def enter(self, wing: Wing) -> tuple[float, float]:
        """Turn to a wing's next node, and return the variable's range in it."""
        self.span = wing.next_range()
        return self.span

    def next_wing(self, in_turn: bool) -> Wing | None:
        """The wing to visit: the first until it closes, or else each in turn."""
        first, second = self.wings
        side = next_side(first.is_open, second.is_open, in_turn and second.visited < first.visited)
        return None if side < 0 else self.wings[side]


Path = list[Level]


@dataclass(slots=True)
class PrunedBound:
    """All that is kept of the nodes that have been refused or given up: their least bound."""

    bound: float = math.inf

    def include(self, bound: float) -> None:
        if bound < self.bound:
            self.bound = bound


def branch(node: StoredNode, variable: int, up: bool, bound: float) -> Level:
    """The level whose left wing starts at the floor of the variable's value."""
    lower, upper = float(node.lower[variable]), float(node.upper[variable])
    below, above = first_values(node.x[variable], lower, upper)
    left, right = Wing(below, lower, -1, bound), Wing(above, upper, 1, bound)
    return Level(node, variable, [right, left] if up else [left, right])


def halves(point: float, lower: float, integer: bool) -> tuple[float, float]:
    """Where a range's lower part ends, and where its upper part begins."""
    if integer:
        return float(math.floor(point)), math.floor(point) + 1.0
    return point, math.nextafter(point, math.inf) if point == lower else point


def restrict(
    node: StoredNode, variable: int, point: float, up: bool, bound: float, integer: bool
) -> Level:
    """The level whose two wings are the parts of a range on either side of a point."""
    lower, upper = float(node.lower[variable]), float(node.upper[variable])
    below, above = halves(min(point, upper - 1) if integer else point, lower, integer)
    left = Wing(below, lower, -1, bound, restricts=True)
    right = Wing(above, upper, 1, bound, restricts=True)
    return Level(node, variable, [right, left] if up else [left, right])


def open_bound(path: Path) -> float:
    """What is proved about the nodes not yet visited."""
    return min((w.bound for level in path for w in level.wings if w.is_open), default=math.inf)


def share_done(path: Path) -> float:
    """Estimate the share of the tree that is done: each node is half of what its wing has left."""
    remaining = 0.0
    for level in reversed(path):
        left = sum(0.5**wing.visited for wing in level.wings if wing.is_open) / 2
        remaining = left + min(0.5, 1.0 - left) * remaining
    return 1.0 - remaining


def confine(path: Path, lower: Floats, upper: Floats) -> None:
    """Drop what lies outside a tighter root box. The tree search's closed bound must cover that."""
    for depth, level in enumerate(path):
        node, low, high = level.node, float(lower[level.variable]), float(upper[level.variable])
        box = np.maximum(node.lower, lower), np.minimum(node.upper, upper)
        if (box[0] > box[1]).any():
            del path[depth:]
            return
        node.lower, node.upper, node.unpropagated = *box, None
        for wing in level.wings:
            if wing.step > 0:
                wing.next, wing.last = max(wing.next, low), min(wing.last, high)
            else:
                wing.next, wing.last = min(wing.next, high), max(wing.last, low)
        if not (low <= level.span[1] and level.span[0] <= high):
            del path[depth + 1 :]


def open_wings(path: Path) -> list[tuple[int, int]]:
    """The depth and side of each open wing, the shallowest first."""
    return [
        (depth, side)
        for depth, level in enumerate(path)
        for side in (1, 0)
        if level.wings[side].is_open
    ]


def split(path: Path, others: list[Path]) -> bool:
    """Move the shallowest open wing out of a path, to the end of `others` as a path of its own.

    Return False, and change nothing, if that wing is all that the path has left.
    """
    places = open_wings(path)
    if len(places) < 2:
        return False
    split_off(path, *places[0], others)
    return True


def split_off(path: Path, depth: int, side: int, others: list[Path]) -> None:
    """The same for any wing. It is added before it is closed, so that Ctrl-C cannot lose it."""
    taken = [replace(level, wings=[replace(w) for w in level.wings]) for level in path[: depth + 1]]
    for place in open_wings(taken):
        if place != (depth, side):
            taken[place[0]].wings[place[1]].close()
    others.append(taken)
    path[depth].wings[side].close()
