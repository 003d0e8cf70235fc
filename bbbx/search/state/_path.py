"""The whole state of the search: one path from the root, with one level for each separation.

A wing either walks an integer variable one value at a time, as in the paper, or restricts a range.
The nodes not yet visited are exactly those under the levels' open wings. A path holds the root's
box, and each level only the bounds that differ from those of the level above.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints
from bbbx.compiled._decorators import kernel, record, routine, unchecked

#: A path keeps the starts of its root and of its last levels: this many, or this many numbers.
_LEAST_STARTS, _START_ENTRIES = 8, 1_000_000
ALL_STALE = -1


class Wing(NamedTuple):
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
        return has_values(self.next, self.last, self.step)


class Level(NamedTuple):
    """One variable of the path. It has two wings, in the order of their first visit."""

    variable: int
    #: The variable's range for the levels below: a single value, unless the wings restrict.
    low: float = math.nan
    high: float = math.nan
    #: The wing that those levels are in.
    side: int = 0
    #: The variable's value at the level's node, and the node's own value or NaN.
    at: float = math.nan
    value: float = math.nan
    #: The path's bound changes up to `end` give the level's box. Those from `stale` on have not
    #: been propagated, or with `ALL_STALE` none has.
    end: int = 0
    stale: int = ALL_STALE
    #: The node's number in the trace.
    number: int = -1


def _dtype(fields: type) -> np.dtype[Any]:
    return np.dtype((np.record, np.dtype(list(fields.__annotations__.items()), align=True)))


WING, LEVEL = _dtype(Wing), _dtype(Level)
#: A node's solution, and the warm state that goes with it.
Start = tuple[Floats, Any]


@dataclass(slots=True)
class TreeNode:
    """A node's box, with its solution or else the one that it starts from."""

    lower: Floats
    upper: Floats
    x: Floats
    #: P(S)'s value, or NaN if it was not solved.
    value: float = math.nan
    warm: Any = None


@record
class PathArrays:
    """A path as kernels see it. The arrays have room for more levels, and for more changes."""

    lower: Floats  # at the root
    upper: Floats
    levels: Annotated[Any, LEVEL, 1]
    wings: Annotated[Any, WING, 2]
    changed: Ints  # the variable of each bound change,
    ranges: FloatMatrix  # and its new lower and upper bound
    depth: Ints  # one number: how many levels there are


def has_values(following: Any, last: Any, step: Any) -> Any:
    return (last - following) * step >= 0


_has_values = routine(has_values)


@routine
def is_open(wing: Any) -> bool:
    return _has_values(wing.next, wing.last, wing.step)


@kernel
def fill_box(path: PathArrays, depth: int, lower: Floats, upper: Floats) -> None:
    """The bounds in force at a level, before its own variable is restricted."""
    for j in range(len(lower)):
        lower[j], upper[j] = path.lower[j], path.upper[j]
    for change in range(path.levels[depth].end):
        j = path.changed[change]
        lower[j], upper[j] = path.ranges[change, 0], path.ranges[change, 1]


@kernel
def _what_is_left(path: PathArrays) -> tuple[float, float]:
    """The open wings' least bound, and their share: each node is half of what its wing has left."""
    bound, share = math.inf, 0.0
    for depth in range(path.depth[0] - 1, -1, -1):
        own = 0.0
        for side in range(2):
            wing = path.wings[depth, side]
            if is_open(wing):
                bound, own = min(bound, wing.bound), own + 0.5**wing.visited / 2
        share = own + min(0.5, 1.0 - own) * share
    return bound, share


def _with_room(array: Any, used: int, room: int) -> Any:
    copy = np.empty((max(used, room), *array.shape[1:]), array.dtype)
    copy[:used] = array[:used]
    return copy


class Path:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        """A path with no level yet. It shares the box."""
        parts = np.empty(0, LEVEL), np.empty((0, 2), WING), np.empty(0, np.int64), np.empty((0, 2))
        self.arrays = PathArrays(lower, upper, *parts, np.zeros(1, np.int64))
        #: For each level, where its nodes start from. A level with None starts as the one above.
        self.starts: list[Start | None] = []
        self._kept_starts = max(_LEAST_STARTS, _START_ENTRIES // max(len(lower), 1))

    def __len__(self) -> int:
        return self.arrays.depth.item()

    @property
    def bound(self) -> float:
        """What is proved about the nodes not yet visited."""
        return unchecked(_what_is_left)(self.arrays)[0]

    @property
    def share_left(self) -> float:
        """An estimate of those nodes' share of the whole tree."""
        return _what_is_left(self.arrays)[1]

    def levels(self) -> list[Level]:
        return [Level(*level) for level in self.arrays.levels[: len(self)].tolist()]

    def wings(self, depth: int) -> list[Wing]:
        return [Wing(*wing) for wing in self.arrays.wings[depth].tolist()]

    def open_wings(self) -> list[tuple[int, int]]:
        """The depth and side of each open wing, the shallowest first."""
        wings = self.arrays.wings[: len(self), ::-1]
        places = np.argwhere(has_values(wings["next"], wings["last"], wings["step"]))
        return [(depth, 1 - side) for depth, side in places.tolist()]

    def wing_bound(self, place: tuple[int, int]) -> float:
        return self.arrays.wings["bound"].item(place)

    def node(self, depth: int) -> TreeNode:
        """A level's node, in new arrays."""
        lower, upper = np.empty_like(self.arrays.lower), np.empty_like(self.arrays.upper)
        fill_box(self.arrays, depth, lower, upper)
        x, warm = self.start(depth)
        return TreeNode(lower, upper, x, self.arrays.levels["value"].item(depth), warm)

    def start(self, depth: int) -> Start:
        while (start := self.starts[depth]) is None:
            depth -= 1
        return start

    def set_starts(self, depth: int, count: int, start: Start) -> None:
        """For so many new levels. A search seldom goes far back up, and so old starts can go."""
        self.starts[depth:] = (start,) * count
        if depth + count > self._kept_starts:
            for old in range(max(depth - self._kept_starts, 1), depth + count - self._kept_starts):
                self.starts[old] = None

    def make_room(self) -> None:
        levels, changes = len(self.arrays.levels), len(self.arrays.changed)
        self.arrays = self._copy(len(self), 2 * levels + 16, 2 * changes + 64)

    def _copy(self, depth: int, levels: int = 0, changes: int = 0) -> PathArrays:
        arrays = self.arrays
        end = int(arrays.levels["end"][depth - 1]) if depth else 0
        return replace(
            arrays,
            levels=_with_room(arrays.levels, depth, levels),
            wings=_with_room(arrays.wings, depth, levels),
            changed=_with_room(arrays.changed, end, changes),
            ranges=_with_room(arrays.ranges, end, changes),
            depth=np.array([depth], np.int64),
        )

    def up_to(self, depth: int) -> "Path":
        """A copy of the first so many levels."""
        copy = Path(self.arrays.lower, self.arrays.upper)
        copy.arrays, copy.starts = self._copy(depth), self.starts[:depth]
        return copy

    def append(self, level: Level, wings: Sequence[Wing], start: Start) -> None:
        """Add a level whose box is that of the last one, with that one's variable in its range."""
        depth = len(self)
        end = int(self.arrays.levels["end"][depth - 1]) + 1 if depth else 0
        if depth == len(self.arrays.levels) or end > len(self.arrays.changed):
            self.make_room()
        arrays = self.arrays
        if depth:
            above = arrays.levels[depth - 1]
            arrays.changed[end - 1], arrays.ranges[end - 1] = (
                above.variable,
                (above.low, above.high),
            )
        arrays.levels[depth] = tuple(level._replace(end=end, stale=ALL_STALE))
        arrays.wings[depth] = list(map(tuple, wings))
        self.set_starts(depth, 1, start)
        arrays.depth[0] += 1

    def close(self, depth: int, side: int) -> None:
        wing = self.arrays.wings[depth, side]
        wing["last"] = -wing["step"] * math.inf

    def confine(self, lower: Floats, upper: Floats) -> None:
        """Drop what lies outside a tighter root box. The closed bound must cover that."""
        root = np.maximum(self.arrays.lower, lower), np.minimum(self.arrays.upper, upper)
        new = replace(self._copy(len(self)), lower=root[0], upper=root[1])
        low, high = new.ranges.T
        low[:], high[:] = np.maximum(low, lower[new.changed]), np.minimum(high, upper[new.changed])
        first_empty = np.flatnonzero(low > high).min(initial=len(low))
        is_kept = (new.levels["end"] <= first_empty) & (root[0] <= root[1]).all()
        new.depth[0], new.levels["stale"] = np.count_nonzero(is_kept), ALL_STALE
        low, high = (end[new.levels["variable"], None] for end in (lower, upper))
        wings, is_right = new.wings, new.wings["step"] > 0
        for name, is_lower in (("next", is_right), ("last", ~is_right)):
            ends = wings[name]
            ends[:] = np.where(is_lower, np.maximum(ends, low), np.minimum(ends, high))
        self.arrays = new

    def split(self, others: list["Path"]) -> bool:
        """Move the shallowest open wing out, to the end of `others` as a path of its own.

        Return False, and change nothing, if that wing is all that the path has left.
        """
        if len(places := self.open_wings()) >= 2:
            self.split_off(*places[0], others)
        return len(places) >= 2

    def split_off(self, depth: int, side: int, others: list["Path"]) -> None:
        """The same for any wing. It is added before it is closed, so that Ctrl-C cannot lose it."""
        taken = self.up_to(depth + 1)
        wings, last = taken.arrays.wings, taken.arrays.wings["last"][depth, side]
        wings["last"] = -wings["step"] * math.inf
        wings["last"][depth, side] = last
        others.append(taken)
        self.close(depth, side)


def halves(point: float, lower: float, upper: float, integer: bool) -> tuple[float, float]:
    """Where a range's lower part ends, and where its upper part begins."""
    if integer:
        floor = min(max(float(np.floor(point)), lower), upper - 1)
        return floor, floor + 1
    return point, float(np.nextafter(point, math.inf)) if point == lower else point
