"""Convex problems whose continuous variables may be free: planted KKT points, fits and slabs."""

import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, Ridge
from bbbx.testing._solved import Solved

#: The slope of each shape at 0, which is exact in float64.
_SLOPE_AT_ZERO = {"exp": 1 / 8, "softplus": 1 / 2}


def planted(draw: Draws) -> Solved:
    """Choose a point and its multipliers, and tilt the objective until the KKT conditions hold.

    All the data are multiples of 1/8, so they hold exactly.
    """
    point = np.array(draw.vector(-12, 12)) / 4
    solved = Solved(integer=[False] * draw.size, best=point.tolist())
    pressure = np.zeros(draw.size)  # the bounds' multipliers
    for j, (kind, reach) in enumerate(zip(draw.vector(0, 5), draw.vector(1, 9), strict=True)):
        below, above, pressure[j] = [
            (math.inf, math.inf, 0),
            (reach, math.inf, 0),
            (reach, 10 - reach, 0),
            (0, math.inf, -reach),
            (math.inf, 0, reach),
            (0, reach, -1),
        ][kind]
        solved.lower.append(float(point[j] - below))
        solved.upper.append(float(point[j] + above))

    # A variable that no bound holds gets a square of its own, so that the optimum is isolated.
    own = [tuple(unit) for unit in np.eye(draw.size)[pressure == 0].tolist()]
    shared = [draw.vector(-3, 3) for _ in range(draw.number(0, 3))]
    objective, gradient = _bowl(draw, point, own + shared)
    for _ in range(draw.number(0, 2)):
        row, slope = _bowl(draw, point, [draw.vector(-2, 2) for _ in range(draw.number(0, 2))])
        multiplier = draw.number(0, 3)
        level = math.ceil(64 * row(point)) / 64
        is_active = multiplier > 0 and level == row(point)
        solved.inequalities.append(row.plus(-level - (0 if is_active else draw.number(1, 4))))
        gradient += is_active * multiplier * slope
    if draw.number(0, 2) == 2:
        row = Formula(draw.vector(-2, 2))
        solved.equalities.append(row.plus(-row(point)))
        gradient += draw.number(-3, 3) * np.array(row.linear)
    solved.objective = objective + Formula(tuple((-gradient - pressure).tolist()))
    return solved


def _bowl(draw: Draws, point: Floats, squares: list[tuple[float, ...]]) -> tuple[Formula, Floats]:
    """A convex function with squares in these directions, and its gradient at the point."""
    linear = draw.vector(-2, 2)
    ridges, gradient = [], np.array(linear, float)
    for slopes in squares:
        weight, residual = draw.number(1, 3), draw.number(-4, 4) / 2
        ridges.append(Ridge("square", weight, slopes, residual - float(point @ slopes)))
        gradient += 2 * weight * residual * np.array(slopes)
    if draw.number(0, 3) == 3:
        shape, slopes = list(_SLOPE_AT_ZERO)[draw.number(0, 1)], draw.vector(-2, 2)
        ridges.append(Ridge(shape, 1, slopes, -float(point @ slopes)))
        gradient += _SLOPE_AT_ZERO[shape] * np.array(slopes)
    return Formula(linear, ridges=tuple(ridges)), gradient


def regression(draw: Draws) -> Solved:
    """Least squares for a·t + b, at times t far from 0. Some of them may have a whole step k.

    For each k, a and b come from the textbook formula in centred times, which loses no digits.
    """
    count, origin = draw.number(3, 6), draw.number(1, 5) * 10 ** draw.number(0, 5)
    times = origin + np.cumsum([draw.number(1, 2) for _ in range(count)])
    noise = draw.number(0, 3) * np.array([draw.number(-2, 2) for _ in range(count)])
    data = draw.number(-10, 10) * (times - origin) + draw.number(-20, 20) + noise
    stepped = np.array([draw.number(0, 1) for _ in range(count)])
    steps = draw.number(0, 1) * draw.number(1, 4)
    centred = times - times.mean()

    def fit(k: int) -> tuple[float, list[float]]:
        rest = data - k * stepped
        slope = float(centred @ rest / (centred @ centred))
        misses = rest - rest.mean() - slope * centred
        return float(misses @ misses), [slope, float(rest.mean() - slope * times.mean()), k]

    best = min(map(fit, range(-steps, steps + 1)))[1]
    solved = Solved()
    for value in best[:2]:
        reach = 10.0 ** (math.ceil(math.log10(1 + abs(value))) + draw.number(0, 3))
        below, above = [(math.inf, math.inf), (reach, math.inf), (reach, reach)][draw.number(0, 2)]
        solved.add(-below, above, value)
    if steps:
        solved.add(-steps, steps, best[2], integer=True)
    design = np.column_stack([times, np.ones(count), stepped])[:, : solved.size].tolist()
    misses = [Ridge("square", 1, tuple(row), -y) for row, y in zip(design, data, strict=True)]
    solved.objective = Formula((0,) * solved.size, ridges=tuple(misses))
    return solved


def slab(draw: Draws) -> Solved:
    """The least a·x in (a·x/length − centre)² + steep·s ≤ radius², far from the origin.

    At the origin the row is violated, and its slope in x is tiny beside that in s.
    """
    length, steep = 2.0 ** draw.number(10, 30), 10.0 ** draw.number(3, 9)
    radius, least = draw.number(1, 4) / 2, draw.number(1, 8) / 2
    solved, slopes = Solved(), {}
    for j, weight in enumerate(draw.vector(0, 2)):
        slopes[j] = 2.0**weight / length
        solved.add(0, 8 * length, best=0 if j else least / slopes[j])
    slack = solved.add(0, 1, best=0)
    square = solved.ridge("square", 1, slopes, -least - radius)
    solved.inequalities.append(square + solved.linear({slack: steep}, -(radius**2)))
    solved.objective = solved.linear(slopes)
    return solved
