"""Sparse symmetric matrices, and the test that one is positive semidefinite."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import CANCELLED_SUM, CHOLESKY_ERROR

#: Up to this order a matrix is handled as a dense one.
_DENSE = 300


def summed(places: Ints, values: Floats, size: int) -> Floats:
    """For each place, the sum of its values."""
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def _summed_exactly(places: Ints, values: Floats, size: int) -> Floats:
    """The same, but 1e20 − 1 − 1e20 is −1."""
    totals, sizes = summed(places, values, size), summed(places, np.abs(values), size)
    doubtful = (np.abs(totals) < CANCELLED_SUM * sizes) & (sizes < np.inf)
    if doubtful.any():
        entries = np.flatnonzero(doubtful[places])
        entries = entries[np.argsort(places[entries])]
        groups = np.split(values[entries], np.flatnonzero(np.diff(places[entries])) + 1)
        totals[doubtful] = [math.fsum(group) for group in groups]
    return totals


class Symmetric(NamedTuple):
    """Entries of both triangles. Those that share a place add up."""

    names: Ints  # the variable that each row and column stands for
    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def between(cls, first: Ints, second: Ints, values: Floats) -> "Symmetric":
        """The Hessian of Σ values·x[first]·x[second]."""
        names, places = np.unique(np.concatenate([first, second]), return_inverse=True)
        mirrored = np.concatenate([places[len(first) :], places[: len(first)]])
        return cls(names, places, mirrored, np.concatenate([values, values]))

    def __neg__(self) -> "Symmetric":
        return self._replace(values=-self.values)

    def dense(self) -> Floats:
        n = len(self.names)
        return _summed_exactly(self.rows * n + self.columns, self.values, n * n).reshape(n, n)

    def sparse(self) -> Any:
        from scipy.sparse import csc_array

        n = len(self.names)
        places, which = np.unique(self.rows * n + self.columns, return_inverse=True)
        values = _summed_exactly(which, self.values, len(places))
        return csc_array((values, np.divmod(places, n)), (n, n))

    def diagonal(self) -> Floats:
        on = self.rows == self.columns
        return _summed_exactly(self.rows[on], self.values[on], len(self.names))

    def plus_diagonal(self, diagonal: Floats) -> "Symmetric":
        places = np.arange(len(self.names))
        rows, columns = np.concatenate([self.rows, places]), np.concatenate([self.columns, places])
        return Symmetric(self.names, rows, columns, np.concatenate([self.values, diagonal]))

    def restricted(self, kept: Mask) -> "Symmetric":
        inside, place = kept[self.rows] & kept[self.columns], np.cumsum(kept) - 1
        rows, columns = place[self.rows[inside]], place[self.columns[inside]]
        return Symmetric(self.names[kept], rows, columns, self.values[inside])

    def blocks(self) -> Iterator[tuple[Mask, "Symmetric"]]:
        """Diagonal blocks that hold all the entries. Small ones are gathered."""
        if len(self.names) <= _DENSE // 3:
            yield np.ones(len(self.names), bool), self
            return
        from scipy.sparse.csgraph import connected_components

        _, labels = connected_components(self.sparse(), directed=False)
        sizes = np.bincount(labels)
        small = sizes <= 20
        groups = np.where(small, np.cumsum(sizes * small) // 40, -1 - np.arange(len(sizes)))[labels]
        for group in np.unique(groups):
            yield groups == group, self.restricted(groups == group)


def is_semidefinite(matrix: Symmetric, allowance: float = 1.0) -> bool:
    """Whether the least eigenvalue is at least -allowance × the rounding error.

    The matrix is first scaled to a unit diagonal, so no choice of units can hide a negative
    eigenvalue. A negative allowance asks for a margin.
    """
    n, diagonal = len(matrix.names), matrix.diagonal()
    if not np.isfinite(matrix.values).all() or (diagonal < 0.0).any():
        return False
    if (matrix.rows == matrix.columns).all():
        return True
    if n > _DENSE and len(matrix.values) < n * n / 20:
        return _is_sparse_semidefinite(matrix.sparse(), diagonal, allowance)
    return is_dense_semidefinite(matrix.dense(), allowance)


def is_dense_semidefinite(matrix: Floats, allowance: float = 1.0) -> bool:
    used = matrix.diagonal() > 0.0
    if not used.all():
        if matrix[~used].any():
            return False
        matrix = matrix[np.ix_(used, used)]
    scale = 1.0 / np.sqrt(matrix.diagonal())
    scaled = matrix * scale * scale[:, None]
    np.fill_diagonal(scaled, 1.0 + allowance * CHOLESKY_ERROR * (len(scaled) + 1))
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled)).all())
    except np.linalg.LinAlgError:
        return False


def _is_sparse_semidefinite(matrix: Any, diagonal: Floats, allowance: float) -> bool:
    """Factorise without pivoting: the pivots have the signs of the eigenvalues."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    if abs(matrix).sum(axis=0)[diagonal == 0.0].any():
        return False
    scale = diags_array(1.0 / np.sqrt(np.where(diagonal > 0.0, diagonal, 1.0)))
    rounding = allowance * CHOLESKY_ERROR * (np.diff(matrix.indptr) + 1)
    scaled = scale @ matrix @ scale + diags_array(np.where(diagonal > 0.0, rounding, 1.0))
    try:
        factors = splu(scaled.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0.0).all())
