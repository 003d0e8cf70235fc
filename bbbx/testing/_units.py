"""State a solved problem in other units, with other origins.

The functions get x, and compute the natural variables z = (x − origin)/scale first. A scale has at
most 21 bits, and an origin is a whole multiple of it. So the new bounds are exact, and in exact
arithmetic the problem is the same one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import FEASIBILITY
from bbbx.problem._problem import Problem
from bbbx.problem._variables import Variable
from bbbx.testing._case import Case
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, evaluate
from bbbx.testing._solved import Solved

_EPSILON = 2.0**-52
#: The most that an origin times a slope may be, in natural units. A step of one float in x then
#: moves no function by more than about 2e-9.
_FARTHEST = 1e7
#: A solver can tell an origin from a term only if it is over 1. Any other widens a row's relative
#: tolerance, so in small units it is kept to this, or the tolerance would cover a natural unit.
FARTHEST_HIDDEN = 1e5
#: A generous estimate of the rounding in an objective, as a share of its natural size.
_LARGEST_ROUNDING = 1e-7


@dataclass(frozen=True)
class Units:
    """x = scales·(z + offsets). The rows are multiplied by `rows`, and f is unit·(f + level)."""

    scales: Floats
    offsets: Floats
    rows: Floats
    unit: float = 1.0
    level: float = 0.0


def natural_units(solved: Solved) -> Units:
    rows = len(solved.inequalities) + len(solved.equalities)
    return Units(np.ones(solved.size), np.zeros(solved.size), np.ones(rows))


def random_units(draw: Draws, solved: Solved, farthest_hidden: float = _FARTHEST) -> Units:
    """Factors from 1e-9 to 1e9, held back only where float64 could no longer pose the problem."""
    rows, real = solved.inequalities + solved.equalities, ~np.array(solved.integer)
    steepest = np.max([formula.steepness() for formula in (solved.objective, *rows)], axis=0)
    scales = np.where(real, _some(draw, _factor, solved.size, otherwise=1.0), 1.0)
    offsets = _some(draw, _offset, solved.size, otherwise=0.0)
    farthest = np.where(scales * farthest_hidden < 1.0, farthest_hidden, _FARTHEST)
    farthest = np.floor(farthest / np.maximum(steepest, 1.0))
    offsets = np.where(real, np.clip(offsets, -farthest, farthest), offsets)
    reach = real * (np.abs(offsets) + np.abs(solved.point))
    largest = [_largest_factor(row, real, reach) for row in rows]
    factors = np.minimum(_some(draw, _factor, len(rows), otherwise=1.0), largest)
    unit = _factor(draw) if draw.number(0, 1) else 1.0
    # A relative gap grows with the level, so a far one would let a wrong answer pass.
    level = draw.number(-1, 1) * 10.0 ** draw.number(0, 3)
    if unit > 1 and solved.least is not None and abs(solved.least + level) < 0.5:
        level += 1  # at 0 the gap is absolute, and would be below the objective's rounding
    return Units(scales, offsets, factors, unit, level)


def shrunk(draw: Draws, units: Units) -> Units:
    """The same with the objective, and most of the rows, in units from 1e-12 to 1e-6."""

    def tiny(draw: Draws) -> float:
        return _factor(draw, -12, -6)

    rows = [tiny(draw) if draw.number(0, 3) else factor for factor in units.rows]
    return replace(units, rows=np.minimum(rows, units.rows), unit=tiny(draw))


def _some(draw: Draws, pick: Callable[[Draws], float], count: int, otherwise: float) -> Floats:
    """In a third of the problems nothing is picked, and in the rest about two entries in three."""
    is_used = draw.number(0, 2) > 0
    return np.array(
        [pick(draw) if is_used and draw.number(0, 2) else otherwise for _ in range(count)]
    )


def _factor(draw: Draws, least: int = -9, most: int = 9) -> float:
    """A power of ten, rounded to 1, 4 or 21 bits. With 21, those from 1 up are exact."""
    mantissa, exponent = math.frexp(10.0 ** draw.number(least, most))
    bits = (21, 4, 1)[draw.number(0, 2)]
    return math.ldexp(round(mantissa * 2**bits), exponent - bits)


def _offset(draw: Draws) -> float:
    return draw.number(-9, 9) * 10.0 ** draw.number(0, 8)


def _largest_factor(row: Formula, real: Any, reach: Floats) -> float:
    """The power of two up to which rounding leaves the row room to hold within the tolerance."""
    steepness = row.steepness()
    if not steepness[real].any():
        return math.inf
    rounding = _EPSILON * (8 + steepness @ reach)
    return 2.0 ** math.floor(math.log2(FEASIBILITY / (4 * rounding)))


def as_case(solved: Solved, units: Units, maximize: bool) -> Case:
    scales, origins = units.scales, units.scales * units.offsets
    factor = -units.unit if maximize else units.unit
    objective, split = solved.objective.plus(units.level), len(solved.inequalities)

    def natural(x: Any) -> Any:
        moved = x - origins if origins.any() else x
        return moved / scales if (scales != 1).any() else moved

    def stacked(rows: list[Formula], factors: Floats) -> Callable[[Any], Any] | None:
        return (lambda x: factors * evaluate(rows, natural(x))) if rows else None

    lower, upper = (scales * (side + units.offsets) for side in (solved.lower, solved.upper))
    problem = Problem(
        lambda x: factor * objective(natural(x)),
        Variable(lower, upper, integer=solved.integer),
        inequalities=stacked(solved.inequalities, units.rows[:split]),
        equalities=stacked(solved.equalities, units.rows[split:]),
        maximize=maximize,
    )
    least = solved.least
    return Case(
        problem,
        None if least is None else factor * (least + units.level),
        solved.convex,
        _statement(solved, units, maximize),
        solution=None if least is None else scales * (solved.point + units.offsets),
        unit=units.unit,
        rounding=_LARGEST_ROUNDING * units.unit * max(1.0, abs(least or 0.0)),
    )


def _statement(solved: Solved, units: Units, maximize: bool) -> str:
    def times(factor: float, formula: Formula) -> str:
        return str(formula) if factor == 1 else f"{factor:.7g}·({formula})"

    objective = solved.objective.plus(units.level)
    goal = (
        f"max {times(-units.unit, objective)}"
        if maximize
        else f"min {times(units.unit, objective)}"
    )
    senses = ["≤"] * len(solved.inequalities) + ["="] * len(solved.equalities)
    rows = zip(units.rows, solved.inequalities + solved.equalities, senses, strict=True)
    ranges = [
        f"x{j} ∈ {{{low:.12g}..{high:.12g}}}" if whole else f"x{j} ∈ [{low:.12g}, {high:.12g}]"
        for j, (low, high, whole) in enumerate(
            zip(solved.lower, solved.upper, solved.integer, strict=True)
        )
    ]
    changed = [
        f"{scale:.7g}·({Formula((0,) * j + (1,), offset)}) for x{j}"
        for j, (scale, offset) in enumerate(zip(units.scales, units.offsets, strict=True))
        if scale != 1 or offset
    ]
    parts = [goal, *(f"{times(f, row)} {sense} 0" for f, row, sense in rows), ", ".join(ranges)]
    return "; ".join(parts + [f"the solver sees {', '.join(changed)}"] * bool(changed))
