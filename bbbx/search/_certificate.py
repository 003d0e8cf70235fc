"""Derive a node's bound, or its infeasibility, from any point and multipliers (§I.7.B).

If L = f + Σ λ_i·(c_i − b_i) is convex, its tangent plane at x lies below f at every feasible
point, so the plane's minimum over the box bounds P(S). With f left out, a positive minimum shows
that no point is feasible. Nothing here depends on how x and λ were found.
"""

import math
from dataclasses import dataclass

import numpy as np

from bbbx._arrays import Floats, Ints, Mask
from bbbx._jit import kernel, record, routine
from bbbx._model import Model
from bbbx._tolerances import STATIONARITY
from bbbx.tape._program import Program, execute

_ROUNDING = 2.3e-16
_FAR = 1e4  # a bound this many times max(1, |x|) away is treated like an infinite one


@dataclass(slots=True)
class Plane:
    """An affine function that lies below the objective, or below the violation, on a box."""

    least: float  # its minimum over the box, less the rounding errors
    slope: Floats
    of_violation: bool
    objective: float  # f(x)
    lagrangian: float  # L(x, λ)

    @property
    def bound(self) -> float:
        return self.bound_after(0.0)

    def bound_after(self, rise: float) -> float:
        """What is proved about a box over which the plane's minimum is higher by `rise`."""
        least = self.least + rise
        if self.of_violation:
            return math.inf if least > 0.0 else -math.inf
        return least if least < math.inf else -math.inf  # NaN proves nothing


@record
class _Lagrangian:
    value_program: Program
    jacobian_program: Program
    start: (
        Ints  # of each function's derivatives: the objective, the nonlinear rows, the linear ones
    )
    column: Ints
    derivative: Floats
    values: Floats
    row_lower: Floats  # infinite on a side where the row is not known to be convex
    row_upper: Floats
    domain_lower: Floats  # where the functions are known to be convex
    domain_upper: Floats
    point: Floats
    terms: Floats  # the sum of the sizes of each slope's terms
    magnitude: float = 0.0  # likewise for the rows' part of L


@routine
def _add_function(lag: _Lagrangian, function: int, weight: float, slope: Floats) -> float:
    """Add a function's weighted gradient to the slope, and return its product with the point."""
    product = 0.0
    for e in range(lag.start[function], lag.start[function + 1]):
        j, term = lag.column[e], weight * lag.derivative[e]
        slope[j] += term
        if math.isfinite(term):
            lag.terms[j] += abs(term)
            product += term * lag.point[j]
            lag.magnitude += abs(term * lag.point[j]) if function > 0 else 0.0
    return product


@routine
def _evaluate(lag: _Lagrangian, multipliers: Floats, weight: float, slope: Floats) -> float:
    """Compute L and its gradient, leaving out each row whose multiplier has no right to count."""
    execute(lag.value_program, lag.point, lag.values)
    execute(lag.jacobian_program, lag.point, lag.derivative)
    for j in range(len(slope)):
        slope[j] = lag.terms[j] = 0.0
    total = lag.magnitude = 0.0
    if weight != 0.0:
        _add_function(lag, 0, weight, slope)
        total = lag.values[0]
    for i in range(len(multipliers)):
        multiplier = multipliers[i]
        side = lag.row_upper[i] if multiplier > 0.0 else lag.row_lower[i]
        if multiplier != 0.0 and math.isfinite(multiplier * side):
            product = _add_function(lag, i + 1, multiplier, slope)
            value = multiplier * lag.values[i + 1] if i + 1 < len(lag.values) else product
            total += value - multiplier * side
            lag.magnitude += abs(value) + abs(multiplier * side)
    return total


@kernel
def _tangent(
    lag: _Lagrangian,
    x: Floats,
    multipliers: Floats,
    weight: float,
    lower: Floats,
    upper: Floats,
    curvature: Floats,
    slope: Floats,
) -> tuple[float, float, float]:
    """Return the plane's minimum over the box, f(x) and L(x, λ), and fill in its slope."""
    point, terms = lag.point, lag.terms
    for j in range(len(point)):
        point[j] = min(max(x[j], lag.domain_lower[j]), lag.domain_upper[j])
    least = lagrangian = _evaluate(lag, multipliers, weight, slope)
    steepest, magnitude = 0.0, lag.magnitude
    for j in range(len(point)):
        if lower[j] < upper[j]:
            steepest = max(steepest, terms[j])
    for j in range(len(point)):
        if abs(slope[j]) <= 8 * _ROUNDING * terms[j]:
            slope[j] = 0.0
        elif not lower[j] == upper[j] == point[j]:
            move = (lower[j] if slope[j] > 0.0 else upper[j]) - point[j]
            near = max(1.0, abs(point[j]))
            noise = STATIONARITY * (terms[j] + curvature[j] + steepest / 100)
            if abs(slope[j]) <= noise and slope[j] * move < -abs(slope[j]) * _FAR * near:
                least -= abs(slope[j]) * near
                slope[j] = 0.0
            else:
                least += slope[j] * move
                magnitude += terms[j] * abs(move) if weight == 0.0 else 0.0
    least -= magnitude * _ROUNDING * (1.0 if weight != 0.0 else 100.0)
    return least, lag.values[0], lagrangian


class Certifier:
    """Builds tangent planes from the functions that are known to be convex or concave."""

    def __init__(
        self, model: Model, convex_side: Mask, concave_side: Mask, held: Mask | None = None
    ) -> None:
        #: The variables that must be fixed for the functions to be convex in the others.
        self.held = held
        evaluator, k = model.evaluator, model.nonlinear_rows
        self._model, self.bounds_objective = model, bool(convex_side[0])
        functions = np.concatenate(
            [evaluator.jacobian_pattern.rows, model.linear_pattern.rows + k + 1]
        )
        row_lower, row_upper = model.row_lower.copy(), model.row_upper.copy()
        row_lower[:k][~concave_side[1:]] = -np.inf
        row_upper[:k][~convex_side[1:]] = np.inf
        # A convex quadratic is convex beyond the bounds too, where a cut-off solve may stop.
        confined = (model.lower == model.upper) | (
            evaluator.nonlinear & (evaluator.degree.max() > 2)
        )
        self._flat = np.zeros(model.size)
        self._lagrangian = _Lagrangian(
            value_program=evaluator.value_program,
            jacobian_program=evaluator.jacobian_program,
            start=np.searchsorted(functions, np.arange(model.rows + 2)),
            column=np.concatenate(
                [evaluator.jacobian_pattern.columns, model.linear_pattern.columns]
            ),
            derivative=np.concatenate(
                [np.zeros(len(evaluator.jacobian_pattern.rows)), model.linear_values]
            ),
            values=np.zeros(k + 1),
            row_lower=row_lower,
            row_upper=row_upper,
            domain_lower=np.where(confined, model.lower, -np.inf),
            domain_upper=np.where(confined, model.upper, np.inf),
            point=np.zeros(model.size),
            terms=np.zeros(model.size),
        )

    def plane(
        self, x: Floats, multipliers: Floats, lower: Floats, upper: Floats, of_violation: bool
    ) -> Plane:
        return self._plane(x, multipliers, lower, upper, of_violation, self._flat)

    def careful_plane(
        self, x: Floats, multipliers: Floats, lower: Floats, upper: Floats, of_violation: bool
    ) -> Plane:
        """As `plane`, but a slope that the last digits of x explain counts as 0.

        That takes the Hessian. Without it, an interior minimum of a free variable has no bound.
        """
        model = self._model
        rows, columns = model.hessian_pattern
        sizes = np.abs(model.hessian(x, multipliers, 0.0 if of_violation else 1.0))
        sizes[~np.isfinite(sizes)] = 0.0
        reach = np.where(lower < upper, np.maximum(np.abs(x), 1e-3), 0.0)
        curvature = np.zeros(model.size)
        np.add.at(curvature, rows, sizes * reach[columns])
        np.add.at(curvature, columns, sizes * reach[rows])
        return self._plane(x, multipliers, lower, upper, of_violation, curvature / 100)

    def _plane(
        self,
        x: Floats,
        multipliers: Floats,
        lower: Floats,
        upper: Floats,
        of_violation: bool,
        curvature: Floats,
    ) -> Plane:
        slope, weight = np.empty(len(x)), 0.0 if of_violation else 1.0
        least, objective, lagrangian = _tangent(
            self._lagrangian, x, multipliers, weight, lower, upper, curvature, slope
        )
        self._model.evaluator.raise_pending()
        if not of_violation and not self.bounds_objective:
            least = -math.inf
        return Plane(least, slope, of_violation, objective, lagrangian)
