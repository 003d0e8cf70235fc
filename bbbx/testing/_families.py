"""Families of small random problems.

Every choice is one call `pick(low, high)`, which Hypothesis or a seeded generator answers. The
choice nearest zero is always the simplest, so a failing problem shrinks to few variables and
terms. Rows are placed around a planted point, which keeps a problem feasible.
"""

import math
import random
from collections.abc import Callable

import numpy as np

from bbbx._arrays import Floats
from bbbx._errors import InputError
from bbbx.testing._case import Case
from bbbx.testing._draft import Draft
from bbbx.testing._formula import Formula, Monomial, Ridge

Pick = Callable[[int, int], int]

#: Enumeration visits at most about this many points, however many variables there are.
_POINTS = 2**16


def random_case(kind: str, seed: int, *, max_variables: int = 4) -> Case:
    """A seeded problem: "convex", "nonconvex", "boolean", "mixed" or "infeasible".

    It has at most `max_variables` integer variables. This needs no Hypothesis.
    """
    check_family(kind, max_variables)
    return build(kind, random.Random(f"{kind} {seed}").randint, max_variables)


def check_family(kind: str, max_variables: int) -> None:
    if kind not in FAMILIES:
        raise InputError(f"unknown kind of problem {kind!r}. Known: {', '.join(FAMILIES)}")
    if max_variables not in range(1, 17):
        raise InputError(
            f"max_variables must be from 1 to 16, for enumeration's sake, not {max_variables!r}"
        )


def build(kind: str, pick: Pick, max_variables: int) -> Case:
    size = max(pick(1, max_variables), pick(1, max_variables))
    draft = FAMILIES[kind](pick, size)
    draft.maximize = pick(0, 3) == 3
    return draft.case()


def _slopes(pick: Pick, size: int, most: int = 3) -> tuple[int, ...]:
    return tuple(pick(-most, most) for _ in range(size))


def _box(pick: Pick, size: int, widest: int = 6) -> tuple[list[int], list[int]]:
    widest = min(widest, max(1, int(_POINTS ** (1 / size)) - 1))
    lower = [pick(-3, 1) for _ in range(size)]
    return lower, [low + pick(1, widest) for low in lower]


def _point(pick: Pick, lower: list[int], upper: list[int], steps: int = 1) -> Floats:
    """A point of the box, on a grid of `steps` to the unit."""
    return np.array(
        [a + pick(0, steps * (b - a)) / steps for a, b in zip(lower, upper, strict=True)]
    )


def _convex_formula(pick: Pick, centre: Floats, squares: int) -> Formula:
    """Ridges whose bottoms pass through `centre`, so that the relaxation ends up fractional."""
    shapes = ["square"] * squares + [("exp", "softplus")[pick(0, 1)] for _ in range(pick(0, 1))]
    ridges = []
    for shape in shapes:
        slopes = _slopes(pick, len(centre))
        ridges.append(Ridge(shape, pick(1, 3), slopes, -float(centre @ slopes)))
    return Formula(_slopes(pick, len(centre), 2), ridges=tuple(ridges))


def _polynomial(pick: Pick, size: int, products: int, cubes: int) -> Formula:
    monomials = tuple(
        Monomial(pick(-4, 4), tuple(sorted(pick(0, size - 1) for _ in range(degree))))
        for degree in [2] * products + [3] * cubes
    )
    return Formula(_slopes(pick, size, 4), monomials=monomials)


def _rugged_formula(pick: Pick, size: int) -> Formula:
    """Indefinite quadratic, cubic and trigonometric terms."""
    polynomial = _polynomial(pick, size, pick(1, 2 * size), pick(0, 2))
    waves = tuple(
        Ridge(("sin", "cos")[pick(0, 1)], pick(1, 4), _slopes(pick, size, 2), pick(0, 3) / 2)
        for _ in range(pick(0, 2))
    )
    return Formula(polynomial.linear, ridges=waves, monomials=polynomial.monomials)


def _met(pick: Pick, row: Formula, planted: Floats) -> Formula:
    """The inequality moved so that the planted point meets it, at times exactly."""
    return row.plus(-math.ceil(4 * row(planted)) / 4 - pick(0, 6) / 2)


def _add_linear_rows(pick: Pick, draft: Draft, planted: Floats) -> None:
    for _ in range(pick(0, 2)):
        draft.inequalities.append(_met(pick, Formula(_slopes(pick, len(planted))), planted))
    if pick(0, 3) == 3:
        row = Formula(_slopes(pick, len(planted), 2))
        draft.equalities.append(row.plus(-row(planted)))


def _convex(pick: Pick, size: int) -> Draft:
    lower, upper = _box(pick, size)
    objective = _convex_formula(pick, _point(pick, lower, upper, 4), pick(1, size + 1))
    draft, planted = Draft(lower, upper, objective, convex=True), _point(pick, lower, upper)
    _add_linear_rows(pick, draft, planted)
    for _ in range(pick(0, 2)):
        row = _convex_formula(pick, _point(pick, lower, upper, 2), pick(0, 2))
        draft.inequalities.append(_met(pick, row, planted))
    return draft


def _rugged(pick: Pick, lower: list[int], upper: list[int]) -> Draft:
    size = len(lower)
    draft = Draft(lower, upper, _rugged_formula(pick, size), convex=False)
    planted = _point(pick, lower, upper)
    _add_linear_rows(pick, draft, planted)
    for _ in range(pick(0, 2)):
        draft.inequalities.append(_met(pick, _rugged_formula(pick, size), planted))
    if pick(0, 4) == 4:
        row = _polynomial(pick, size, pick(1, 2), pick(0, 1))
        draft.equalities.append(row.plus(-row(planted)))
    return draft


def _nonconvex(pick: Pick, size: int) -> Draft:
    return _rugged(pick, *_box(pick, size))


def _boolean(pick: Pick, size: int) -> Draft:
    return _rugged(pick, [0] * size, [1] * size)


def _infeasible(pick: Pick, size: int) -> Draft:
    """A feasible problem, plus rows that no integer point meets. Its relaxation often does."""
    draft = (_convex, _nonconvex)[pick(0, 1)](pick, size)
    slopes = tuple(slope or 1 for slope in _slopes(pick, size, 2))
    level = float(_point(pick, draft.lower, draft.upper) @ slopes)
    row, opposite = Formula(slopes, -level), Formula(tuple(-s for s in slopes), level)
    match pick(0, 3):
        case 0:  # an empty relaxation
            draft.inequalities += [row, opposite.plus(1)]
        case 1:  # a whole number equal to a half
            draft.equalities.append(row.plus(-0.5))
        case 2:  # a whole number within 0.45 of a half
            near = Ridge("square", 1, slopes, -level - 0.5)
            draft.inequalities.append(Formula((0,) * size, -0.2, (near,)))
        case _:  # a whole number whose square is 2
            square = Ridge("square", 1, slopes, -level)
            draft.equalities.append(Formula((0,) * size, -2, (square,)))
            draft.convex = False
    return draft


def _mixed(pick: Pick, size: int) -> Draft:
    """Flows y that follow the integers k, can be switched off by them, and must meet a demand.

    Each flow has a cost w·(y − target(k))² and limits y ≤ M·(k_j − lower_j) and y² ≤ room(k).
    """
    lower, upper = _box(pick, size, widest=3)
    flows, planted = pick(1, 3), _point(pick, lower, upper)
    capacity = [pick(1, 6) for _ in range(flows)]
    padding, unit = (0,) * flows, np.eye(flows, dtype=int).tolist()
    base = _convex_formula(pick, _point(pick, lower, upper, 4), pick(0, size))
    ridges = [ridge._replace(slopes=ridge.slopes + padding) for ridge in base.ridges]
    targets = [Formula(_slopes(pick, size, 1), pick(0, 12) / 4) for _ in range(flows)]
    weights = [pick(1, 4) for _ in range(flows)]
    rows, limits = [], []
    for i, target in enumerate(targets):
        slopes = (*(-int(slope) for slope in target.linear), *unit[i])
        ridges.append(Ridge("square", weights[i], slopes, -target.constant))
        j, most = pick(0, size - 1), pick(1, 8)
        switch = Formula(tuple(most * (k == j) for k in range(size)), -most * lower[j])
        room = Formula(_slopes(pick, size, 2))
        room = room.plus(0.5 + pick(0, 9) - room(planted))
        square = Ridge("square", 1, (*(0,) * size, *unit[i]), 0.0)
        rows.append(Formula((*(-s for s in switch.linear), *unit[i]), -switch.constant))
        rows.append(Formula((*(-s for s in room.linear), *padding), -room.constant, (square,)))
        limits.append((switch, room))

    def ceilings(k: Floats) -> Floats:
        tops = [np.minimum(switch(k), np.sqrt(np.maximum(room(k), 0))) for switch, room in limits]
        return np.minimum(np.stack(tops, axis=-1), capacity)

    demand = Formula(_slopes(pick, size, 1))
    demand = demand.plus(math.floor(pick(0, 4) * ceilings(planted).sum()) / 4 - demand(planted))
    shortfall, exact = Formula((*demand.linear, *(-1,) * flows), demand.constant), pick(0, 1) == 1

    def complete(k: Floats) -> Floats:
        wanted = np.stack([target(k) for target in targets], axis=-1)
        return _share(wanted, np.array(weights, float), ceilings(k), demand(k), exact)

    objective = Formula(base.linear + padding, ridges=tuple(ridges))
    draft = Draft([*lower, *padding], upper + capacity, objective, True, rows)
    draft.reals, draft.complete = flows, complete
    (draft.equalities if exact else draft.inequalities).append(shortfall)
    return draft


def _share(wanted: Floats, weights: Floats, tops: Floats, demand: Floats, exact: bool) -> Floats:
    """Minimise Σ w·(y − wanted)² over 0 ≤ y ≤ tops with Σ y = demand, or ≥ unless `exact`.

    The solution is y = clip(wanted + μ/w), and Σ y rises with the multiplier μ: bisect on it.
    """
    low, high = np.full(len(demand), -1e3 if exact else 0.0), np.full(len(demand), 1e3)
    for _ in range(70):
        middle = (low + high) / 2
        flows = np.clip(wanted + middle[:, None] / weights, 0.0, tops)
        short = flows.sum(axis=1) < demand
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return flows


FAMILIES: dict[str, Callable[[Pick, int], Draft]] = {
    "convex": _convex,
    "nonconvex": _nonconvex,
    "boolean": _boolean,
    "mixed": _mixed,
    "infeasible": _infeasible,
}
