"""The sides on which each column must be held to its definition."""

import math

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.operators._catalogue import OPERATORS, SMOOTH
from bbbx.operators._operator import Op
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX, scaled
from bbbx.relaxation._builder import ONE, FactorableBuilder, LiftedRow, LiftedTerm

#: A column that something would rather have too low needs underestimators, as a convex side does.
UNDER, OVER, BOTH = CONVEX, CONCAVE, AFFINE

_RISING = (Op.MAX, Op.MIN, Op.LOGADDEXP, Op.FLOOR, Op.RINT, Op.SIGN)
#: Each is defined for all operands.
_TOTAL = {operator.code for operator in OPERATORS if operator.tame} | {Op.EXP}


def sides_of(row: LiftedRow) -> int:
    return UNDER * (row.upper < math.inf) + OVER * (row.lower > -math.inf)


def wanted_sides(builder: FactorableBuilder) -> Ints:
    """Hand the sides down from the objective and the rows, through each definition."""
    wanted = [0] * len(builder.integer)
    for column, weight in builder.objective.items():
        if column != ONE:
            wanted[column] = scaled(UNDER, weight)
    for constraint in builder.constraints:
        if isinstance(constraint, LiftedRow) and constraint.defines < 0:
            sides = sides_of(constraint)
            for column, coefficient in constraint.entries.items():
                wanted[column] |= scaled(sides, coefficient)
    for constraint in reversed(builder.constraints):
        if isinstance(constraint, LiftedTerm):
            sides = wanted[constraint.z]
            for column, direction in _directions(builder, constraint) if sides else ():
                wanted[column] |= scaled(sides, direction) if direction else BOTH
        elif constraint.defines >= 0:
            sides = wanted[constraint.defines]
            for column, coefficient in constraint.entries.items():
                if column != constraint.defines:
                    wanted[column] |= scaled(sides, coefficient)
    return np.array(wanted, np.int64)


def _directions(builder: FactorableBuilder, term: LiftedTerm) -> list[tuple[int, float]]:
    """Each operand, with 1 if the term rises in it, −1 if it falls, and 0 if it may do both."""
    op, _, a, b, c = term

    def sign(column: int) -> int:
        return 1 if builder.lower[column] >= 0.0 else -1 if builder.upper[column] <= 0.0 else 0

    if op == Op.MUL:
        return [(a, sign(b)), (b, sign(a))]
    if op == Op.DIV and (builder.lower[b] > 0.0 or builder.upper[b] < 0.0):
        return [(a, sign(b)), (b, -sign(a))]
    if op in (Op.SQUARE, Op.ABS):
        return [(a, sign(a))]
    if op == Op.POW and builder.lower[a] > 0.0 and builder.lower[b] == builder.upper[b]:
        return [(a, sign(b)), (b, 0)]
    if op == Op.SELECT:
        return [(a, 0), (b, 1), (c, 1)]
    if op in _RISING:
        return [(a, 1), (b, 1)]
    if (function := SMOOTH.get(op)) and not function.even and function.branch is None:
        low, high = function.domain
        is_inside = op in _TOTAL or (low < builder.lower[a] and builder.upper[a] <= high)
        return [(a, function.direction * is_inside)]
    return [(a, 0), (b, 0)]
