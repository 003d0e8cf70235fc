"""Where each node of a trace goes in the picture of the arborescence.

A row is a level. The two wings below a node lie in the next row, as chains that lead away from it
to the left and to the right, so a variable's values rise from left to right.
"""

from dataclasses import dataclass, field

from bbbx.result._visits import Trace, Visit

_MISSING_WING = 0.5  # the room that it keeps, so that the other wing still leads to its own side


@dataclass(eq=False, slots=True)
class Spot:
    """A node, or a level that a FIV holds at the value where P(S) left it (§I.10)."""

    level: int
    #: The variable that its level fixes, and the value or the end of its range. None at the root.
    fixed: tuple[int, float] | None
    #: None for a FIV, which is not visited at that value.
    visit: Visit | None
    #: What its arc comes from: the spot before it in its wing, or the wing's origin.
    previous: "Spot | None" = None
    left: list["Spot"] = field(default_factory=list)
    right: list["Spot"] = field(default_factory=list)
    fiv: "Spot | None" = None
    #: The room for all that descends from it. A leaf takes 1.
    width: float = 1.0
    x: float = 0.0

    @property
    def below(self) -> list["Spot"]:
        """The spots of the next row that descend from it, from left to right."""
        return [*reversed(self.left), *([self.fiv] if self.fiv else []), *self.right]


def lay_out(trace: Trace) -> list[Spot]:
    """The spots, each after all that it descends from. They lie between 0 and the first's width."""
    spots = _link(trace)
    for spot in reversed(spots):
        if below := spot.below:
            spot.width = sum(child.width for child in below) + sum(_margins(spot))
    starts = {spots[0]: 0.0} if spots else {}
    for spot in spots:
        start = starts[spot] + _margins(spot)[0]
        for child in spot.below:
            starts[child], start = start, start + child.width
    for spot in reversed(spots):
        spot.x = _above_wings(spot) if spot.below else starts[spot] + 0.5
    return spots


def _link(trace: Trace) -> list[Spot]:
    spots: list[Spot] = []
    nodes: dict[int, Spot] = {}
    for visit in trace:
        spot = nodes[visit.number] = Spot(visit.level, _own_level(visit), visit)
        if visit.parent is not None:
            origin = nodes[visit.parent]
            # The levels between a node and its parent are those of the parent's FIVs.
            for level in range(origin.level + 1, visit.level):
                if origin.fiv is None:
                    fixed = visit.fixed[level - visit.level - (not visit.restricts)]
                    origin.fiv = Spot(level, fixed, None, origin)
                    spots.append(origin.fiv)
                origin = origin.fiv
            wing = origin.left if visit.wing < 0 else origin.right
            spot.previous = wing[-1] if wing else origin.fiv or origin
            wing.append(spot)
        spots.append(spot)
    return spots


def _own_level(visit: Visit) -> tuple[int, float] | None:
    if visit.restricts:
        variable, low, high = visit.ranges[-1]
        return variable, low if visit.wing > 0 else high
    return visit.fixed[-1] if visit.fixed else None


def _margins(spot: Spot) -> tuple[float, float]:
    if spot.fiv or bool(spot.left) == bool(spot.right):
        return 0.0, 0.0
    return (0.0, _MISSING_WING) if spot.left else (_MISSING_WING, 0.0)


def _above_wings(spot: Spot) -> float:
    if spot.fiv:
        return spot.fiv.x
    if spot.left and spot.right:
        return (spot.left[0].x + spot.right[0].x) / 2
    return spot.left[0].x + _MISSING_WING if spot.left else spot.right[0].x - _MISSING_WING
