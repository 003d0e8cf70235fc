"""Problems with integer variables that have no bound, as when a user forgets one."""

import math
from dataclasses import replace

import numpy as np

from bbbx.testing._case import Case
from bbbx.testing._disguises import disguise
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, WeightedProduct
from bbbx.testing._solved import Solved
from bbbx.testing._units import FARTHEST_HIDDEN, as_case, random_units, shrunk

_TRIED = np.arange(-400.0, 401.0)  # beyond these, the square of n outweighs all the rest


def endless(draw: Draws) -> Case:
    """min n·(a·p − b) + (p − c)² + q·n², for a whole n and p in [0, 10], in bad units.

    For each n the best p is c − a·n/2, clipped. With q = 0 the problem may be unbounded.
    """
    a, b, c = draw.number(-2, 2), draw.number(-6, 6), draw.number(1, 19) / 2
    q, is_free = draw.number(0, 3) / 4, draw.number(0, 2) == 2
    slopes = np.array([-b, 10 * a - b])  # in n, at the ends of p's range
    is_unbounded = q == 0 and bool((slopes != 0).any() if is_free else (slopes < 0).any())
    n = _TRIED if is_free else _TRIED[_TRIED >= 0]
    p = np.clip(c - a * n / 2, 0, 10)
    best = int(np.argmin(n * (a * p - b) + (p - c) ** 2 + q * n**2))

    solved = Solved(convex=a * a <= 4 * q)
    solved.add(-math.inf if is_free else 0, math.inf, float(n[best]), integer=True)
    solved.add(0, 10, float(p[best]))
    solved.objective = (
        Formula((-b, 0), 1 / 8, monomials=(WeightedProduct(a, (0, 1)),) * bool(a))
        + solved.ridge("square", 1, {1: 1}, -c)
        + (solved.ridge("square", q, {0: 1}) if q else solved.linear({}))
    )
    if packs := draw.number(0, 3):  # a second one, which costs nothing and has to keep up
        m = solved.add(-math.inf, math.inf, math.ceil(n[best] / packs), integer=True)
        solved.inequalities.append(solved.linear({0: 1, m: -packs}))
    disguise(draw, solved)
    solved.lower[1], solved.upper[1] = 0, 10  # as a row, its tolerance would be multiplied by n
    units = random_units(draw, solved, FARTHEST_HIDDEN)
    units = shrunk(draw, units) if draw.number(0, 1) else units
    case = as_case(solved, units, maximize=draw.number(0, 3) == 3)
    worst = math.inf if case.problem.maximize else -math.inf
    return replace(case, optimum=worst, solution=None) if is_unbounded else case
