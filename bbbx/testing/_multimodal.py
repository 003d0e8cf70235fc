"""Non-convex problems whose Lagrangian is a sum of terms that are least at a planted point.

If f + Σ λ·g is nowhere below f(x*), and each row with a multiplier is active at x*, then x* is a
global optimum. The data are multiples of 1/8, so the rows are active exactly.
"""

from collections.abc import Sequence

import numpy as np

from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, Ridge
from bbbx.testing._shapes import CAPS, WELLS, Shapes
from bbbx.testing._solved import Solved


def multimodal(draw: Draws) -> Solved:
    """Wells in a box."""
    return _wells(draw, [False] * draw.size)


def lagrangian(draw: Draws) -> Solved:
    """Wells, tilted against non-convex rows that are active at the planted point."""
    return _with_rows(draw, multimodal(draw))


def mixed_lagrangian(draw: Draws) -> Solved:
    """The same with integer variables, whose relaxation falls below the optimum."""
    integer = [flag == 3 for flag in draw.vector(0, 3)]
    integer[-1] = False
    integer[0] = True
    solved = _wells(draw, integer)
    for unit in np.eye(solved.size)[integer].tolist():
        # t·(t ± 1) is negative only between two whole numbers.
        t = _through(solved, "line", 1, unit)
        beside = t._replace(weight=draw.number(1, 6), offset=t.offset + 2 * draw.number(0, 1) - 1)
        solved.objective += _sum(solved, products=[(t, beside)])
    return _with_rows(draw, solved)


def _wells(draw: Draws, integer: list[bool]) -> Solved:
    solved = Solved(convex=False)
    ranges = zip(integer, draw.vector(-8, 8), draw.vector(0, 4), draw.vector(1, 4), strict=True)
    for whole, quarters, below, above in ranges:
        best = quarters // 4 if whole else quarters / 4
        solved.add(best - below, best + above, best, integer=whole)
    # Each variable has a well of its own, so that the optimum is isolated.
    own = np.diag([slope or 1 for slope in draw.vector(-2, 2)]).tolist()
    shared = [_direction(draw) for _ in range(draw.number(0, 2))]
    ridges = [_through(solved, _pick(draw, WELLS), draw.number(1, 3), s) for s in own + shared]
    if draw.number(0, 2) == 2:
        square = _through(solved, "square", draw.number(1, 2) / 2, _direction(draw))
        ridges += [square, square._replace(shape=_pick(draw, CAPS), weight=-square.weight)]
    products = []
    if draw.number(0, 3) == 3:
        a, b = (_through(solved, _pick(draw, s), 1, _direction(draw)) for s in (WELLS, CAPS))
        products.append((a, b))
    solved.objective = _sum(solved, ridges, products).plus(draw.number(-3, 3))
    return solved


def _with_rows(draw: Draws, solved: Solved) -> Solved:
    for _ in range(draw.number(1, 2)):
        slopes, multiplier = np.array(_direction(draw)), draw.number(1, 4) / 2
        curved, cover = _curved(draw, solved, multiplier)
        level = float(solved.point @ slopes)
        row = curved + Formula(tuple(slopes.tolist()), -level)
        (solved.equalities if draw.number(0, 3) == 3 else solved.inequalities).append(row)
        tilt = Formula(tuple((-multiplier * slopes).tolist()), multiplier * level)
        solved.objective += cover + tilt
    if draw.number(0, 2) == 2:  # a row that is slack there, and cuts the box into pieces
        wave = _through(solved, "sin", 2, _direction(draw))
        solved.inequalities.append(_sum(solved, [wave]).plus(-draw.number(1, 3) / 2))
    return solved


def _curved(draw: Draws, solved: Solved, multiplier: float) -> tuple[Formula, Formula]:
    """Two functions that are 0 at the point, with multiplier·first + second ≥ 0 everywhere."""
    weight = draw.number(1, 4) / 2
    if draw.number(0, 2) == 2:  # 2pq + p² + q² ≥ 0
        p, q = (_through(solved, "line", w, _direction(draw)) for w in (weight, 1))
        squares = [r._replace(shape="square", weight=multiplier * weight / 2) for r in (p, q)]
        return _sum(solved, products=[(p, q)]), _sum(solved, squares)
    cap = _through(solved, _pick(draw, CAPS), -weight, _direction(draw))
    square = cap._replace(shape="square", weight=multiplier * weight)
    return _sum(solved, [cap]), _sum(solved, [square])


def _pick(draw: Draws, shapes: Shapes) -> str:
    return list(shapes)[draw.number(0, len(shapes) - 1)]


def _direction(draw: Draws) -> tuple[int, ...]:
    slopes = draw.vector(-2, 2)
    return slopes if any(slopes) else (1, *slopes[1:])


def _through(solved: Solved, shape: str, weight: float, slopes: Sequence[float]) -> Ridge:
    """A ridge whose argument is 0 at the planted point."""
    return Ridge(shape, weight, tuple(slopes), -float(solved.point @ slopes))


def _sum(
    solved: Solved, ridges: Sequence[Ridge] = (), products: Sequence[tuple[Ridge, Ridge]] = ()
) -> Formula:
    return Formula((0,) * solved.size, ridges=tuple(ridges), products=tuple(products))
