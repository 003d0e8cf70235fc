"""When the local search runs: first, beside a tree search, and in the time that is left over."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bbbx.operators._catalogue import IS_JUMP
from bbbx.relaxation._lift import can_lift
from bbbx.search.local._iterated import IteratedSearch
from bbbx.search.state._incumbents import is_success
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_DEAR = 10_000  # the work of one point, from which a node costs more than a descent
_TURNS, _TURNS_PER_SLOT = 20, 3  # fruitless ones, after which a first run ends
_FIRST_RUN, _FIRST_RUN_OFF_TAPE = 400_000_000, 3_000_000_000  # its most work
#: Its work as a share of the rest: after a success, and always. With no global search, more.
_SHARE, _LEAST_SHARE, _LEADING = 0.3, 0.01, 5.0
#: Its work without a success after which the first share is a half: once it has bettered an
#: incumbent, and until then.
_FRUITLESS, _UNTRIED = 150_000_000, 5_000_000
_HOPELESS_SHARE = 4.0
_DELAY = 120_000_000  # the credit that it forgoes: a short search needs no help
_BONUS = 16  # turns like the one that has just had a success


class LocalSearch:
    """It serves the problems that have integer variables, and that are not convex as given."""

    def __init__(
        self, state: SearchState, solvers: ModelSolvers, observe: Callable[[], None]
    ) -> None:
        self._state, self._solvers, self._observe = state, solvers, observe
        presolved = solvers.presolved
        self.applies = (
            solvers.features.local_search
            and not presolved.convex
            and solvers.original.integer.any()
        )
        self._credit, self._seen, self._fruitless = -float(_DELAY), state.stats.work, 0
        self._patience = _UNTRIED
        self._is_alone = self.applies and not can_lift(presolved.unshifted)
        #: The work of its first run.
        self.first_work = 0
        #: Whether that run has settled on a point, in a problem with integer variables alone.
        self.has_settled = False

    @cached_property
    def _search(self) -> IteratedSearch:
        return IteratedSearch(self._state, self._solvers)

    @cached_property
    def _leads(self) -> bool:
        """Whether nodes are dear, or their derivatives miss what a jump does."""
        evaluator = self._solvers.original.evaluator
        program = evaluator.value_program
        is_blind = np.count_nonzero(IS_JUMP[program.code[:, 0]]) >= self._solvers.original.size
        return bool(program.callback or evaluator.value_work > _DEAR or is_blind)

    @property
    def can_go_on(self) -> bool:
        return bool(self.applies) and not self._search.is_exhausted

    def run_first(self) -> None:
        """Where it leads, go on for as long again as it took to find the last better point."""
        if not (self.applies and self._leads):
            return
        stats = self._state.stats
        is_off_tape = self._solvers.original.evaluator.value_program.callback
        most = stats.work + (_FIRST_RUN_OFF_TAPE if is_off_tape else _FIRST_RUN)
        turn, patience = 0, _TURNS + _TURNS_PER_SLOT * self._search.slots.count
        last = patience
        while self.can_go_on and turn < last and stats.work < most:
            self._state.check_limits()
            turn += 1
            last = 2 * turn + patience if self.take_turn() else last
        self.first_work, self._seen = stats.work - self._seen, stats.work
        has_point = self._state.incumbents.best is not None
        is_integral = bool(self._solvers.original.integer.all())
        self.has_settled = has_point and is_integral and stats.work < most

    def catch_up(self, is_hopeless: bool = False) -> None:
        """Take the turns that the other work has earned since the last call.

        It earns far more if that work `is_hopeless`: it has long done nothing for the bound.
        """
        if not self.applies:
            return
        stats, weight = self._state.stats, _LEADING if self._is_alone else 1.0
        share = weight * (_LEAST_SHARE + _SHARE / (1 + self._fruitless / (weight * self._patience)))
        self._credit += (_HOPELESS_SHARE if is_hopeless else share) * (stats.work - self._seen)
        while self._credit > 0.0 and self.can_go_on:
            before = stats.work
            success = self.take_turn()
            self._credit -= stats.work - before
            if success:
                self._credit = max(self._credit, min(_BONUS * (stats.work - before), _FRUITLESS))
        self._seen = stats.work

    def take_turn(self) -> bool:
        """Return whether it has found a clearly better point."""
        stats, incumbents = self._state.stats, self._state.incumbents
        work, cutoff = stats.work, incumbents.cutoff
        self._observe()
        self._search.take_turn()
        success = is_success(cutoff, incumbents.cutoff)
        self._fruitless = 0 if success else self._fruitless + stats.work - work
        if success and cutoff < math.inf:
            self._patience = _FRUITLESS
        return success
