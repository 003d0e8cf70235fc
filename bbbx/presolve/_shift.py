"""The Boolean α-shift of §I.9: add ½·α_j·(x_j − l_j)·(x_j − u_j), which is 0 at both values.

With a negative α, or with squared equalities, this is quadratic convex reformulation (QCR).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import LARGEST_EXACT_HALVES, LARGEST_SHIFT, SHIFT_MARGIN
from bbbx.convexity._hessians import Piece, enclose_piece, has_hessian_tape
from bbbx.convexity._matrices import Symmetric, is_semidefinite, summed
from bbbx.convexity._prover import Obstacle, Prover, Side
from bbbx.model._model import Model
from bbbx.presolve._diagonal import least_diagonal
from bbbx.presolve._spliced_evaluator import Addend, ShiftedEvaluator

#: The weight of a squared equality, in units of the Hessian's norm.
_PENALTY = 30.0
#: Squared equalities may fill in this many entries of the Hessian.
_MOST_FILL = 40_000
#: With fewer Booleans, a convex problem's tree is too small for a negative α to pay.
_MANY_BOOLEANS = 16


class Shift(NamedTuple):
    """What to add to sign·function to make it convex."""

    alpha: Floats  # for each variable
    penalties: list[Addend]


class Shifter:
    """Finds proved shifts for the sides of one model's functions."""

    def __init__(self, prover: Prover, uniform: bool, qcr: bool) -> None:
        self._prover, self._uniform = prover, uniform
        self._qcr = qcr and not uniform
        self._model = model = prover.model
        two_values = model.integer & (model.upper - model.lower == 1.0)
        self.boolean: Mask = two_values & (np.abs(model.upper) < LARGEST_EXACT_HALVES)

    def clear(self, obstacles: dict[Side, list[Obstacle]]) -> dict[Side, Shift] | None:
        """Shifts that remove all the obstacles, or None if one of them stays."""
        every = [obstacle for found in obstacles.values() for obstacle in found]
        if not all(one.terms and self.boolean[one.variables].any() for one in every):
            return None
        shifts = {}
        for side, found in obstacles.items():
            shift = self.find(side, found, penalise=len(obstacles) == 1)
            if shift is None:
                return None
            shifts[side] = shift
        return shifts

    def flatten(self, side: Side) -> dict[Side, Shift]:
        """Take out the curvature that a convex quadratic in many Booleans can spare."""
        evaluator = self._model.evaluator
        if not self._qcr or not self._prover.has_tape or evaluator.degree[side[0]] != 2:
            return {}
        rows, columns = evaluator.jacobian_pattern
        if (self.boolean & evaluator.nonlinear)[columns[rows == side[0]]].sum() < _MANY_BOOLEANS:
            return {}
        shift = self.find(side, [], penalise=True)
        return {side: shift} if shift is not None and shift.alpha.sum() < 0.0 else {}

    def find(self, side: Side, obstacles: list[Obstacle], penalise: bool) -> Shift | None:
        """Shift a side. With `penalise`, it need only be convex along the linear equalities."""
        if not has_hessian_tape(self._model):  # there is no code to add the shift to
            return None
        for matrix, allowance in self._lower_hessians(side, obstacles):
            if not np.isfinite(matrix.values).all():
                continue
            penalties = self._penalties(matrix) if penalise and self._qcr else []
            alpha = self._certified(matrix, penalties, allowance)
            if alpha is not None:
                return Shift(alpha, penalties)
        return None

    def _lower_hessians(
        self, side: Side, obstacles: list[Obstacle]
    ) -> Iterator[tuple[Symmetric, float]]:
        """Matrices M, the tightest first, for which sign·function − ½·xᵀMx is convex."""
        prover, (function, sign) = self._prover, side
        failing = {node: c for obstacle in obstacles for node, c in obstacle.terms.items()}
        for terms in [prover.terms(function), failing] if self._qcr else [failing]:
            if found := prover.quadratic(terms, sign):
                yield found
        if not obstacles or all(obstacle.settled for obstacle in obstacles):
            return
        if all(obstacle.smooth for obstacle in obstacles):
            variables = np.sort(np.concatenate([obstacle.variables for obstacle in obstacles]))
            bounds = enclose_piece(self._model, Piece(function, sign, variables))
            # α can pay for any doubt about an entry in a Boolean's row, so spare the other rows.
            for weight in (1.0,) if self.boolean[variables].all() else (1.0, 10.0, 1e3):
                yield bounds.least(np.where(self.boolean[variables], weight, 1.0)), 0.0

    def _penalties(self, matrix: Symmetric) -> list[Addend]:
        """Squares of the equalities among the matrix's Booleans that have whole coefficients.

        They are exactly zero at each integer point that is feasible.
        """
        model, first = self._model, self._model.nonlinear_rows
        (rows, columns), values = model.linear_pattern, model.linear_values
        usable = self.boolean[columns] & np.isin(columns, matrix.names) & (values % 1.0 == 0.0)
        target, count = model.row_lower[first:], model.rows - first
        chosen = (target == model.row_upper[first:]) & (np.bincount(rows, ~usable, count) == 0)
        norm = np.bincount(matrix.rows, np.abs(matrix.values)).max()
        penalties, fill = [], 0
        for row in np.flatnonzero(chosen).tolist():
            at = slice(*np.searchsorted(rows, [row, row + 1]))
            fill += len(values[at]) ** 2
            size = np.abs(values[at]) @ (np.abs(model.upper[columns[at]]) + 1.0)
            if (
                0.0 < size < LARGEST_EXACT_HALVES
                and target[row] % 1.0 == 0.0
                and fill <= _MOST_FILL
            ):
                slopes = dict(zip(columns[at].tolist(), values[at].tolist(), strict=True))
                weight = float(_PENALTY * norm / (values[at] @ values[at]))
                penalties.append(Addend(weight, slopes, target[row], target[row]))
        return penalties

    def _certified(
        self, matrix: Symmetric, penalties: list[Addend], allowance: float
    ) -> Floats | None:
        free, size = self.boolean[matrix.names], np.abs(matrix.values).max()
        if not free.any():
            return None
        parts = [matrix[1:]]
        for weight, slopes, _, _ in penalties:
            places, a = np.searchsorted(matrix.names, list(slopes)), list(slopes.values())
            square = weight * np.outer(a, a).ravel()
            parts.append((np.repeat(places, len(a)), np.tile(places, len(a)), square))
        matrix = Symmetric(matrix.names, *map(np.concatenate, zip(*parts, strict=True)))
        try:
            alpha = least_diagonal(matrix, free, self._uniform, self._prover.deadline)
        except np.linalg.LinAlgError:
            return None
        alpha = alpha + free * SHIFT_MARGIN * max(size, np.abs(alpha).max())
        if not self._qcr:
            alpha = np.maximum(alpha, 0.0)
        if alpha.max() > LARGEST_SHIFT * size or not is_semidefinite(
            matrix.plus_diagonal(alpha), allowance
        ):
            return None
        return summed(matrix.names, alpha, self._model.size)


def shifted(model: Model, shifts: dict[Side, Shift]) -> Model:
    """The model with its shifts. A shifted row with two bounds becomes two rows."""
    count = model.nonlinear_rows
    # For each new function: its source, the sign of its shift, and its bounds.
    functions = [(0, 1, -np.inf, np.inf)]
    for i, lower, upper in zip(range(1, count + 1), model.row_lower, model.row_upper, strict=False):
        if (i, 1) not in shifts and (i, -1) not in shifts:
            functions.append((i, 1, lower, upper))
            continue
        functions += [(i, 1, -np.inf, upper)] if upper < np.inf else []
        functions += [(i, -1, lower, np.inf)] if lower > -np.inf else []
    addends = [_addends(model, shifts.get((i, sign)), sign) for i, sign, _, _ in functions]
    sources, _, row_lower, row_upper = zip(*functions, strict=True)
    return replace(
        model,
        evaluator=ShiftedEvaluator(model.evaluator, list(sources), addends),
        row_lower=np.concatenate([row_lower[1:], model.row_lower[count:]]),
        row_upper=np.concatenate([row_upper[1:], model.row_upper[count:]]),
        origin=np.concatenate([model.origin[np.array(sources)[1:] - 1], model.origin[count:]]),
    )


def _addends(model: Model, shift: Shift | None, sign: int) -> list[Addend]:
    if shift is None:
        return []
    terms = [
        Addend(shift.alpha[j], {j: 1.0}, model.lower[j], model.upper[j])
        for j in np.flatnonzero(shift.alpha).tolist()
    ]
    return [term._replace(weight=sign * term.weight) for term in terms + shift.penalties]
