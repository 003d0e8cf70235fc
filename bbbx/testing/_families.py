"""Families of small random problems. Rows are placed around a planted point, which meets them."""

import math
from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._builder import ProblemBuilder
from bbbx.testing._case import Case
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, Ridge, WeightedProduct

#: Enumeration visits at most about this many points, however many variables there are.
_POINTS = 2**16


def build(kind: str, draw: Draws) -> Case:
    draft = FAMILIES[kind](draw)
    draft.maximize = draw.number(0, 3) == 3
    return draft.case()


def _box(draw: Draws, widest: int = 6) -> tuple[list[int], list[int]]:
    widest = min(widest, max(1, int(_POINTS ** (1 / draw.size)) - 1))
    lower = list(draw.vector(-3, 1))
    return lower, np.add(lower, draw.vector(1, widest)).tolist()


def _convex_formula(draw: Draws, centre: Floats, squares: int) -> Formula:
    """Ridges whose bottoms pass through `centre`, so that the relaxation ends up fractional."""
    shapes = ["square"] * squares + [[], [], ["exp"], ["softplus"]][draw.number(0, 3)]
    drawn = [(shape, draw.number(1, 3), draw.vector(-3, 3)) for shape in shapes]
    ridges = [Ridge(*ridge, -float(centre @ ridge[2])) for ridge in drawn if any(ridge[2])]
    return Formula(draw.vector(-2, 2), ridges=tuple(ridges))


def _polynomial(draw: Draws, products: int, cubes: int) -> Formula:
    drawn = [
        WeightedProduct(draw.number(-4, 4), tuple(sorted(draw.variable() for _ in range(degree))))
        for degree in [2] * products + [3] * cubes
    ]
    return Formula(draw.vector(-4, 4), monomials=tuple(term for term in drawn if term.weight))


def _rugged_formula(draw: Draws) -> Formula:
    """Indefinite quadratic, cubic and trigonometric terms."""
    polynomial = _polynomial(draw, draw.number(1, 2 * draw.size), draw.number(0, 2))
    shapes = [("sin", "cos")[draw.number(0, 1)] for _ in range(draw.number(0, 2))]
    waves = [Ridge(s, draw.number(1, 4), draw.vector(-2, 2), draw.number(0, 3) / 2) for s in shapes]
    return Formula(polynomial.linear, ridges=tuple(waves), monomials=polynomial.monomials)


def _met(draw: Draws, row: Formula, planted: Floats) -> Formula:
    """The inequality moved so that the planted point meets it, at times exactly."""
    return row.plus(-math.ceil(4 * row(planted)) / 4 - draw.number(0, 6) / 2)


def _add_linear_rows(draw: Draws, draft: ProblemBuilder, planted: Floats) -> None:
    for _ in range(draw.number(0, 2)):
        draft.inequalities.append(_met(draw, Formula(draw.vector(-3, 3)), planted))
    if draw.number(0, 3) == 3:
        row = Formula(draw.vector(-2, 2))
        draft.equalities.append(row.plus(-row(planted)))


def _convex(draw: Draws) -> ProblemBuilder:
    lower, upper = _box(draw)
    objective = _convex_formula(draw, draw.point(lower, upper, 4), draw.number(1, draw.size + 1))
    draft, planted = ProblemBuilder(lower, upper, objective, convex=True), draw.point(lower, upper)
    _add_linear_rows(draw, draft, planted)
    for _ in range(draw.number(0, 2)):
        row = _convex_formula(draw, draw.point(lower, upper, 2), draw.number(0, 2))
        draft.inequalities.append(_met(draw, row, planted))
    return draft


def _rugged(draw: Draws, lower: list[int], upper: list[int]) -> ProblemBuilder:
    draft = ProblemBuilder(lower, upper, _rugged_formula(draw), convex=False)
    planted = draw.point(lower, upper)
    _add_linear_rows(draw, draft, planted)
    for _ in range(draw.number(0, 2)):
        draft.inequalities.append(_met(draw, _rugged_formula(draw), planted))
    if draw.number(0, 4) == 4:
        row = _polynomial(draw, draw.number(1, 2), draw.number(0, 1))
        draft.equalities.append(row.plus(-row(planted)))
    return draft


def _nonconvex(draw: Draws) -> ProblemBuilder:
    return _rugged(draw, *_box(draw))


def _boolean(draw: Draws) -> ProblemBuilder:
    return _rugged(draw, [0] * draw.size, [1] * draw.size)


def _infeasible(draw: Draws) -> ProblemBuilder:
    """A feasible problem, plus rows that no integer point meets. Its relaxation often does."""
    draft = (_convex, _nonconvex)[draw.number(0, 1)](draw)
    slopes, flat = tuple(slope or 1 for slope in draw.vector(-2, 2)), (0,) * draw.size
    level = float(draw.point(draft.lower, draft.upper) @ slopes)
    row = Formula(slopes, -level)
    match draw.number(0, 3):
        case 0:  # an empty relaxation
            draft.inequalities += [row, Formula(_negated(slopes), level + 1)]
        case 1:  # a whole number equal to a half
            draft.equalities.append(row.plus(-0.5))
        case 2:  # a whole number within 0.45 of a half
            near = Ridge("square", 1, slopes, -level - 0.5)
            draft.inequalities.append(Formula(flat, -0.2, (near,)))
        case _:  # a whole number whose square is 2
            draft.equalities.append(Formula(flat, -2, (Ridge("square", 1, slopes, -level),)))
            draft.convex = False
    return draft


def _negated(slopes: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(-slope for slope in slopes)


class _Flow:
    """A continuous y at the cost w·(y − target(k))², with y ≤ switch(k) and y² ≤ room(k)."""

    def __init__(self, draw: Draws, lower: list[int], planted: Floats) -> None:
        self.capacity, self.weight = draw.number(1, 6), draw.number(1, 4)
        self.target = Formula(draw.vector(-1, 1), draw.number(0, 12) / 4)
        j, most = draw.variable(), draw.number(1, 8)
        self.switch = Formula(tuple(most * (k == j) for k in range(draw.size)), -most * lower[j])
        room = Formula(draw.vector(-2, 2))
        self.room = room.plus(0.5 + draw.number(0, 9) - room(planted))

    def top(self, k: Floats) -> Floats:
        return np.minimum(self.switch(k), np.sqrt(np.clip(self.room(k), 0, self.capacity**2)))

    def cost(self, unit: tuple[float, ...]) -> Ridge:
        """`unit` picks this flow out of all of them."""
        target = self.target
        return Ridge("square", self.weight, _negated(target.linear) + unit, -target.constant)

    def rows(self, unit: tuple[float, ...]) -> list[Formula]:
        switch, room = self.switch, self.room
        square = Ridge("square", 1, (0,) * len(room.linear) + unit, 0.0)
        return [
            Formula(_negated(switch.linear) + unit, -switch.constant),
            Formula(_negated(room.linear) + (0,) * len(unit), -room.constant, (square,)),
        ]


def _mixed(draw: Draws) -> ProblemBuilder:
    """Flows that follow the integer variables k, can be switched off, and must meet a demand."""
    lower, upper = _box(draw, widest=3)
    planted = draw.point(lower, upper)
    flows = [_Flow(draw, lower, planted) for _ in range(draw.number(1, 3))]
    padding, units = (0,) * len(flows), list(map(tuple, np.eye(len(flows)).tolist()))
    base = _convex_formula(draw, draw.point(lower, upper, 4), draw.number(0, draw.size))
    ridges = [ridge._replace(slopes=ridge.slopes + padding) for ridge in base.ridges]
    ridges += map(_Flow.cost, flows, units)
    demand = Formula(draw.vector(-1, 1))
    possible = sum(flow.top(planted) for flow in flows)
    demand = demand.plus(math.floor(draw.number(0, 4) * possible) / 4 - demand(planted))
    exact = draw.number(0, 1) == 1
    draft = ProblemBuilder(
        [*lower, *padding],
        upper + [flow.capacity for flow in flows],
        Formula(base.linear + padding, ridges=tuple(ridges)),
        convex=True,
        inequalities=[row for rows in map(_Flow.rows, flows, units) for row in rows],
        reals=len(flows),
        complete=lambda k: _share(flows, k, demand(k), exact),
    )
    shortfall = Formula(demand.linear + (-1,) * len(flows), demand.constant)
    (draft.equalities if exact else draft.inequalities).append(shortfall)
    return draft


def _share(flows: list[_Flow], k: Floats, demand: Floats, exact: bool) -> Floats:
    """The cheapest flows with Σ y = demand, or ≥ unless `exact`, for each row of k.

    They are y = clip(target + μ/w), and Σ y rises with the multiplier μ: bisect on it.
    """
    targets, tops = np.array([[flow.target(k), flow.top(k)] for flow in flows]).swapaxes(0, 1)
    weights = np.array([[flow.weight] for flow in flows])
    low, high = np.full(len(k), -1e3 if exact else 0.0), np.full(len(k), 1e3)
    for _ in range(70):
        middle = (low + high) / 2
        amounts = np.clip(targets + middle / weights, 0.0, tops)
        short = amounts.sum(axis=0) < demand
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return amounts.T


FAMILIES: dict[str, Callable[[Draws], ProblemBuilder]] = {
    "convex": _convex,
    "nonconvex": _nonconvex,
    "boolean": _boolean,
    "mixed": _mixed,
    "infeasible": _infeasible,
}
