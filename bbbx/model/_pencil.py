"""A symmetric matrix that is affine in the variables, and the test that it is singular."""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints, Mask
from bbbx.base._tolerances import SINGULAR_EIGENVALUE, SINGULAR_REACH, WELL_CONDITIONED
from bbbx.compiled._decorators import kernel, record, routine


@record
class _Entries:
    """The lower triangle of term j is at `starts[j]:starts[j + 1]`. The constant one is last."""

    starts: Ints
    rows: Ints
    columns: Ints
    values: Floats
    matrix: FloatMatrix  # scratch, as are the next two
    sizes: Floats
    factor: FloatMatrix


class PencilTerm(NamedTuple):
    """A symmetric matrix that is zero outside some rows and the same columns."""

    rows: Ints
    block: Floats


class Pencil:
    """A(x) = A₀ + Σ x_j·A_j, from the entries in its lower triangles. A₀ has the last j.

    Its eigenvalues are measured after scaling by the sizes of the diagonal's terms. So they do not
    depend on any units, and their rounding errors are a few ulp.
    """

    def __init__(
        self, order: int, size: int, terms: Ints, rows: Ints, columns: Ints, values: Floats
    ) -> None:
        self.order, self._given = order, (order, size, terms, rows, columns, values)
        by_term = np.argsort(terms, kind="stable")
        self._terms, self.variables = terms[by_term], np.unique(terms[terms < size])
        self._entries = _Entries(
            np.searchsorted(self._terms, np.arange(size + 2)),
            rows[by_term],
            columns[by_term],
            values[by_term],
            np.zeros((order, order)),
            np.zeros(order),
            np.zeros((order, order)),
        )
        #: An eigenvalue below this is a rounding error.
        self.noise = SINGULAR_EIGENVALUE * (order + 1)
        #: If so, it never counts as singular, and nothing is proved of it.
        self.in_doubt = False

    def __reduce__(self) -> tuple[object, ...]:
        return Pencil, self._given, {"in_doubt": self.in_doubt}

    def examine(self, lower: Floats, upper: Floats) -> None:
        """See whether a regular matrix could pass for a singular one in a box.

        It could if it is ill-conditioned well inside the box, or if a ridge on its diagonal can be
        drowned by the other terms.
        """
        inset, entries = np.minimum(upper - lower, 2.0) / 2, self._entries
        inside = np.clip(0.0, lower + inset, upper - inset)
        reach = np.maximum(np.abs(lower), np.abs(upper))
        reach = np.append(np.where(np.isinf(reach), np.abs(inside), reach), 1.0)
        terms = np.abs(entries.values) * reach[self._terms] * (entries.rows == entries.columns)
        drowned = SINGULAR_REACH * self.noise * np.bincount(entries.rows, terms, self.order)
        ridge = self.at(np.clip(0.0, lower, upper)).diagonal()
        is_drowned = ((ridge > 0.0) & (ridge < drowned)).any()
        self.in_doubt = bool(is_drowned or self.is_singular(inside[None], WELL_CONDITIONED)[0])

    def term(self, variable: int) -> PencilTerm:
        entries = self._entries
        own = slice(*entries.starts[variable : variable + 2])
        rows, places = np.unique([entries.rows[own], entries.columns[own]], return_inverse=True)
        first, second = places.reshape(2, -1)
        block = np.zeros((len(rows), len(rows)))
        block[first, second] = block[second, first] = entries.values[own]
        return PencilTerm(rows, block)

    def at(self, x: Floats) -> Floats:
        entries, order = self._entries, self.order
        values = entries.values * np.append(x, 1.0)[self._terms]
        sums = np.bincount(entries.rows * order + entries.columns, values, order * order)
        lower = sums.reshape(order, order).astype(np.float64)
        return lower + np.tril(lower, -1).T

    def products(self, weights: Floats) -> Floats:
        """Σ weights∘A_j for each j, for symmetric weights."""
        entries = self._entries
        twice = 1 + (entries.rows != entries.columns)
        values = twice * entries.values * weights[entries.rows, entries.columns]
        return np.bincount(self._terms, values, len(entries.starts) - 1).astype(np.float64)

    def is_singular(self, points: Floats, level: float | None = None) -> Mask:
        """At each point, whether the least eigenvalue is below a level, but not far below 0."""
        out = np.zeros(len(points), np.bool_)
        if self.in_doubt and level is None:
            return out
        low, high = -SINGULAR_REACH * self.noise, self.noise if level is None else level
        _is_between(self._entries, np.ascontiguousarray(points), low, high, out)
        return out


@routine
def _assemble(entries: _Entries, x: Floats) -> None:
    matrix, sizes = entries.matrix, entries.sizes
    for i in range(len(sizes)):
        sizes[i] = 0.0
        for k in range(i + 1):
            matrix[i, k] = 0.0
    for j in range(len(x) + 1):
        weight = x[j] if j < len(x) else 1.0
        if weight != 0.0:
            for e in range(entries.starts[j], entries.starts[j + 1]):
                i, k, value = entries.rows[e], entries.columns[e], weight * entries.values[e]
                matrix[i, k] += value
                sizes[i] += abs(value) if i == k else 0.0


@routine
def _exceeds(entries: _Entries, level: float) -> bool:
    """Whether all scaled eigenvalues exceed a level, by Cholesky's method on the shifted matrix."""
    matrix, sizes, factor = entries.matrix, entries.sizes, entries.factor
    for i in range(len(sizes)):
        for k in range(i + 1):
            rest = matrix[i, k]
            for m in range(k):
                rest -= factor[i, m] * factor[k, m]
            if k < i:
                factor[i, k] = rest / factor[k, k]
            else:
                rest -= level * (sizes[i] if sizes[i] > 0.0 else 1e-300)
                if not rest > 0.0:
                    return False
                factor[i, i] = math.sqrt(rest)
    return True


@kernel
def _is_between(entries: _Entries, points: FloatMatrix, low: float, high: float, out: Mask) -> None:
    for p in range(len(points)):
        _assemble(entries, points[p])
        out[p] = not _exceeds(entries, high) and _exceeds(entries, low)
