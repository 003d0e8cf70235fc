"""Iterated local search (Lourenço, Martin and Stützle): descend, kick the best point, and repeat.

With continuous variables, a descent alternates between the tabu search and a continuous solve.
"""

import math
from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.model._model import Model
from bbbx.operators._catalogue import IS_JUMP
from bbbx.plugins._protocols import Outcome
from bbbx.presolve._presolved import PresolvedModel
from bbbx.search.bounds._rows_at import RowsAt
from bbbx.search.local._slots import Slots
from bbbx.search.local._tabu import Tabu
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_IDLE, _IDLE_BETWEEN_SOLVES = 10, 2  # iterations with no better point, after which a descent ends
_LONGEST, _ALTERNATIONS = 30, 20  # iterations between two solves, and solves in a descent
_KICK = 0.4  # the largest share of the slots, or of the continuous variables, that a kick changes
_KICKS = 30  # fruitless ones, after which the search starts afresh from a random point
_GAIN = 1e-7  # the share by which a value must fall to count as better
_COVERED = 10  # times as many tries as there are points
_DEAR = 10_000  # the work of one point, from which a node costs more than a descent
_TURNS, _TURNS_PER_SLOT = 20, 3  # fruitless ones, after which the search has settled
_SETTLING, _SETTLING_OFF_TAPE = 400_000_000, 3_000_000_000  # the most work for that


def beats_nodes(model: Model) -> bool:
    """Whether nodes are dear, or their derivatives miss what a jump does."""
    program = model.evaluator.value_program
    is_blind = np.count_nonzero(IS_JUMP[program.code[:, 0]]) >= model.size
    return bool(program.callback or model.evaluator.value_work > _DEAR or is_blind)


class IteratedSearch:
    def __init__(
        self, state: SearchState, solvers: ModelSolvers, observe: Callable[[], None]
    ) -> None:
        self._state, self._observe, model = state, observe, solvers.original
        box = solvers.postsolve.backward_box(solvers.presolved.lower, solvers.presolved.upper)
        self._lower, self._upper = (end.clip(model.lower, model.upper) for end in box)
        affine = model.evaluator.degree == 1
        as_given = PresolvedModel(model, model, self._lower, self._upper, affine, affine)
        self._solvers = solvers.for_model(as_given, state)
        self._random = np.random.default_rng(0)
        self.slots = Slots(model, self._lower, self._upper)
        self._tabu = Tabu(model, self.slots, self._random, self._spend)
        self._reals = np.flatnonzero(~model.integer & (self._lower < self._upper))
        #: The point that is kicked, its value, and the kicks since it was found.
        self._centre = solvers.postsolve.backward(solvers.spec.start).clip(self._lower, self._upper)
        self._value, self._kicks = math.inf, 0
        self._descents, self._is_descending, self._known = 0, False, math.inf

    @property
    def is_exhausted(self) -> bool:
        """Whether it has had time to visit every point several times over."""
        tries = self._descents if len(self._reals) else self._tabu.evaluations
        return not self.slots.count or math.log1p(tries / _COVERED) > self.slots.log_size

    def settle(self) -> bool:
        """Go on for as long again as it took to find the last better point.

        Return whether it has come to rest at a point, in a problem with integer variables alone.
        """
        stats, incumbents, model = self._state.stats, self._state.incumbents, self._solvers.original
        is_off_tape = model.evaluator.value_program.callback
        most = stats.work + (_SETTLING_OFF_TAPE if is_off_tape else _SETTLING)
        turn, patience = 0, _TURNS + _TURNS_PER_SLOT * self.slots.count
        last = patience
        while not self.is_exhausted and turn < last and stats.work < most:
            self._state.check_limits()
            turn, before = turn + 1, incumbents.cutoff
            self._take_turn()
            last = 2 * turn + patience if is_success(before, incumbents.cutoff) else last
        return bool(incumbents.best and model.integer.all() and stats.work < most)

    def descend(self) -> None:
        """A descent, or the next part of a long one."""
        for _ in range(_LONGEST):
            self._take_turn()
            if not self._is_descending:
                return

    def _take_turn(self) -> None:
        """One iteration or, with continuous variables, one descent."""
        self._observe()
        tabu = self._tabu
        if len(self._reals):
            self._arrive(*self._alternate(self._next_start()))
            return
        if not self._is_descending:
            tabu.start(self._next_start())
        else:
            tabu.iterate()
        if tabu.best is not None and not tabu.idle and tabu.least < self._state.incumbents.cutoff:
            self._offer(tabu.best, is_promising=True)
        self._is_descending = tabu.idle < _IDLE + (self.slots.count if tabu.best is None else 0)
        if not self._is_descending:
            self._arrive(tabu.x if tabu.best is None else tabu.best, tabu.least)

    def _spend(self, work: int) -> None:
        self._state.stats.work += work
        self._state.limits.check_time()

    def _offer(self, x: Floats, is_promising: bool = False) -> float:
        value = self._state.incumbents.offer_original(x, is_promising)
        self._known = min(self._known, value)
        return value

    def _arrive(self, x: Floats, value: float) -> None:
        self._descents += 1
        self._kicks = 0 if _is_better(value, self._value) else self._kicks + 1
        if value <= self._value:
            self._centre, self._value = x, value

    def _next_start(self) -> Floats:
        """A better point that others have found goes first."""
        best = self._state.incumbents.best
        if best and _is_better(best.value, self._known):
            self._centre, self._value, self._known = best.x, best.value, best.value
            return best.x
        if not self._descents:
            return self._centre
        if self._kicks >= _KICKS:
            self._value, self._kicks = math.inf, 0
            return self._kicked(1.0, 1.0)
        share, of_reals = _KICK * self._random.random(), self._descents % 3 and len(self._reals)
        return self._kicked(0.0, share) if of_reals else self._kicked(share, 0.0)

    def _kicked(self, of_slots: float, of_reals: float) -> Floats:
        """Draw anew a run of neighbouring slots, and one of continuous variables."""
        random = self._random

        def run(share: float, count: int) -> np.ndarray:
            length = max(2, round(share * count)) if share and count else 0
            return (random.integers(count or 1) + np.arange(length)) % (count or 1)

        x = self.slots.shuffled(self._centre, run(of_slots, self.slots.count), random)
        if len(reals := self._reals[run(of_reals, len(self._reals))]):
            low, high = self._occupied(x) if self._descents % 2 else (self._lower, self._upper)
            x[reals] = self._solvers.solver.random_start(low, high, x)[reals]
            return x
        return self._solved(x)[0] if len(self._reals) else x

    def _occupied(self, x: Floats) -> tuple[Floats, Floats]:
        """For each variable, the range of the values that those with the same bounds have.

        Bounds are often far wider than where anything is to be gained.
        """
        _, group = np.unique([self._lower, self._upper], axis=1, return_inverse=True)
        low, high = np.full(len(x), np.inf), np.full(len(x), -np.inf)
        np.minimum.at(low, group.ravel(), x)
        np.maximum.at(high, group.ravel(), x)
        low, high = low[group.ravel()], high[group.ravel()]
        return np.where(low < high, low, self._lower), np.where(low < high, high, self._upper)

    def _alternate(self, x: Floats) -> tuple[Floats, float]:
        """Every other descent prices the rows that the continuous variables can make up for.

        Their multipliers tell, to first order, what a step costs once those have been solved for.
        """
        tabu, is_priced, multipliers = self._tabu, self._descents % 2, None
        best, least, misses = x, math.inf, 0
        for turn in range(_ALTERNATIONS):
            tabu.start(x, multipliers)
            for _ in range(_LONGEST):
                if tabu.idle < (_IDLE if tabu.best is None else _IDLE_BETWEEN_SOLVES):
                    tabu.iterate()
            moved = tabu.x if tabu.best is None else tabu.best
            if turn and np.array_equal(moved, x):
                break
            held = math.inf if multipliers is not None else self._offer(moved)
            x, multipliers = self._solved(moved)
            multipliers = multipliers if is_priced else None
            value = self._offer(x)
            x, value = (x, value) if value <= held else (moved, held)
            if _is_better(value, least):
                best, least = x, value
            elif (misses := misses + 1) > (least == math.inf):
                break
        return best, least

    def _solved(self, x: Floats) -> tuple[Floats, Floats | None]:
        """The point with its continuous variables solved for, and the prices of their rows."""
        self._state.stats.heuristic_solves += 1
        solvers, integer = self._solvers, self._solvers.model.integer
        lower, upper = (np.where(integer, x, end) for end in (self._lower, self._upper))
        answer = solvers.solver.solve(solvers.node_problem(lower, upper, x, None, math.inf))
        self._state.limits.check_time()
        if answer.x is None:
            return x, None
        x = answer.x.clip(lower, upper)
        if answer.outcome is not Outcome.SOLVED or answer.multipliers is None:
            return x, None
        return x, np.where(
            RowsAt.of(self._solvers.original, x).have_reals, answer.multipliers, np.nan
        )


def _is_better(value: float, before: float) -> bool:
    return value + _GAIN * abs(value) < before
