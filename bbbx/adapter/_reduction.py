"""Take out of P(S) what trips a general solver, and give those rows their multipliers afterwards.

Fixing integer variables leaves rows with no variable, rows that are only a bound (x ≤ M·0), and
equalities that repeat each other.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbbx.adapter._lagrangian import transposed_product
from bbbx.adapter._tolerances import DEPENDENT_PIVOT, WELL_INSIDE
from bbbx.adapter._views import Restricted, inward
from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.model._model import Model

#: The most entries of a dense matrix in which dependent rows are sought.
_DENSE_ENTRIES = 1_000_000


class Sources(NamedTuple):
    """For each variable, the row that gave it its bound on one side."""

    row: Ints
    coefficient: Floats
    sweep: Ints  # when the row was found, or -1 for a bound of the box itself


class Reduction:
    """A box, tightened by the linear rows that have one free variable, and the rows that remain."""

    def __init__(self, model: Model, lower: Floats, upper: Floats) -> None:
        self.model, self.lower, self.upper = model, lower.copy(), upper.copy()
        size = model.size
        self._sources = [
            Sources(np.zeros(size, np.int64), np.ones(size), np.full(size, -1)) for _ in range(2)
        ]
        #: The rows that are left to the solver. Each other one is met in all the box, or nowhere.
        self.open: Mask = np.isfinite(model.row_lower) | np.isfinite(model.row_upper)
        self._sweeps = 0
        while self._absorb_singletons():
            self._sweeps += 1
        rows, columns = model.jacobian_pattern
        self.open &= np.bincount(rows, (self.lower < self.upper)[columns], model.rows) > 0

    def problem(self, x: Floats) -> Restricted:
        """What is left to solve, without the equalities that depend on others near x."""
        rows = np.flatnonzero(self.open)
        whole = Restricted(self.model, self.lower, self.upper, rows)
        dependent = _dependent_equalities(whole, x[whole.free])
        if not len(dependent):
            return whole
        return Restricted(self.model, self.lower, self.upper, np.delete(rows, dependent))

    def complete(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        """Add the multipliers of the rows that became bounds: each takes its variable's slope.

        A row found in one sweep holds variables that earlier sweeps fixed, so go backwards.
        """
        model, multipliers = self.model, multipliers.copy()
        if not self._sweeps:
            return multipliers
        gradient = model.gradient(x) if objective_weight else 0.0
        jacobian = model.jacobian(x)
        for sweep in reversed(range(self._sweeps)):
            slope = transposed_product(model.jacobian_pattern, jacobian, multipliers, model.size)
            slope += gradient
            for sources, pressed in zip(self._sources, (slope > 0, slope < 0), strict=True):
                taken = pressed & (sources.sweep == sweep) & np.isfinite(slope)
                multipliers[sources.row[taken]] -= slope[taken] / sources.coefficient[taken]
        return multipliers

    def _absorb_singletons(self) -> bool:
        model, first = self.model, self.model.nonlinear_rows
        (rows, columns), values = model.linear_pattern, model.linear_values
        free, count = self.lower < self.upper, model.rows - first
        live = free[columns] & (values != 0)
        single = self.open[first:] & (np.bincount(rows, live, count) == 1)
        if not single.any():
            return False
        constant = np.bincount(rows, values * np.where(free, 0.0, self.lower)[columns], count)
        for entry in np.flatnonzero(live & single[rows]):
            row = rows[entry]
            self._absorb(first + row, columns[entry], values[entry], constant[row])
        self.open[first:] &= ~single
        return True

    def _absorb(self, row: int, variable: int, coefficient: float, constant: float) -> None:
        """Turn `row_lower ≤ coefficient·x + constant ≤ row_upper` into bounds that never cross."""
        sides = self.model.row_lower[row], self.model.row_upper[row]
        least, most = sorted((side - constant) / coefficient for side in sides)
        if least > self.lower[variable]:
            self.lower[variable] = min(least, self.upper[variable])
            self._credit(self._sources[0], variable, row, coefficient)
        if most < self.upper[variable]:
            self.upper[variable] = max(most, self.lower[variable])
            self._credit(self._sources[1], variable, row, coefficient)

    def _credit(self, sources: Sources, variable: int, row: int, coefficient: float) -> None:
        sources.row[variable] = row
        sources.coefficient[variable] = coefficient
        sources.sweep[variable] = self._sweeps


def _dependent_equalities(problem: Restricted, x: Floats) -> Ints:
    """The equalities whose gradients others span. The caller must check them at its solution."""
    equalities = np.flatnonzero(problem.row_lower == problem.row_upper)
    if not len(equalities) or len(equalities) * len(x) > _DENSE_ENTRIES:
        return equalities[:0]
    # At x itself a gradient may vanish by chance, as that of x² = 1 does at 0.
    entries = problem.derivatives(inward(x, problem.lower, problem.upper, WELL_INSIDE))[1]
    rows, columns = problem.jacobian_pattern
    chosen = (problem.row_lower == problem.row_upper)[rows]
    gradients = np.zeros((len(x), len(equalities)))
    gradients[columns[chosen], np.searchsorted(equalities, rows[chosen])] = entries[chosen]
    for axis in (1, 0):
        gradients /= np.maximum(np.abs(gradients).max(axis=axis, keepdims=True), 1e-300)
    # Pivoting takes long columns first, so of two rows that say the same the linear one stays.
    gradients[:, problem.rows[equalities] < problem.model.nonlinear_rows] *= 1e-2
    triangle, order = scipy.linalg.qr(gradients, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > DEPENDENT_PIVOT)
    return equalities[order[rank:]]
