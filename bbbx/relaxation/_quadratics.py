"""Write a quadratic form as a sum of squares, which shows the curvature that its products hide.

If Q = Σ d·l·lᵀ + E, then xᵀQx ≥ Σ d·(l·x)² + Σ c·x², for any c that leaves E − diag(c) diagonally
dominant. E is only the rounding error of the factors.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import DEPENDENT, ULP
from bbbx.operators._operator import Op
from bbbx.operators._sides import scaled
from bbbx.relaxation._builder import Affine, FactorableBuilder, LiftedRow, combine
from bbbx.relaxation._wanted import OVER, UNDER, sides_of

_LARGEST, _LARGEST_INDEFINITE, _LARGEST_EXACT = 150, 25, 6  # variables in one form

Squares = list[tuple[float, Floats]]


def add_squares(builder: FactorableBuilder, wanted: list[int]) -> None:
    """Give each row with such a form a second one. A convex form needs nothing else."""
    for place, row in enumerate(list(builder.constraints)):
        if not isinstance(row, LiftedRow) or row.implied:
            continue
        sides = sides_of(row) if row.defines < 0 else wanted[row.defines]
        for sign in (1.0, -1.0):
            if sides & scaled(UNDER, sign) and (found := _with_squares(builder, row.entries, sign)):
                entries, is_convex = found
                bounds = (-math.inf, row.upper) if sign > 0 else (row.lower, math.inf)
                replaces = is_convex and sides != UNDER | OVER and row.defines < 0
                builder.add_row(entries, *bounds, implied=not replaces)
                if replaces:
                    builder.constraints[place] = LiftedRow({}, -math.inf, math.inf)


def _with_squares(
    builder: FactorableBuilder, entries: Affine, sign: float
) -> tuple[Affine, bool] | None:
    """A form that is below the entries, or above for a sign of −1; and whether it is as tight."""
    parts, rest, is_convex = [], dict(entries), True
    for variables, columns in _blocks(builder, entries):
        place, matrix = {j: k for k, j in enumerate(variables)}, np.zeros((len(variables),) * 2)
        for z in columns:
            i, j = (place[k] for k in builder.terms[z][2:4])
            matrix[i, j] += sign * entries[z] / 2
            matrix[j, i] += sign * entries[z] / 2
        if (squares := _squares_of(matrix)) is None:
            continue
        for weight, line in squares:
            column = builder.column_of(
                {j: a for j, a in zip(variables, line.tolist(), strict=True) if a}
            )
            parts.append((sign * weight, {builder.power(column, 2.0): 1.0}))
        for j, weight in zip(variables, _remainder(matrix, squares), strict=True):
            if weight < 0.0:
                parts.append((sign * weight, {builder.power(j, 2.0): 1.0}))
        is_convex &= all(weight > 0.0 for weight, _ in squares) or len(squares) == 1
        for z in columns:
            del rest[z]
    return (combine([*parts, (1.0, rest)]), is_convex) if parts else None


def _blocks(builder: FactorableBuilder, entries: Affine) -> Iterator[tuple[list[int], list[int]]]:
    """The variables and the products of each connected form that has all its squares."""
    terms = [builder.terms[z] for z in entries if z in builder.terms]
    squared = {term.a: term.z for term in terms if term.op == Op.SQUARE}
    neighbours: dict[int, list[tuple[int, int]]] = {}
    for op, z, a, b, _ in terms:
        if op == Op.MUL and a in squared and b in squared:
            neighbours.setdefault(a, []).append((b, z))
            neighbours.setdefault(b, []).append((a, z))
    while neighbours:
        variables, columns, stack = [], set(), [next(iter(neighbours))]
        while stack:
            if (j := stack.pop()) in neighbours:
                variables.append(j)
                for other, z in neighbours.pop(j):
                    stack.append(other)
                    columns.add(z)
        if len(variables) <= _LARGEST and all(map(builder.is_finite, variables)):
            yield sorted(variables), [*columns, *(squared[j] for j in variables)]


def _squares_of(matrix: Floats) -> Squares | None:
    size = len(matrix)
    margin = np.diag(8 * size * size * ULP * np.abs(matrix.diagonal()))
    for sign in (1.0, -1.0):
        if (squares := _semidefinite(sign * matrix)) is not None:
            if len(squares) == size:  # with a margin, the remainder is positive and can be dropped
                squares = _semidefinite(sign * (matrix - margin)) or squares
            return [(sign * weight, line) for weight, line in squares]
    if size > _LARGEST_INDEFINITE:
        return None
    scale = np.sqrt(np.abs(matrix.diagonal()))
    weights, lines = np.linalg.eigh((matrix - margin) / scale / scale[:, None])
    return [(float(weight), line * scale) for weight, line in zip(weights, lines.T, strict=True)]


def _semidefinite(matrix: Floats) -> Squares | None:
    """The pivoted LDLᵀ factors, or None if the matrix is not positive semidefinite."""
    diagonal, rest, squares = matrix.diagonal(), matrix.copy(), []
    if not (diagonal > 0.0).all():
        return None
    noise = len(matrix) * DEPENDENT
    while (left := rest.diagonal() / diagonal).max() > noise:
        k = int(left.argmax())
        weight, line = float(rest[k, k]), rest[k] / rest[k, k]
        squares.append((weight, line))
        rest -= weight * np.outer(line, line)
        rest[k] = rest[:, k] = 0.0
    is_spent = np.abs(rest) <= 4 * noise * np.sqrt(np.outer(diagonal, diagonal))
    return squares if is_spent.all() else None


def _remainder(matrix: Floats, squares: Squares) -> list[float]:
    """The c. A small form is multiplied out exactly, so that exact factors leave nothing."""
    weights, lines = np.array([w for w, _ in squares]), np.array([line for _, line in squares])
    if len(matrix) <= _LARGEST_EXACT:
        exact = np.vectorize(Fraction, otypes=[object])
        error = (exact(matrix) - exact(lines).T * exact(weights) @ exact(lines)).astype(float)
        doubt = 2 * ULP * np.abs(error)
    else:
        error = matrix - lines.T * weights @ lines
        terms = np.abs(lines.T * weights) @ np.abs(lines) + np.abs(matrix)
        doubt = (len(squares) + 2) * ULP * terms
    scale = np.sqrt(np.abs(matrix.diagonal()))
    others = (np.abs(error) + doubt) * scale[:, None] / scale
    np.fill_diagonal(others, doubt.diagonal())
    return (error.diagonal() - 1.01 * others.sum(axis=1)).tolist()
