"""Non-convex problems that are least at a vertex of a polytope, whose vertices are all visited."""

import itertools
from collections.abc import Sequence

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, Ridge
from bbbx.testing._solved import Solved

#: The vertices of more variables would take too long to visit.
_MOST = 6
#: The sign that makes each shape concave: for any argument, and for a positive one.
_ANYWHERE = {"square": -1, "abs": -1, "softplus": -1, "exp": -1}
_IF_POSITIVE = {"sqrt": 1, "log": 1, "power": 1, "reciprocal": -1}


def concave(draw: Draws) -> Solved:
    """A concave function that peaks inside the box, so that many vertices are local optima."""
    solved, signs = _box(draw, min(draw.size, _MOST)), _ANYWHERE | _IF_POSITIVE
    everything, middle = range(solved.size), np.add(solved.lower, solved.upper) / 2
    _cut(draw, solved, everything, draw.number(1, 5))
    for shape in ["square", *(list(signs)[draw.number(0, 7)] for _ in range(solved.size + 1))]:
        slopes = _slopes(draw, solved, everything)
        zero = middle @ slopes + draw.number(-2, 2) / 2
        if shape in _IF_POSITIVE:
            zero = np.minimum(slopes * solved.lower, slopes * solved.upper).sum() - 1 / 4
        ridge = Ridge(shape, signs[shape] * draw.number(1, 4), tuple(slopes.tolist()), -float(zero))
        solved.objective += Formula((0,) * solved.size, ridges=(ridge,))
    return _at_best_vertex(draw, solved)


def bilinear(draw: Draws) -> Solved:
    """x·Qy over a polytope in x and one in y. With either fixed, it is linear in the other."""
    solved = _box(draw, min(max(draw.size, 2), _MOST))
    blocks = range(solved.size // 2), range(solved.size // 2, solved.size)
    middle = np.add(solved.lower, solved.upper) / 2
    for block in blocks:
        _cut(draw, solved, block, draw.number(1, 4))
    for _ in range(draw.number(1, 4)):
        x, y = (
            Ridge("line", 1, tuple(s.tolist()), draw.number(-2, 2) / 2 - float(middle @ s))
            for s in [_slopes(draw, solved, block) for block in blocks]
        )
        solved.objective += Formula((0,) * solved.size, products=((x, y),))
    return _at_best_vertex(draw, solved)


def _box(draw: Draws, size: int) -> Solved:
    solved = Solved(convex=False)
    for _ in range(size):
        lower = draw.number(-3, 1)
        solved.add(lower, lower + draw.number(1, 6), lower)
    return solved


def _slopes(draw: Draws, solved: Solved, block: Sequence[int]) -> Floats:
    """Not all 0, and 0 outside the block."""
    slopes = np.zeros(solved.size)
    slopes[list(block)] = [draw.number(-3, 3) for _ in block]
    slopes[block[0]] += not slopes.any()
    return slopes


def _cut(draw: Draws, solved: Solved, block: Sequence[int], count: int) -> None:
    """Add rows that cut off corners of the box, and spare its middle."""
    lower, upper = np.array(solved.lower), np.array(solved.upper)
    for _ in range(count):
        slopes = _slopes(draw, solved, block)
        reach = np.abs(slopes) @ (upper - lower) / 2
        level = slopes @ (lower + upper) / 2 + reach * draw.number(1, 7) / 8
        solved.inequalities.append(Formula(tuple(slopes.tolist()), -float(level)))


def _at_best_vertex(draw: Draws, solved: Solved) -> Solved:
    """Tilt the objective so that the vertices compete, and move the least to a whole number."""
    unit, rows = np.eye(solved.size), solved.inequalities
    normals = np.vstack([-unit, unit, [row.linear for row in rows]])
    levels = np.hstack([np.negative(solved.lower), solved.upper, [-row.constant for row in rows]])
    bases = np.array(list(itertools.combinations(range(len(levels)), solved.size)))
    bases = bases[np.abs(np.linalg.det(normals[bases])) > 0.5]  # determinants are whole
    points = np.linalg.solve(normals[bases], levels[bases][..., None])[..., 0]
    vertices = points[(points @ normals.T <= levels + 1e-10).all(axis=1)]
    vertices = np.clip(vertices, solved.lower, solved.upper)
    heights = solved.objective(vertices)
    trend = np.linalg.lstsq(vertices - vertices.mean(axis=0), heights - heights.mean())[0]
    solved.objective += Formula(tuple((-np.rint(8 * trend + 0.01) / 8).tolist()))
    values = solved.objective(vertices)
    solved.best = vertices[values.argmin()].tolist()
    solved.objective = solved.objective.plus(draw.number(-3, 3) - values.min())
    return solved
