"""The least diagonal that makes a symmetric matrix positive semidefinite."""

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.compiled._deadline import is_past
from bbbx.convexity._matrices import Symmetric

#: The largest orders for the semidefinite program, and for an eigenvalue.
_LARGEST_PROGRAM, _LARGEST_EIGENVALUE = 400, 1500
#: The program stops at this duality gap, relative to the sum of the diagonal.
_GAP = 3e-3
_MOST_ITERATIONS = 40


def least_diagonal(matrix: Symmetric, free: Mask, uniform: bool, deadline: float) -> Floats:
    """α, zero outside `free`, for which matrix + diag(α) should be positive semidefinite.

    The caller must check it: the block outside `free` may not allow any α.
    """
    alpha = np.zeros(len(free))
    for inside, block in matrix.blocks():
        chosen = free[inside]
        if not chosen.any():
            continue
        if len(chosen) > _LARGEST_EIGENVALUE:  # Gershgorin's circles
            summed = block.sparse()
            found = (abs(summed).sum(axis=0) - abs(summed.diagonal()) - summed.diagonal())[chosen]
        else:
            complement = _schur_complement(block.dense(), chosen)
            if uniform or len(complement) > _LARGEST_PROGRAM:
                found = -np.linalg.eigvalsh(complement)[0]
            else:
                found = _least_trace(complement, deadline) - complement.diagonal()
        alpha[inside & free] = found
    return np.where(free, alpha[free].max(), 0.0) if uniform else alpha


def _schur_complement(matrix: Floats, kept: Mask) -> Floats:
    if kept.all():
        return matrix
    rest = matrix[np.ix_(~kept, ~kept)]
    scale = 1.0 / np.sqrt(np.where(rest.diagonal() > 0.0, rest.diagonal(), 1.0))
    cross = matrix[np.ix_(kept, ~kept)] * scale
    inverse = np.linalg.pinv(rest * scale * scale[:, None], rtol=1e-12, hermitian=True)
    return matrix[np.ix_(kept, kept)] - cross @ inverse @ cross.T


def _least_trace(matrix: Floats, deadline: float) -> Floats:
    """The diagonal of least sum that, in place of the matrix's own, makes it semidefinite.

    This is the dual of the max-cut relaxation: min Σy with Z = C + diag(y) ⪰ 0, whose primal is
    X ⪰ 0 with a unit diagonal. Both follow the central path ZX = μI and stay strictly feasible.
    """
    n, off = len(matrix), matrix - np.diag(matrix.diagonal())
    unit = np.abs(off).max()
    if unit == 0.0:
        return np.zeros(n)
    off, primal = off / unit, np.eye(n)
    y = 1.1 * np.abs(off).sum(axis=0) + 0.01
    own, centring = matrix.diagonal() / unit, 0.5
    for _ in range(_MOST_ITERATIONS):
        dual = off + np.diag(y)
        gap = np.vdot(dual, primal)
        if gap <= _GAP * min(y.sum(), np.abs(y - own).sum() + 1e-4 * n) or is_past(deadline):
            break
        inverse, mu = np.linalg.inv(dual), centring * gap / n
        dy = np.linalg.solve(inverse * primal, mu * inverse.diagonal() - 1.0)
        change = mu * inverse - primal - (inverse * dy) @ primal
        change = (change + change.T) / 2
        primal_step, dual_step = _step(primal, change), _step(dual, np.diag(dy))
        primal, y = primal + primal_step * change, y + dual_step * dy
        centring = 0.15 if primal_step + dual_step > 1.5 else 0.4
    # The path ends a little inside the cone: go to its boundary.
    return unit * (y - np.linalg.eigvalsh(off + np.diag(y))[0])


def _step(matrix: Floats, change: Floats) -> float:
    """A step up to 1 that keeps a matrix well inside the positive definite ones."""
    step = 1.0
    while step > 1e-3:
        try:
            np.linalg.cholesky(matrix + 1.05 * step * change)
        except np.linalg.LinAlgError:
            step *= 0.7
        else:
            return step
    return 0.0
