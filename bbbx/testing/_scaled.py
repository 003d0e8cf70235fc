"""The metamorphic families: a solved problem, disguised and stated in bad units."""

from collections.abc import Callable

import numpy as np

from bbbx.testing._builder import ProblemBuilder
from bbbx.testing._case import Case
from bbbx.testing._disguises import disguise, widened
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula
from bbbx.testing._solved import Solved
from bbbx.testing._units import FARTHEST_HIDDEN, as_case, natural_units, random_units, shrunk


def unscaled(family: Callable[[Draws], Solved], draw: Draws) -> Case:
    solved = family(draw)
    return as_case(solved, natural_units(solved), maximize=draw.number(0, 3) == 3)


def scaled(family: Callable[[Draws], Solved], draw: Draws) -> Case:
    solved = family(draw)
    disguise(draw, solved)
    return as_case(solved, random_units(draw, solved), maximize=draw.number(0, 3) == 3)


def tiny(family: Callable[[Draws], Solved], draw: Draws) -> Case:
    solved = family(draw)
    disguise(draw, solved)
    units = shrunk(draw, random_units(draw, solved, FARTHEST_HIDDEN))
    return as_case(solved, units, maximize=draw.number(0, 3) == 3)


def off_zero(family: Callable[[Draws], Solved], draw: Draws) -> Solved:
    """A problem with a whole optimum, raised so that no disguise or level brings that to 0.

    There the gap is absolute, and below the rounding that a far origin causes.
    """
    solved = family(draw)
    solved.objective = solved.objective.plus(1 / 4)
    return solved


def enumerated(family: Callable[[Draws], ProblemBuilder], draw: Draws) -> Solved:
    """A draft's problem, less some of the continuous bounds that bind at no integer point."""
    draft = family(draw)
    draft.inequalities = [_decisive(row) for row in draft.inequalities]
    points, best = draft.points(), draft.best()
    solved = Solved(
        [*draft.lower],
        [*draft.upper],
        (np.arange(len(draft.lower)) < draft.integers).tolist(),
        draft.objective,
        draft.inequalities,
        draft.equalities,
        None if best is None else best.tolist(),
        draft.convex,
    )
    for j in range(draft.integers, solved.size):
        for side, outward in ((solved.lower, -1), (solved.upper, 1)):
            if (outward * (side[j] - points[:, j]) > 0.01).all() and draw.number(0, 1):
                side[j] = widened(draw, side[j], outward)
    return solved


def _decisive(row: Formula) -> Formula:
    """The row, such that no integer point misses it by a hair, which a scale would magnify.

    Squares are multiples of 1/4 there. A softplus far from its bend is only nearly one.
    """
    return row if all(ridge.shape == "square" for ridge in row.ridges) else row.plus(-1 / 64)
