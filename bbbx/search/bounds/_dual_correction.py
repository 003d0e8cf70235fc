"""Correct the duals to level a plane towards distant bounds, where a slope would void its bound.

A solve leaves each free variable a small slope. Two kinds of correction cancel it, and both keep
the plane below L: a change of the multipliers, and mixing in the planes at points nearby. They are
found as one Newton step. A mixture pays for the step by curvature, so its bound is of second order.

The plane at x keeps half of the weight, which lets a nonlinear row's multiplier fall by half.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import ULP
from bbbx.search.bounds._certificate import Certifier, Plane, descent
from bbbx.search.bounds._elimination import basic_solution

# These guide the choice of a correction. Whichever is chosen, its bound holds.
_ROUNDS = 5
_NEGLIGIBLE_FALL = 1e-10  # a fall of the plane, as a share of L
_FIRM = 1e-6  # a slope, as a share of its terms, whose sign no correction will change
_MODERATE = 4.0  # the multipliers' change, as a multiple of the terms that a slope had
_MOST_DIRECTIONS = 500  # in which a function that is not quadratic is evaluated
_REACH = 16.0  # of those points, in Newton steps for each direction
_REACH_IN_SPACINGS = 1e3  # and in spacings of the floating-point numbers at x


class _Tilts(NamedTuple):
    """Ways to tilt the plane: each unit of move k adds `change` to the slope of `variable`."""

    variable: Ints
    move: Ints
    change: Floats
    unit: Floats  # for each move, an amount that is cheap to make


class _Correction(NamedTuple):
    slope: Floats
    terms: Floats  # the sum of the sizes of each slope's terms
    cost: float  # by which the plane is lower at x
    multipliers: Floats  # their change


def correct_duals(
    certifier: Certifier, plane: Plane, x: Floats, multipliers: Floats, lower: Floats, upper: Floats
) -> Plane:
    """The better of a plane and its correction. L must be convex on the box."""
    if not (math.isfinite(plane.lagrangian) and (plane.is_farkas or certifier.bounds_objective)):
        return plane
    best, level = plane, np.zeros(len(x), bool)
    negligible = _NEGLIGIBLE_FALL * abs(plane.lagrangian)
    newton = _Newton(certifier, x, multipliers, plane.is_farkas, lower < upper, negligible)
    slope = newton.tangent.slope
    for round_number in range(_ROUNDS):
        tangent = newton.tangent
        falls = slope * (tangent.point - np.where(slope > 0.0, lower, upper)) > negligible
        loose = np.isinf(upper - lower) & (np.abs(slope) <= _FIRM * tangent.terms)
        wanted = level | ((falls | loose) & (lower < upper))
        if round_number and (wanted == level).all() and slope is not tangent.slope:
            break
        level = wanted
        if (correction := newton.correction(level)) is None:
            break
        if (spent := newton.spent_rows(correction)).any():
            newton = newton.without(spent)
            slope = newton.tangent.slope
            continue
        slope = correction.slope
        fall = descent(slope, correction.terms, tangent.point, lower, upper)
        least = tangent.height - correction.cost + fall
        if least > best.dual_bound or math.isnan(best.dual_bound):
            best = replace(plane, dual_bound=least, reduced_cost=slope)
    return best


class _Newton:
    """The corrections at one point and one set of multipliers."""

    def __init__(
        self,
        certifier: Certifier,
        x: Floats,
        multipliers: Floats,
        is_farkas: bool,
        free: Mask,
        negligible: float,
    ) -> None:
        self._certifier, self._model = certifier, certifier.model
        self._is_farkas, self._free, self._negligible = is_farkas, free, negligible
        self.tangent = tangent = certifier.tangent(x, multipliers, is_farkas)
        model = self._model
        self._weights = np.append(not is_farkas, tangent.multipliers[: model.nonlinear_rows])
        self._degree = model.evaluator.degree[self._weights != 0.0].max(initial=1)
        #: The sizes of each slope's terms.
        self.noise = tangent.terms
        self._equality = model.row_lower == model.row_upper
        self._equality[: model.nonlinear_rows] = False
        self._excess = tangent.excess
        if (idle := self._equality & (tangent.multipliers == 0.0)).any():
            self._excess = self._excess + certifier.tangent(x, 1.0 * idle, is_farkas=True).excess
        self._rows, self._steps = self._row_moves(), self._step_moves()

    def without(self, rows: Mask) -> "_Newton":
        x, multipliers = self.tangent.point, np.where(rows, 0.0, self.tangent.multipliers)
        given = self._is_farkas, self._free, self._negligible
        return _Newton(self._certifier, x, multipliers, *given)

    def _row_moves(self) -> _Tilts:
        """A multiplier moves by a share of itself, and a linear equality's also away from 0."""
        certifier, tangent = self._certifier, self.tangent
        unit = np.abs(tangent.multipliers)
        unit = np.where(self._equality, np.maximum(unit, ULP * unit.max(initial=0.0)), unit)
        used = np.append(False, unit > 0.0)[certifier.functions]
        rows, change = certifier.functions[used] - 1, tangent.derivative[used]
        return _Tilts(certifier.columns[used], rows, change, unit)

    def _step_moves(self) -> _Tilts:
        """A step of variable k tilts the plane by column k of the Hessian."""
        model = self._model
        if self._degree == 1 or not self._free[model.evaluator.nonlinear].any():
            none = np.empty(0, np.int64)
            return _Tilts(none, none, np.empty(0), np.zeros(model.size))
        rows, columns = model.hessian_pattern
        values = model.evaluator.hessian(self.tangent.point, self._weights)
        on = rows == columns
        diagonal = np.bincount(rows[on], values[on], model.size)
        curved = self._free & (diagonal > 0.0) & (diagonal < math.inf)
        unit = np.where(curved, np.sqrt(max(self._negligible, 1e-100) / diagonal), 0.0)
        # A regression on dependent columns is flat in some direction, where the slope Σ r_i·a_ij
        # is a rounding error. By Cauchy and Schwarz, its terms add up to about √(H_jj·L) at most.
        self.noise = self.noise + np.sqrt(
            np.where(curved, diagonal, 0.0) * abs(self.tangent.height)
        )
        variable, move = np.append(rows, columns[~on]), np.append(columns, rows[~on])
        used = curved[move]
        return _Tilts(variable[used], move[used], np.append(values, values[~on])[used], unit)

    def _solve(
        self, slope: Floats, level: Mask, points: _Tilts
    ) -> tuple[Floats, Ints, _Correction]:
        """Cancel slopes. Return the amounts of `points`, each slope's pivot, and the correction."""
        rows, first = self._rows, len(points.unit)
        variable = np.append(points.variable, rows.variable)
        move, change = (
            np.append(points.move, rows.move + first),
            np.append(points.change, rows.change),
        )
        unit, used = np.append(points.unit, rows.unit), level[variable]
        equations, values = (np.cumsum(level) - 1)[variable[used]], (change * unit[move])[used]
        amounts, pivots = basic_solution(equations, move[used], values, slope[level], len(unit))
        amounts *= unit
        terms = np.where(amounts[move] != 0.0, change * amounts[move], 0.0)
        slope = slope + np.bincount(variable, terms, len(slope))
        # A solved equation holds but for the last bits of its terms. Multipliers far beyond the
        # given ones, as nearly dependent rows ask for, would hide a real slope in those.
        of_points, of_rows = (
            np.bincount(variable, np.abs(terms) * part, len(slope))
            for part in (move < first, move >= first)
        )
        noise, solved = self.noise + of_points, np.flatnonzero(level)[pivots >= 0]
        slope[solved[(of_rows <= _MODERATE * noise)[solved]]] = 0.0
        multipliers = amounts[first:]
        cost = float(np.abs(multipliers) @ np.abs(self._excess))
        return amounts[:first], pivots, _Correction(slope, noise + of_rows, cost, multipliers)

    def correction(self, level: Mask) -> _Correction | None:
        """Make these variables' slopes 0, as far as that can be done."""
        steps = self._steps
        step, pivots, correction = self._solve(self.tangent.slope, level, steps)
        if not step.any():
            return correction
        terms = np.where(step[steps.variable] != 0.0, steps.change, 0.0) * step[steps.move]
        terms *= step[steps.variable]
        # For a quadratic, the plane at x + 2·step is known, and lies 2·stepᵀ·H·step lower at x.
        # That sum cancels where H is nearly singular, and then H's last bits decide the step. The
        # sizes of its terms do not cancel, and are large enough to pay for that doubt.
        bend, size = abs(float(terms.sum())), float(np.abs(terms).sum())
        by_formula = correction._replace(cost=correction.cost + size) if self._degree == 2 else None
        moved, independent = pivots[(pivots >= 0) & (pivots < len(step))], level.copy()
        independent[level] = pivots >= 0
        is_cheap = by_formula and size <= self._negligible
        if is_cheap or len(moved) > _MOST_DIRECTIONS or not math.isfinite(size):
            return by_formula
        found = filter(None, (by_formula, self._mixture(independent, moved, math.sqrt(bend))))
        return min(found, key=lambda one: one.cost, default=None)

    def _mixture(self, level: Mask, moved: Ints, length: float) -> _Correction | None:
        """Mix the planes at pairs of points around x. The Hessian only says where to put them.

        Each plane starts with the weight `share`, and each pair can shift weight between its two.
        """
        tangent, count = self.tangent, len(moved)
        if (directions := self._directions(moved, length)) is None:
            return None
        moves = np.zeros((count, len(level)))
        moves[:, moved] = directions
        others = [
            self._certifier.tangent(point, tangent.multipliers, self._is_farkas)
            for point in tangent.point + np.vstack([moves, -moves])
        ]
        tilts = np.array([other.slope for other in others]) - tangent.slope
        offsets = np.array([other.point for other in others]) - tangent.point
        share, spread = 0.25 / count, tilts[:count] - tilts[count:]
        pair, variable = np.nonzero(spread)
        pairs = _Tilts(variable, pair, spread[pair, variable], np.full(count, share))
        shift, _, correction = self._solve(tangent.slope + share * tilts.sum(axis=0), level, pairs)
        weights = share + np.append(shift, -shift)
        # A weight near 0 could be negative but for rounding.
        if not (
            (weights >= share / 4).all() and all(math.isfinite(other.height) for other in others)
        ):
            return None
        # By convexity, the plane at x + p is at most (∇L(x + p) − ∇L(x))·p lower at x.
        drops = np.abs(np.where(offsets != 0.0, tilts * offsets, 0.0).sum(axis=1))
        return correction._replace(cost=correction.cost + float(weights @ drops))

    def _directions(self, moved: Ints, length: float) -> Floats | None:
        """Conjugate directions in these variables, long enough to enclose a step of this length."""
        steps, count = self._steps, len(moved)
        place = np.full(self._model.size, -1)
        place[moved] = np.arange(count)
        rows, columns = place[steps.variable], place[steps.move]
        inside, hessian = (rows >= 0) & (columns >= 0), np.zeros((count, count))
        hessian[rows[inside], columns[inside]] = steps.change[inside]
        stiffness = np.sqrt(hessian.diagonal())
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(hessian / stiffness / stiffness[:, None]))
        except np.linalg.LinAlgError:
            return None
        sizes = (
            stiffness * np.abs(self.tangent.point[moved]) + self.tangent.terms[moved] / stiffness
        )
        return (
            count * (_REACH * length + _REACH_IN_SPACINGS * ULP * sizes.max()) * inverse / stiffness
        )

    def spent_rows(self, correction: _Correction) -> Mask:
        """The rows whose multipliers have fallen too far, and are better left out."""
        multipliers = self.tangent.multipliers
        fall = -correction.multipliers * np.sign(multipliers)
        most = np.where(np.arange(len(fall)) < self._model.nonlinear_rows, 0.5, 1.0 - _FIRM)
        return (fall > most * np.abs(multipliers)) & ~self._equality
