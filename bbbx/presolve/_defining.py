"""Equalities that only define a variable which the objective pushes one way.

Relax f(x) − t = 0 to f(x) − t ≤ 0. If lowering t always lowers the objective and breaks nothing,
then a point with slack is not optimal, and the relaxed problem has the same optima.
"""

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.convexity._prover import bit_of
from bbbx.interval._forward import enclose
from bbbx.model._model import Model

#: The longest chain of equalities between a defined variable and the objective.
_LONGEST_CHAIN = 12
#: The rows that may be looked at on behalf of one equality.
_MOST_STEPS = 200

Range = tuple[float, float]


def relaxable_sides(model: Model) -> Ints:
    """For each function that is an equality, the sides to which it can be relaxed."""
    rows = slice(model.nonlinear_rows)
    equalities = np.flatnonzero(model.row_lower[rows] == model.row_upper[rows])
    sides = np.zeros(model.nonlinear_rows + 1, np.int64)
    if len(equalities) and (~model.integer & ~model.evaluator.nonlinear).any():
        moves = _Moves(model)
        for row in equalities.tolist():
            for sign in (1, -1):
                sides[row + 1] |= bit_of(sign) * moves.closes_slack(row, sign)
    return sides


class _Moves:
    """Moves of the continuous variables that every function is linear in."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.movable = ~model.integer & ~model.evaluator.nonlinear
        point = np.clip(1.0, model.lower, model.upper)
        self.cost = model.gradient(point)
        self.by_row: list[dict[int, float]] = [{} for _ in range(model.rows)]
        self.by_column: list[dict[int, float]] = [{} for _ in range(model.size)]
        entries = (part.tolist() for part in (*model.jacobian_pattern, model.jacobian(point)))
        for row, j, a in zip(*entries, strict=True):
            if a and (self.movable[j] or row >= model.nonlinear_rows):
                self.by_row[row][j] = self.by_column[j][row] = a
        self.rest = self._ranges_without_movable()
        self.steps = 0

    def _ranges_without_movable(self) -> list[Range]:
        model, program = self.model, self.model.evaluator.value_program
        if program.callback:
            return [(-np.inf, np.inf)] * model.nonlinear_rows
        box = (np.where(self.movable, 0.0, bound) for bound in (model.lower, model.upper))
        low, high, _ = enclose(program, *box)
        return [(low[register], high[register]) for register in program.outputs[1:]]

    def closes_slack(self, row: int, sign: int) -> bool:
        """Whether raising sign·row, up to its bound, always gains."""
        self.steps = 0
        return bool(self._push(row, sign, {row}, {}))

    def _push(self, row: int, sign: float, used: set[int], moved: dict[int, Range]) -> bool | None:
        """Move a variable so that sign·row rises. Return whether that gains; None if none can."""
        harmless = None
        for j, a in self.by_row[row].items():
            if self.movable[j] and j not in moved and self.steps < _MOST_STEPS:
                trial = set(used), dict(moved)
                gains = self._move(j, np.sign(sign * a), row, *trial)
                if gains or (gains is not None and harmless is None):
                    harmless = gains, trial
                if gains:
                    break
        if harmless is None:
            return None
        used.update(harmless[1][0])
        moved.update(harmless[1][1])
        return harmless[0]

    def _move(
        self, j: int, direction: float, row: int, used: set[int], moved: dict[int, Range]
    ) -> bool | None:
        """Move variable j until `row` holds, and others so that their equalities still do."""
        model = self.model
        self.steps += 1
        if not direction * self.cost[j] <= 0.0 or len(moved) > _LONGEST_CHAIN:
            return None
        low, high = moved[j] = self._defined_range(j, row, moved)
        if not (high <= model.upper[j] if direction > 0 else low >= model.lower[j]):
            return None
        gains = bool(self.cost[j])
        for other, a in self.by_column[j].items():
            limit = model.row_upper[other] if direction * a > 0 else model.row_lower[other]
            if other == row or (np.isinf(limit) and np.isfinite(a)):
                continue
            if other in used or model.row_lower[other] != model.row_upper[other]:
                return None
            used.add(other)
            further = self._push(other, -direction * a, used, moved)
            if further is None:
                return None
            gains |= further
        return gains

    def _defined_range(self, j: int, row: int, moved: dict[int, Range]) -> Range:
        """Where variable j is when `row` holds."""
        model, nonlinear = self.model, row < self.model.nonlinear_rows
        if nonlinear and moved:  # further down a chain, the row may itself have slack
            return -np.inf, np.inf
        low, high = self.rest[row] if nonlinear else (0.0, 0.0)
        for k, a in self.by_row[row].items():
            if k != j:
                ends = [a * float(end) for end in moved.get(k, (model.lower[k], model.upper[k]))]
                low, high = float(low) + min(ends), float(high) + max(ends)
        target, a = float(model.row_lower[row]), self.by_row[row][j]
        ends = [(target - float(high)) / a, (target - float(low)) / a]
        return min(ends), max(ends)
