"""The continuous problems that a local solver is given: views of the model, one upon another."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bbbx.adapter._tolerances import SLOPE_NUDGE, WELL_INSIDE
from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.model._model import Model

_GOLDEN = (5**0.5 - 1) / 2


class Subproblem(ABC):
    """Minimise f(x) with `row_lower ≤ c(x) ≤ row_upper` and `lower ≤ x ≤ upper`.

    Values are NaN where a function is undefined. Derivatives are always finite. The arrays that
    the methods return are shared: copy one before changing it.
    """

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    #: Where the entries of ∇c lie, in no particular order.
    jacobian_pattern: Pattern

    @property
    @abstractmethod
    def hessian_pattern(self) -> Pattern:
        """Where the entries of the Hessian's lower triangle lie."""

    @abstractmethod
    def values(self, x: Floats) -> tuple[float, Floats]:
        """f(x) and c(x)."""

    @abstractmethod
    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """∇f(x), and the entries of ∇c(x) at `jacobian_pattern`."""

    @abstractmethod
    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        """The entries of ∇²(objective_weight·f + multipliers·c) at `hessian_pattern`."""


def clip(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """`np.clip` without its overhead, which is most of the cost on short vectors."""
    return np.minimum(np.maximum(x, lower), upper)


def inward(x: Floats, lower: Floats, upper: Floats, share: float) -> Floats:
    """Move each variable toward its farther bound, by uneven steps that break any symmetry."""
    uneven = 0.5 + 0.5 * (np.arange(1, len(x) + 1) * _GOLDEN % 1)
    step = share * uneven * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
    return clip(x + np.where(upper - x >= x - lower, step, -step), lower, upper)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _places(chosen: Ints, size: int) -> Ints:
    """For each of `size` indices, its place among the chosen ones, or -1."""
    places = np.full(size, -1)
    places[chosen] = np.arange(len(chosen))
    return places


class Restricted(Subproblem):
    """Some of a model's rows, in the variables that a box leaves free."""

    def __init__(self, model: Model, lower: Floats, upper: Floats, rows: Ints) -> None:
        self.model, self.rows = model, rows
        self.free = np.flatnonzero(lower < upper)
        self.lower, self.upper = lower[self.free], upper[self.free]
        self.row_lower, self.row_upper = model.row_lower[rows], model.row_upper[rows]
        self._fixed = lower
        self._columns = _places(self.free, model.size)
        pattern = model.jacobian_pattern
        row, column = _places(rows, model.rows)[pattern.rows], self._columns[pattern.columns]
        self._entries = np.flatnonzero((row >= 0) & (column >= 0))
        self.jacobian_pattern = Pattern(row[self._entries], column[self._entries])

    def point(self, x: Floats) -> Floats:
        """x as a point of the model. Solvers step just outside their bounds, so it is clipped."""
        point = self._fixed.copy()
        point[self.free] = clip(x, self.lower, self.upper)
        return point

    def multipliers(self, multipliers: Floats) -> Floats:
        """The multipliers of all the model's rows: zero for those that were left out."""
        spread = np.zeros(self.model.rows)
        spread[self.rows] = multipliers
        return spread

    def values(self, x: Floats) -> tuple[float, Floats]:
        point = self.point(x)
        return self.model.objective(point), self.model.constraints(point)[self.rows]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, entries = self._derivatives(x)
        if np.isfinite(gradient).all() and np.isfinite(entries).all():
            return gradient, entries
        # As for √x or a norm at 0: the slope just beside the point says which way to go.
        gradient, entries = self._derivatives(inward(x, self.lower, self.upper, SLOPE_NUDGE))
        return _finite(gradient), _finite(entries)

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        point = self.point(x)
        return self.model.gradient(point)[self.free], self.model.jacobian(point)[self._entries]

    @cached_property
    def _curved(self) -> Ints:
        rows, columns = self.model.hessian_pattern
        return np.flatnonzero((self._columns[rows] >= 0) & (self._columns[columns] >= 0))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return Pattern(*(self._columns[part[self._curved]] for part in self.model.hessian_pattern))

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        entries = self.model.hessian(self.point(x), self.multipliers(multipliers), objective_weight)
        return _finite(entries[self._curved])


class Elastic(Subproblem):
    """Phase 1: minimise t ≥ 0, the last variable, where no row is violated by more than t.

    At a solution with t > 0 the multipliers' sizes sum to 1, so their bound on the violation is t
    itself, in the rows' own units. Each finite side of a row is a row `±c(x) − t ≤ ±side`.
    """

    def __init__(self, inner: Subproblem) -> None:
        self._inner = inner
        above, below = (np.flatnonzero(np.isfinite(s)) for s in (inner.row_upper, inner.row_lower))
        self._rows = np.concatenate([above, below])
        self._signs = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        count = len(self._rows)
        self.lower, self.upper = np.append(inner.lower, 0.0), np.append(inner.upper, np.inf)
        self.row_upper = np.concatenate([inner.row_upper[above], -inner.row_lower[below]])
        self.row_lower = np.full(count, -np.inf)
        rows, columns = inner.jacobian_pattern
        places = np.stack([_places(side, len(inner.row_lower))[rows] for side in (above, below)])
        side, self._entries = np.nonzero(places >= 0)
        self._entry_rows = places[side, self._entries] + side * len(above)
        self.jacobian_pattern = Pattern(
            np.concatenate([self._entry_rows, np.arange(count)]),
            np.concatenate([columns[self._entries], np.full(count, len(inner.lower))]),
        )

    def start(self, x: Floats) -> Floats:
        """x with the least t that makes it feasible."""
        rows = self.values(np.append(x, 0.0))[1]
        return np.append(x, _finite(rows - self.row_upper).max(initial=0.0))

    def multipliers(self, multipliers: Floats) -> Floats:
        """The multipliers of the inner problem's rows."""
        count = len(self._inner.row_lower)
        return np.bincount(self._rows, self._signs * multipliers, count).astype(np.float64)

    def values(self, x: Floats) -> tuple[float, Floats]:
        return x[-1], self._signs * self._inner.values(x[:-1])[1][self._rows] - x[-1]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        entries = self._signs[self._entry_rows] * self._inner.derivatives(x[:-1])[1][self._entries]
        return np.append(np.zeros(len(x) - 1), 1.0), np.append(entries, -np.ones(len(self._rows)))

    @property
    def hessian_pattern(self) -> Pattern:
        return self._inner.hessian_pattern

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        return self._inner.hessian(x[:-1], self.multipliers(multipliers), 0.0)


def _power_of_two(values: Floats) -> Floats:
    """The nearest powers of two. Scaling by them rounds nothing, so bounds are met exactly."""
    return np.exp2(np.rint(np.log2(values)))


def _factors(slopes: Floats) -> Floats:
    """The factors that bring each function's largest slope between 1 and 100."""
    slopes = np.where(slopes > 0, clip(slopes, np.array(1e-14), np.array(1e200)), 1.0)
    return _power_of_two(np.clip(slopes, 1.0, 100.0) / slopes)


class Scaled(Subproblem):
    """A problem in units in which, near one point, variables and slopes have sizes near 1.

    The objective is then multiplied by `emphasis`.
    """

    def __init__(self, inner: Subproblem, x: Floats, emphasis: float = 1.0) -> None:
        self._inner = inner
        self.jacobian_pattern = rows, columns = inner.jacobian_pattern
        width = np.clip(inner.upper - inner.lower, 1e-6, 1.0)
        self.units = _power_of_two(np.maximum(np.abs(x), width))
        # A slope may vanish at x, as it does at a minimum, so look beside x too.
        here, beside = map(inner.derivatives, (x, inward(x, inner.lower, inner.upper, WELL_INSIDE)))
        gradient, entries = (
            np.maximum(np.abs(a), np.abs(b)) for a, b in zip(here, beside, strict=True)
        )
        slopes = np.zeros(len(inner.row_lower))
        np.maximum.at(slopes, rows, entries * self.units[columns])
        self.weight = emphasis * float(_factors(np.array((gradient * self.units).max(initial=0.0))))
        self.row_weights = _factors(slopes)
        #: A multiplier here, times this, is a multiplier of the inner problem.
        self.multiplier_units = self.row_weights / self.weight
        self.lower, self.upper = inner.lower / self.units, inner.upper / self.units
        self.row_lower = inner.row_lower * self.row_weights
        self.row_upper = inner.row_upper * self.row_weights
        self._entry_weights = self.row_weights[rows] * self.units[columns]
        # Solvers ask for the objective and the rows in separate calls at the same point.
        self._values: dict[bytes, tuple[float, Floats]] = {}
        self._derivatives: dict[bytes, tuple[Floats, Floats]] = {}

    def values(self, x: Floats) -> tuple[float, Floats]:
        if (key := x.tobytes()) not in self._values:
            objective, rows = self._inner.values(x * self.units)
            self._values = {key: (objective * self.weight, rows * self.row_weights)}
        return self._values[key]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        if (key := x.tobytes()) not in self._derivatives:
            gradient, entries = self._inner.derivatives(x * self.units)
            gradient = gradient * self.units * self.weight
            self._derivatives = {key: (gradient, entries * self._entry_weights)}
        return self._derivatives[key]

    @property
    def hessian_pattern(self) -> Pattern:
        return self._inner.hessian_pattern

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        rows, columns = self.hessian_pattern
        entries = self._inner.hessian(
            x * self.units, multipliers * self.row_weights, objective_weight * self.weight
        )
        return entries * self.units[rows] * self.units[columns]
