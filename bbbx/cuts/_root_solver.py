"""The root relaxation as a guide to what is worth changing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.compiled._deadline import is_past
from bbbx.lp._program import LinearSolver, drop_slack_rows, empty_program, rows_of
from bbbx.lp._relaxation import LPRelaxation, Rounds
from bbbx.lp._rows import Rows
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Backend, Outcome, Request
from bbbx.result._values import Stats

#: The backend's iterations times the size of the model, over the solves of one step.
_WORK = 100_000_000
#: A change is kept if it closes this share of the gap.
_SHARE_OF_GAP = 0.15
#: A bound this near zero says nothing about the objective's scale.
_ZERO = 1e-7


@dataclass(frozen=True)
class Root:
    """A solution of the root, with what was solved, and how to go on from there."""

    x: Floats
    value: float
    model: Model
    solve: Callable[[Request], Answer]
    warm: object


@dataclass
class RootSolver:
    """Solves relaxations within a budget. Its answers guide the cuts, and prove nothing."""

    backend: Backend
    convex: bool
    deadline: float
    work: int = 0
    budget: float = _WORK

    @property
    def is_spent(self) -> bool:
        return self.work > self.budget or is_past(self.deadline)

    def renew(self, share: float) -> None:
        """Give the next step this share of the first budget, whatever has been spent."""
        self.budget = self.work + share * _WORK

    def count(self, model: Model, iterations: int) -> None:
        self.work += (model.size + model.rows + len(model.jacobian_pattern.rows)) * iterations

    def solve(self, model: Model, start: Floats) -> Root | None:
        lower, upper = model.lower.copy(), model.upper.copy()
        request = Request(
            lower, upper, np.clip(start, lower, upper), deadline=self.deadline, convex=self.convex
        )
        solve = self.backend.prepare(model)
        answer = solve(request)
        self.count(model, answer.iterations + 50)
        if (x := solution_of(answer, lower, upper)) is None:
            return None
        value = model.objective(x)
        return Root(x, value, model, solve, answer.warm) if math.isfinite(value + x.sum()) else None


class BackendRelaxation(LPRelaxation):
    """P(S) at the root, with the program's rows for its cuts. The backend solves it."""

    def __init__(self, solver: RootSolver, root: Root) -> None:
        size = root.model.size
        super().__init__(empty_program(size, 0, 0, size), round_work=0)
        #: The last solution.
        self.root = root
        self._backend, self._model, self._rows = solver, root.model, Rows.linear(root.model)
        self._is_solved = True

    def cut(self, rounds: Rounds) -> None:
        """Go on with the rounds, until they end, a solve fails, or the budget is spent."""

        def within_budget() -> Rounds:
            for _ in rounds:
                self._is_solved = False
                yield not self._backend.is_spent

        self.solve_and_cut(within_budget(), math.inf, self.pause, math.inf, Stats(), lambda: None)

    def _new_solver(self) -> LinearSolver:
        return self._solve

    def _solve(self, cutoff: float, pivots: int) -> tuple[Outcome, int, int]:
        program, cuts = self.program, rows_of(self.program)
        if not self._is_solved:
            model = self._rows.followed_by(cuts).into(self._model)
            if not (root := self._backend.solve(model, self.root.x)):
                return Outcome.FAILED, 0, 0
            self.root, self._is_solved = root, True
        program.x[:], self.value = self.root.x, self.root.value
        program.row_basic[: cuts.size] = ~self.binding_cuts()[1]
        drop_slack_rows(program, 0, 0)
        return Outcome.SOLVED, 0, 0

    def _prove(self, is_ray: bool, most: float) -> float:
        return -math.inf


def solution_of(answer: Answer, lower: Floats, upper: Floats) -> Floats | None:
    if answer.outcome is not Outcome.SOLVED or answer.x is None or len(answer.x) != len(lower):
        return None
    return np.clip(np.array(answer.x, dtype=np.float64), lower, upper)


def worthwhile_rise(
    bound: float, cutoff: float, guess: float = math.inf, row_cost: float = 1.0
) -> float:
    """The least rise of the root's bound that pays for slower nodes. For P(S), `row_cost` is 1.

    An early incumbent may be very poor, or missing, so the bound's own size limits the gap, and so
    does a guess at the optimum.
    """
    gap = min(cutoff, guess) - bound
    if abs(bound) > _ZERO:
        gap = min(gap, abs(bound) * (2.0 if cutoff < math.inf else 0.1))
    return max(_SHARE_OF_GAP * row_cost * gap, 0.0)


def widest_gap(rise: float) -> float:
    """The gap below which this rise is worthwhile."""
    return rise / _SHARE_OF_GAP if _SHARE_OF_GAP else math.inf
