"""Derive a node's bound, or its infeasibility, from any point and multipliers (§I.7.B).

If L = f + Σ λ_i·(c_i − b_i) is convex, its tangent plane at x lies below f at every feasible
point, so the plane's minimum over the box bounds P(S). With f left out, a positive minimum shows
that no point is feasible. Nothing here depends on how x and λ were found, or on any units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import (
    BIG_M,
    FEASIBILITY,
    HIDDEN_ERROR,
    LAST_BITS,
    RELATIVE_FEASIBILITY,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.compiled._compensated import add_product
from bbbx.compiled._decorators import kernel, record, routine, unchecked
from bbbx.interval._absorbed import absorbed_slopes
from bbbx.interval._forward import enclose
from bbbx.model._model import Model
from bbbx.tape._program import Program, execute


@dataclass(slots=True)
class Plane:
    """An affine function that lies below the objective, or below the violation, on a box."""

    dual_bound: float  # its minimum over the box, less the rounding errors
    reduced_cost: Floats  # its slope
    is_farkas: bool
    objective: float  # f(x)
    lagrangian: float  # L(x, λ)
    #: By how much the violation may be positive at a point that is feasible within the tolerance.
    tolerance: float = 0.0

    @property
    def bound(self) -> float:
        return bound_after(self.dual_bound, self.is_farkas, 0.0)


#: (x, multipliers, lower, upper) → a plane's `dual_bound`, `objective` and `lagrangian`.
QuickPlanes = Callable[[Floats, Any, Floats, Floats], tuple[float, float, float]]


def bound_after(least: float, is_farkas: bool, rise: float) -> float:
    """What a plane proves about a box over which its minimum is higher by `rise`."""
    if is_farkas:
        return math.inf if least + rise > 0.0 else -math.inf
    return least + rise if least + rise < math.inf else -math.inf  # NaN proves nothing


class Tangent(NamedTuple):
    """The plane height + slope·(y − point) of L, and what it is made of."""

    point: Floats
    height: float  # L(point), less the rounding errors
    slope: Floats
    terms: Floats  # the sum of the sizes of each slope's terms
    multipliers: Floats  # with 0 for those that have no right to count
    excess: Floats  # c_i − b_i, where the multiplier is not 0
    derivative: Floats  # the entries of `Certifier.functions` and `Certifier.columns`


@record
class _Lagrangian:
    value_program: Program
    jacobian_program: Program
    #: Of each function's derivatives: the objective, the nonlinear rows, the linear ones.
    start: Ints
    column: Ints
    derivative: Floats
    values: Floats
    row_lower: Floats  # infinite on a side where the row is not known to be convex
    row_upper: Floats
    domain_lower: Floats  # where the functions are known to be convex
    domain_upper: Floats
    point: Floats
    terms: Floats
    slope_error: Floats
    multipliers: Floats
    excess: Floats
    tolerance: Floats  # one number: that of the weighted rows, if L has no objective
    spans: Floats  # the range of each integer variable, and 0 for the others
    row_errors: Floats  # an estimate of each nonlinear row's rounding error
    hidden_errors: Floats  # of each nonlinear row: a rounding that its slopes do not show
    gradient_error: float  # the most that a cost drowned in the objective's gradient can be worth


@routine
def _add_gradient(lag: _Lagrangian, function: int, weight: float, slope: Floats) -> None:
    error = lag.slope_error
    for e in range(lag.start[function], lag.start[function + 1]):
        j, derivative = lag.column[e], lag.derivative[e]
        slope[j], error[j] = add_product(slope[j], error[j], weight, derivative)
        if math.isfinite(derivative):
            lag.terms[j] += abs(weight * derivative)


@routine
def _excess(lag: _Lagrangian, i: int, side: float) -> tuple[float, float]:
    """c_i − side, and the sum of the sizes of its terms. For a linear row it is all but exact."""
    total, error, size = -side, 0.0, abs(side)
    for e in range(lag.start[i + 1], lag.start[i + 2]):
        derivative, x = lag.derivative[e], lag.point[lag.column[e]]
        total, error = add_product(total, error, derivative, x)
        if math.isfinite(derivative):
            size += abs(derivative * x)
    if i + 1 < len(lag.values):
        return lag.values[i + 1] - side, size + abs(lag.values[i + 1])
    return total + error, size


@routine
def _tolerance(lag: _Lagrangian, i: int, size: float) -> float:
    """That of a row whose terms have this size here, at any values of its integer variables."""
    for e in range(lag.start[i + 1], lag.start[i + 2]):
        if lag.derivative[e] != 0.0:
            size += abs(lag.derivative[e]) * lag.spans[lag.column[e]]
    return RELATIVE_FEASIBILITY * size if RELATIVE_FEASIBILITY * size < FEASIBILITY else FEASIBILITY


@routine
def _evaluate(
    lag: _Lagrangian, multipliers: Floats, weight: float, slope: Floats
) -> tuple[float, float]:
    """Compute L, its rounding error and its gradient, without the rows that may not count."""
    execute(lag.value_program, lag.point, lag.values)
    execute(lag.jacobian_program, lag.point, lag.derivative)
    for j in range(len(slope)):
        slope[j] = lag.terms[j] = lag.slope_error[j] = 0.0
    rows = doubt = lag.tolerance[0] = 0.0
    for i in range(len(multipliers)):
        multiplier, is_linear = multipliers[i], i + 1 >= len(lag.values)
        side = lag.row_upper[i] if multiplier > 0.0 else lag.row_lower[i]
        lag.multipliers[i] = multiplier = multiplier if math.isfinite(multiplier * side) else 0.0
        lag.excess[i] = 0.0
        if multiplier != 0.0:
            lag.excess[i], size = _excess(lag, i, side)
            _add_gradient(lag, i + 1, multiplier, slope)
            rows += multiplier * lag.excess[i]
            doubt += ULP * (2 * abs(multiplier * lag.excess[i]) + abs(rows))
            if weight == 0.0:
                doubt += abs(multiplier) * min(ROUNDINGS_OF_DATA * ULP * size, FEASIBILITY)
                lag.tolerance[0] += abs(multiplier) * _tolerance(lag, i, size)
            if not is_linear:
                lag.row_errors[i] = ULP * size
                doubt += abs(multiplier) * lag.row_errors[i]
    if weight != 0.0:
        _add_gradient(lag, 0, weight, slope)
        doubt += lag.gradient_error
    for j in range(len(slope)):
        if math.isfinite(lag.slope_error[j]):
            slope[j] += lag.slope_error[j]
    return rows + (lag.values[0] if weight != 0.0 else 0.0), doubt


@kernel
def descent(slope: Floats, noise: Floats, point: Floats, lower: Floats, upper: Floats) -> float:
    """The least of slope·(y − point) over a box, less the rounding errors.

    A slope towards a finite bound counts in full. One towards an infinite bound is set to 0 if it
    is within the last bits of `noise`.
    """
    total = size = 0.0
    for j in range(len(point)):
        if slope[j] != 0.0 and not lower[j] == upper[j] == point[j]:
            move = (lower[j] if slope[j] > 0.0 else upper[j]) - point[j]
            if math.isinf(move) and abs(slope[j]) <= LAST_BITS * noise[j]:
                slope[j] = 0.0
            elif move != 0.0 or not math.isfinite(slope[j]):
                total += slope[j] * move
                size += 2 * abs(slope[j] * move) + abs(total)
    return total - ULP * size


@kernel
def _touch(
    lag: _Lagrangian, x: Floats, multipliers: Floats, weight: float, slope: Floats
) -> tuple[float, float]:
    """Evaluate at the point of the domain that is nearest to x."""
    for j in range(len(x)):
        lag.point[j] = min(max(x[j], lag.domain_lower[j]), lag.domain_upper[j])
    return _evaluate(lag, multipliers, weight, slope)


@kernel
def _plane(
    lag: _Lagrangian,
    x: Floats,
    multipliers: Floats,
    weight: float,
    lower: Floats,
    upper: Floats,
    slope: Floats,
) -> tuple[float, float, float, float]:
    """Fill in the slope. Return the minimum over the box, f(x), L(x, λ) and its hidden errors."""
    lagrangian, error = _touch(lag, x, multipliers, weight, slope)
    least = lagrangian - error + descent(slope, lag.terms, lag.point, lower, upper)
    hidden = 0.0
    for i in range(len(lag.hidden_errors)):
        hidden += abs(lag.multipliers[i]) * lag.hidden_errors[i]
    return least, lag.values[0], lagrangian, hidden


def _row_widths(program: Program, x: Floats) -> Floats:
    low, high, _ = enclose(program, x, x)
    return (high - low)[program.outputs[1:]]


def _hidden_errors(model: Model) -> Floats:
    """The nonlinear rows' rounding errors near 0, where all of them are due to constants."""
    program = model.evaluator.value_program
    if program.callback or not model.nonlinear_rows:
        return np.zeros(0)
    centre, inward = np.clip(0.0, model.lower, model.upper), np.where(model.upper > 0.0, 1, -1)
    x = centre + inward * np.minimum(model.upper - model.lower, 1.0) * math.pi / 1000
    return np.nan_to_num(_row_widths(program, x), posinf=0.0)


class Certifier:
    """Builds tangent planes from the functions that are known to be convex or concave."""

    def __init__(
        self, model: Model, convex_side: Mask, concave_side: Mask, held: Mask | None = None
    ) -> None:
        #: The variables that must be fixed for the functions to be convex in the others.
        self.held = held
        self.model, self.bounds_objective = model, bool(convex_side[0])
        evaluator, k = model.evaluator, model.nonlinear_rows
        #: The places of the derivatives. Function 0 is the objective, and function i + 1 is row i.
        self.functions = np.concatenate(
            [evaluator.jacobian_pattern.rows, model.linear_pattern.rows + k + 1]
        )
        self.columns = np.concatenate(
            [evaluator.jacobian_pattern.columns, model.linear_pattern.columns]
        )
        row_lower, row_upper = model.row_lower.copy(), model.row_upper.copy()
        row_lower[:k][~concave_side[1:]] = -np.inf
        row_upper[:k][~convex_side[1:]] = np.inf
        # A convex quadratic is convex beyond the bounds too, where a cut-off solve may stop.
        confined = (model.lower == model.upper) | (
            evaluator.nonlinear & (evaluator.degree.max() > 2)
        )
        errors = absorbed_slopes(evaluator.value_program)
        self._lagrangian = _Lagrangian(
            value_program=evaluator.value_program,
            jacobian_program=evaluator.jacobian_program,
            start=np.searchsorted(self.functions, np.arange(model.rows + 2)),
            column=self.columns,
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
            slope_error=np.zeros(model.size),
            multipliers=np.zeros(model.rows),
            excess=np.zeros(model.rows),
            tolerance=np.zeros(1),
            spans=np.where(model.integer, np.minimum(model.upper - model.lower, BIG_M), 0.0),
            row_errors=np.zeros(k),
            hidden_errors=_hidden_errors(model),
            gradient_error=float(errors[errors > 0] @ (model.upper - model.lower)[errors > 0]),
        )

    def plane(
        self, x: Floats, multipliers: Floats, lower: Floats, upper: Floats, is_farkas: bool
    ) -> Plane:
        slope, weight = np.empty(len(x)), 0.0 if is_farkas else 1.0
        least, objective, lagrangian, hidden = _plane(
            self._lagrangian, x, multipliers, weight, lower, upper, slope
        )
        self.model.evaluator.raise_pending()
        if not (is_farkas or self.bounds_objective) or self._has_lost_digits():
            least = -math.inf
        may_matter = least > 0.0 if is_farkas else hidden > HIDDEN_ERROR * abs(least)
        if may_matter and len(self._lagrangian.hidden_errors):
            least -= max(self._misestimate(), 0.0)
        tolerance = float(self._lagrangian.tolerance[0]) if is_farkas else 0.0
        return Plane(least, slope, is_farkas, objective, lagrangian, tolerance)

    def quick_planes(self, slope: Floats) -> QuickPlanes:
        """`plane` for a convex objective on a tape. It fills in `slope`.

        Where a row's hidden rounding may matter, it proves nothing.
        """
        assert self.bounds_objective and self.model.evaluator.outline is None
        lag, fill_in = self._lagrangian, unchecked(_plane)

        def plane(x: Floats, y: Any, lower: Floats, upper: Floats) -> tuple[float, float, float]:
            least, objective, lagrangian, hidden = fill_in(lag, x, y, 1.0, lower, upper, slope)
            return -math.inf if hidden > HIDDEN_ERROR * abs(least) else least, objective, lagrangian

        return plane

    def _has_lost_digits(self) -> bool:
        outline = self.model.evaluator.outline
        return outline is not None and outline.is_ill_conditioned(self._lagrangian.point)

    def _misestimate(self) -> float:
        """What intervals add to the rows' estimated errors.

        It may be negative: M·(1 − y) has none at y = 1. But M·(1 − (y + 1)) has that of M near 0.
        """
        lag, program = self._lagrangian, self.model.evaluator.value_program
        weights = np.abs(lag.multipliers[: len(lag.row_errors)])
        if program.callback or not weights.any():
            return 0.0
        used = weights > 0.0
        widths = _row_widths(program, lag.point)[used]
        added = np.where(np.isfinite(widths), widths - lag.row_errors[used], 0.0)
        return float(weights[used] @ (added + LAST_BITS * np.abs(added)))

    def tangent(self, x: Floats, multipliers: Floats, is_farkas: bool) -> Tangent:
        lag, slope = self._lagrangian, np.empty(len(x))
        value, error = _touch(lag, x, multipliers, 0.0 if is_farkas else 1.0, slope)
        self.model.evaluator.raise_pending()
        error += math.inf if self._has_lost_digits() else self._misestimate()
        parts = lag.terms, lag.multipliers, lag.excess, lag.derivative
        return Tangent(lag.point.copy(), value - error, slope, *(part.copy() for part in parts))
