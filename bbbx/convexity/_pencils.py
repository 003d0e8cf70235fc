"""Proofs that a matrix which is affine in the variables is semidefinite, or singular, on a box."""

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import NULL_VECTOR_NOISE, PENCIL_ALLOWANCE
from bbbx.convexity._matrices import is_dense_semidefinite
from bbbx.model._pencil import Pencil


def is_semidefinite_on(pencil: Pencil, lower: Floats, upper: Floats) -> bool:
    """Whether a matrix that lies below the pencil throughout the box is positive semidefinite.

    A semidefinite term is least at one end of its range. Any other is within r·|A_j| of its middle,
    where r is half of the range, and |A_j| has the sizes of its eigenvalues.
    """
    if pencil.in_doubt:
        return False
    least, loss = np.clip(0.0, lower, upper), np.zeros((pencil.order, pencil.order))
    for j in pencil.variables[(lower < upper)[pencil.variables]].tolist():
        rows, block = pencil.term(j)
        if is_dense_semidefinite(block, PENCIL_ALLOWANCE):
            least[j] = lower[j]
        elif is_dense_semidefinite(-block, PENCIL_ALLOWANCE):
            least[j] = upper[j]
        elif np.isfinite(radius := upper[j] / 2 - lower[j] / 2):
            values, vectors = np.linalg.eigh(block)
            least[j] = lower[j] + radius
            loss[np.ix_(rows, rows)] += radius * (vectors * np.abs(values)) @ vectors.T
        else:
            return False
    if not np.isfinite(least).all():
        return False
    return is_dense_semidefinite(pencil.at(least) - loss, PENCIL_ALLOWANCE)


def is_singular_on(pencil: Pencil, lower: Floats, upper: Floats) -> bool:
    """Whether a matrix that is semidefinite on a box is singular at each point of it.

    It is if one v has vᵀ·A·v within the noise of vᵀ·diag(A)·v throughout. Both are affine in x. A
    null vector inside the box is the only candidate.
    """
    inset = np.minimum(upper - lower, 2.0) / 2
    inside = np.clip(0.0, lower + inset, upper - inset)
    if not pencil.is_singular(inside[None])[0]:
        return False
    matrix = pencil.at(inside)
    scale = 1.0 / np.sqrt(np.where(matrix.diagonal() > 0.0, matrix.diagonal(), 1.0))
    unit = np.linalg.eigh(matrix * scale * scale[:, None])[1][:, 0]
    null = np.where(np.abs(unit) > NULL_VECTOR_NOISE, unit, 0.0) * scale
    *slopes, constant = pencil.products(np.outer(null, null) - np.diag(pencil.noise / 2 * null**2))
    moving = np.flatnonzero(slopes)
    ends = np.where(np.greater(slopes, 0.0), upper, lower)
    return bool(constant + np.take(slopes, moving) @ ends[moving] <= 0.0)
