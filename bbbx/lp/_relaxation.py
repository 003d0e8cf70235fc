"""An LP relaxation: a linear program, its cut pool, and the loop that solves it and cuts it.

_program.py     the columns, and the rows that are in use, each with its identity, scope and age
_rows.py        rows as Python handles them, with arithmetic that keeps them valid
_pool.py        the cuts that may be needed again
simplex/        the solver, which is not believed
_safe_bound.py  derives the bound from its multipliers
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import FEASIBILITY
from bbbx.lp._pool import CutPool
from bbbx.lp._program import (
    ORIGINS,
    PERMANENT,
    LinearProgram,
    LinearSolver,
    copy_rows,
    drop_slack_rows,
    enlarged,
    row_count,
    rows_of,
    with_rows,
)
from bbbx.lp._rows import Rows
from bbbx.lp._safe_bound import certificate_for
from bbbx.lp.simplex._solve import linear_solver
from bbbx.plugins._protocols import INFEASIBLE, SOLVED, Outcome
from bbbx.result._values import Stats

#: Each step adds rows that cut off the solution, and yields True to have the program solved again.
Rounds = Iterator[bool]

_ANCIENT = 2**40  # an age that no row reaches by itself
#: A cut further than this from the solution is slack.
_BINDING = 1e-6
#: A feasible point may seem to miss a row by this share of its coefficients and of its terms.
_OF_COEFFICIENTS, _OF_TERMS = 10 * FEASIBILITY, 1e-8


class LPRelaxation(ABC):
    """A subclass says which rows it makes itself, and what its multipliers prove.

    `program` is replaced when it grows, but the arrays of its columns stay the same.
    """

    #: The most pivots in one call of the solver.
    pause = 1000
    #: The work of an entry that the solver touches, and the entries after which the clock is read.
    entry_work, slow = 3, 1_000_000

    def __init__(self, program: LinearProgram, round_work: int, pool_life: int = 100) -> None:
        self.program, self.pool = program, CutPool(program, pool_life)
        self.proof = certificate_for(len(program.x))
        #: The names of the rows' origins.
        self.origins = list(ORIGINS)
        #: The cost at the last solution. It proves nothing.
        self.value = math.nan
        self._round_work, self._solver = round_work, self._new_solver()

    def __getstate__(self) -> dict[str, Any]:
        """Each process gets a solver, a program and a pool of its own."""
        program = replace(self.program, rows=row_count(self.program))
        return vars(self) | {"program": program, "_solver": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._solver = self._new_solver()

    def _new_solver(self) -> LinearSolver:
        return linear_solver(self.program)

    @abstractmethod
    def _prove(self, is_ray: bool, most: float) -> float:
        """Set `value`, and return the bound that the multipliers prove: for a ray, ±inf."""

    def columns_at(self, x: Floats) -> Floats:
        """The columns' values at a feasible point of the model: NaN where that is not known."""
        return np.append(x, np.full(len(self.program.x) - len(x), np.nan))

    def solve_and_cut(
        self,
        rounds: Rounds,
        most: float,
        pivots: int,
        work: float,
        stats: Stats,
        check_time: Callable[[], None],
    ) -> tuple[Outcome, float, bool]:
        """Solve and cut in turn, until the bound reaches `most` or the pivots or work are spent.

        Return the last outcome, the best bound, and whether the rounds came to their own end.
        """
        aim, bound, most_work, pause = most, -math.inf, stats.work + work, self.pause
        is_cold = False
        while True:
            outcome, steps, touched = self._solver(aim, pivots if pivots < pause else pause)
            stats.linear_programs += 1
            stats.pivots += steps
            stats.work += self.entry_work * touched + self._round_work
            if touched >= self.slow:
                check_time()
            if (proved := self._prove(outcome is INFEASIBLE, most)) > bound:
                bound = proved
            pivots -= steps if outcome is SOLVED or aim < math.inf else pause
            if bound >= most or pivots <= 0 or stats.work > most_work:
                return outcome, bound, False
            if outcome is INFEASIBLE:
                if is_cold:
                    return outcome, bound, False
                # A basis that was far from optimal can lead to a false ray. Start again without it.
                self.program.basic[:], self.program.row_basic[:], is_cold = False, True, True
            elif outcome is not SOLVED:  # it has paused, or its cut-off has not stood up
                aim = math.inf
            elif not next(rounds, False):
                return outcome, bound, True

    def _use(self, program: LinearProgram) -> None:
        if program is not self.program:
            self.program = program
            self._solver = self._new_solver()

    def make_room(self) -> bool:
        """Grow if a kernel has found no room for a row, and return whether it has."""
        if is_full := bool(self.program.is_full[0]):
            self._use(enlarged(self.program))
        return is_full

    def origin_of(self, name: str) -> int:
        if name not in self.origins:
            self.origins.append(name)
        return self.origins.index(name)

    def add_cuts(self, cuts: Rows, origin: Ints | int, is_local: bool = False) -> None:
        """Put cuts in the program and, unless they hold only on its present box, in the pool."""
        first = row_count(self.program)
        self._use(with_rows(self.program, cuts, origin, is_local=is_local))
        if not is_local:
            self.pool.add(self.program, np.arange(first, first + cuts.size))

    def copy_in(self, source: LinearProgram, rows: Ints) -> None:
        """Append rows of another program with the same columns. They keep their identities."""
        first = row_count(self.program)
        copy_rows(source, rows, self.program)
        if self.make_room():
            self.copy_in(source, rows[row_count(self.program) - first :])

    def recall(self, most: int, stats: Stats) -> int:
        """Bring back up to so many of the pool's cuts that the solution violates."""
        if not self.pool.size:
            return 0
        stats.work += self._round_work + self.entry_work * int(self.pool.cuts.start[self.pool.size])
        self.copy_in(self.pool.cuts, rows := self.pool.violated(most))
        return len(rows)

    def binding_cuts(self) -> tuple[Rows, Mask]:
        """The separators' global cuts that hold up the solution, and which rows they are."""
        program, rows = self.program, rows_of(self.program)
        is_cut = (program.origin[: rows.size] >= len(ORIGINS)) & ~program.is_local[: rows.size]
        is_binding = is_cut & (rows.distance(program.x) > -_BINDING)
        return rows.take(is_binding), is_binding

    def keep_rows(self, identities: Ints) -> None:
        """Never drop these rows."""
        self.program.age[np.isin(self.program.identity, identities)] = PERMANENT

    def forget_cuts(self) -> None:
        """Drop all the separators' cuts, from the program and from the pool."""
        is_cut = self.program.origin >= len(ORIGINS)
        self.program.age[is_cut], self.program.row_basic[is_cut] = _ANCIENT, True
        drop_slack_rows(self.program, _ANCIENT, 0)
        self.pool = CutPool(self.program, self.pool.life)

    @np.errstate(invalid="ignore", over="ignore")
    def cut_off_by(self, x: Floats) -> str | None:
        """The origin of a row whose scope holds a feasible point, and which that clearly violates.

        A row with a column whose value is not known is passed over.
        """
        columns = self.columns_at(x)
        is_inside = not ((columns < self.program.lower) | (columns > self.program.upper)).any()
        for table in (self.program, self.pool.cuts):
            rows = rows_of(table)
            terms = rows.value * columns[rows.column]
            missed = np.maximum(rows.total(terms) - rows.limit, rows.floor - rows.total(terms))
            allowed = _OF_COEFFICIENTS * np.maximum(rows.largest(np.abs(rows.value)), 1.0)
            is_violated = missed > allowed + _OF_TERMS * rows.total(np.abs(terms))
            for i in np.flatnonzero(is_violated & (is_inside | ~table.is_local[: rows.size])):
                return self.origins[table.origin[i]]
        return None
