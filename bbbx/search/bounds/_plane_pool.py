"""The tangent planes of a convex model that have been taken so far, and what a mixture proves."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import FEASIBILITY, ULP
from bbbx.model._model import Model
from bbbx.search.bounds._certificate import Plane, descent

#: How many planes are kept. A new one then takes the place of the oldest.
_ROOM = 3000


class PlanePool:
    """Rows slopes·(x, t) ≤ limit that hold at each feasible x of the box, for t = f(x).

    The model's linear rows come first. Each of its functions must be convex where it has a bound.
    """

    def __init__(self, model: Model) -> None:
        self._model, k = model, model.nonlinear_rows
        matrix = np.zeros((model.rows - k, model.size + 1))
        np.add.at(matrix, model.linear_pattern, model.linear_values)
        limits = np.concatenate([model.row_upper[k:], -model.row_lower[k:]])
        matrix, limits = np.vstack([matrix, -matrix])[limits < math.inf], limits[limits < math.inf]
        self.linear, self._made = len(limits), 0
        self.slopes = np.vstack([matrix, np.zeros((_ROOM, model.size + 1))])
        self.limits = np.append(limits, np.zeros(_ROOM))
        self._sizes = np.ones(len(self.limits))

    def cut(self, x: Floats, t: float) -> tuple[float, float, list[int]] | None:
        """Take the planes at x that cut off (x, t). None if there are none to be trusted.

        Return the objective, the largest violation of a nonlinear row, and the new rows.
        """
        model, evaluator = self._model, self._model.evaluator
        if evaluator.outline and evaluator.outline.is_ill_conditioned(x):
            return None
        values, slopes = evaluator.values(x), np.zeros((len(evaluator.degree), model.size + 1))
        slopes[evaluator.jacobian_pattern] = evaluator.jacobian(x)
        if not math.isfinite(values.sum() + slopes.sum()):
            return None
        slopes[0, -1], k = -1.0, model.nonlinear_rows
        above, below = values[1:] - model.row_upper[:k], model.row_lower[:k] - values[1:]
        rows = [self._add(slopes[0], values[0], x)] if values[0] > t else []
        for sign, excess in ((1.0, above), (-1.0, below)):
            for i in np.flatnonzero(excess > 0.0).tolist():
                rows.append(self._add(sign * slopes[i + 1], excess[i], x))
        return float(values[0]), float(np.maximum(above, below).max(initial=0.0)), rows

    def _add(self, slopes: Floats, height: float, x: Floats) -> int:
        row, terms = self.linear + self._made % _ROOM, slopes[:-1] * x
        size = abs(height) + np.abs(terms).sum()
        self.slopes[row], self._sizes[row] = slopes, size or 1.0
        self.limits[row] = terms.sum() - height + (len(x) + 2) * ULP * size
        self._made += 1
        return row

    def violated(self, point: Floats, share: float, most: int) -> Ints:
        """The planes that (x, t) violates most, if by more than a share of their terms."""
        planes = slice(self.linear, self.linear + min(self._made, _ROOM))
        excess = (self.slopes[planes] @ point - self.limits[planes]) / self._sizes[planes]
        found = np.flatnonzero(excess > share)
        return self.linear + found[np.argsort(-excess[found], kind="stable")[:most]]

    def mixture(
        self, rows: Ints, weights: Floats, x: Floats, lower: Floats, upper: Floats, ray: bool
    ) -> Plane:
        """What any weights prove of the objective or, for a ray, of the violation."""
        slopes, limits = self.slopes[rows], self.limits[rows]
        of_objective = slopes[:, -1] < 0.0
        weights = np.where(of_objective & ray, 0.0, np.maximum(weights, 0.0))
        if not ray:
            if not weights[of_objective].sum() > 0.0:
                return Plane(-math.inf, np.zeros(len(x)), False, -math.inf, -math.inf)
            weights = weights / weights[of_objective].sum()
        slope, terms = weights @ slopes[:, :-1], weights @ np.abs(slopes[:, :-1])
        height = float(slope @ x - weights @ limits)
        reach = np.abs(x) + np.where(upper - lower < math.inf, upper - lower, 0.0)
        error = (len(rows) + len(x) + 2) * ULP * (terms @ reach + weights @ np.abs(limits))
        error += FEASIBILITY * weights.sum() if ray else 0.0
        least = height - error + descent(slope, terms, x, lower, upper)
        return Plane(least, slope, ray, height, height)
