"""Bound a box of a convex problem by a linear program: its linear rows, and tangents to the rest.

_blocks.py    gives each small part of a convex function a column of its own
_layout.py    writes the linear program
_tangents.py  adds the tangents that its solution violates
_nodes.py     derives the bound from the multipliers, and drops the tangents that have gone slack
_conflicts.py learns from a refusal which bounds were to blame

A tangent holds on the whole root box. So all nodes share one program, and each keeps only a basis.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.compiled._decorators import unchecked
from bbbx.interval._nogoods import Nogoods, room_for
from bbbx.model._model import Model
from bbbx.outer import _nodes
from bbbx.outer._blocks import Extended, extend
from bbbx.outer._layout import carry_over, row_count, state_for
from bbbx.outer._tangents import BlockTangents, separate, tangents_for
from bbbx.plugins._protocols import INFEASIBLE, SOLVED, Outcome
from bbbx.presolve._prepare import PresolvedModel
from bbbx.result._values import Stats
from bbbx.simplex._program import LinearSolver, set_units
from bbbx.simplex._solve import linear_solver

_CALL, _ENTRY = 15_000, 3  # the work of a round in Python, and of an entry in a kernel
_SLOW = 1_000_000  # entries, after which the deadline is checked
#: With more blocks than this and than half of the variables, the tangents cost more than P(S).
_FEW_BLOCKS = 1000
_NOGOODS = 1000  # that are kept
_PAUSE = 1000  # pivots in one call of the solver


class Warm(NamedTuple):
    x: Floats  # with the blocks' columns
    basic: Mask
    tight: Ints


class OALimits(NamedTuple):
    """When the rounds of one box end. At a whole solution they go on for `_WHOLE_ROUNDS`."""

    rounds: int
    #: A tangent is added if it is missed by this share of its scale.
    depth: float
    #: A round has stalled if its new tangents are worth no more than this share of the gap.
    least_worth: float
    stalls: int = 0
    pivots: int = 100_000


ROOT, NODE = OALimits(30, 1e-4, 1e-3, stalls=2), OALimits(3, 1e-3, 0.5)
PROBE = OALimits(0, math.inf, math.inf, pivots=30)
_WHOLE_ROUNDS = 12


class Bound(NamedTuple):
    """What a box's last linear program gave."""

    outcome: Outcome
    #: The least of the objective's plane over the box or, if it is INFEASIBLE, of the violation's.
    least: float
    #: The program's own value, which proves nothing.
    value: float
    #: None unless it was solved, and not refused.
    warm: Warm | None = None
    is_integral: bool = False


class OuterApproximation:
    def __init__(
        self,
        extended: Extended,
        model: Model,
        tangents: BlockTangents,
        earlier: "OuterApproximation | None" = None,
    ) -> None:
        """It starts with the tangents and the basis of an `earlier` one for other linear rows."""
        self.extended, self.tangents, self.size = extended, tangents, model.size
        self.nogoods: Nogoods = earlier.nogoods if earlier else room_for(_NOGOODS)
        self.state = state_for(extended, model, tangents, self.nogoods)
        self._offset = extended.objective.constant
        if earlier:
            carry_over(earlier.state, self.state)
        else:
            self.touch(tangents.anchor)
        self._round_work = _CALL + 30 * len(self.state.program.x)
        self._round_work += 10 * len(extended.blocks.terms.steps)

    def __getstate__(self) -> dict[str, Any]:
        program = replace(self.state.program, rows=row_count(self.state.program))
        own = {name: value for name, value in vars(self).items() if name != "_solver"}
        return own | {"state": replace(self.state, program=program)}

    @cached_property
    def _solver(self) -> LinearSolver:
        return linear_solver(self.state.program, rows_last=True)

    @property
    def slope(self) -> Floats:
        """The reduced costs of the last bound."""
        return self.state.proof.slope[: self.size]

    def touch(self, x: Floats) -> None:
        """Add every block's tangent at a point of the model."""
        state, heights = self.state, self.state.program.x[self.size :]
        separate(self.tangents, state.program, np.append(x, heights), -math.inf, state.prices)

    def solve_root(self, stats: Stats, check_time: Callable[[], None]) -> Bound:
        """The columns' units are chosen anew once the solution is about right."""
        box = self.tangents.lower, self.tangents.upper
        self.bound(box, None, math.inf, NODE, stats, check_time)
        set_units(self.state.program)
        return self.bound(box, None, math.inf, ROOT, stats, check_time)

    def bound(
        self,
        box: tuple[Floats, Floats],
        warm: Warm | None,
        cutoff: float,
        effort: OALimits,
        stats: Stats,
        check_time: Callable[[], None],
    ) -> Bound:
        """Solve, add tangents, and repeat. Without `warm`, start where the last solve ended."""
        state, program, offset = self.state, self.state.program, self._offset
        set_start, conclude = unchecked(_nodes.set_start), unchecked(_nodes.conclude)
        if warm:
            set_start(state, *box, *warm)
        else:
            _nodes.set_box(state, *box)
        aim = most = cutoff - offset + 2 * COEFFICIENT_ERROR * abs(offset)
        turn, stalls, pivots_left = 0, 0, effort.pivots
        while True:
            outcome, pivots, touched = self._solver(aim, min(pivots_left, _PAUSE))
            stats.linear_programs += 1
            stats.pivots += pivots
            stats.work += _ENTRY * touched + self._round_work
            if touched > _SLOW:
                check_time()
            is_ray, is_solved = outcome is INFEASIBLE, outcome is SOLVED
            least, value, tight, is_integral, added, worth = conclude(
                state, is_ray, most, cutoff, is_solved and effort.rounds > 0, effort.depth
            )
            if is_ray:
                return Bound(outcome, least, math.inf)
            pivots_left -= pivots + (1 if is_solved or aim < math.inf else _PAUSE)
            if least >= most or pivots_left <= 0 or (is_solved and not effort.rounds):
                return Bound(outcome, self._with_offset(least), value + offset)
            if not is_solved:  # it has paused, or its cut-off has not stood up
                aim = math.inf
                continue
            turn += 1
            if is_integral:
                goes_on = turn < max(effort.rounds, _WHOLE_ROUNDS)
            else:
                gap = min(most - value, abs(value + offset))
                stalls += worth <= effort.least_worth * gap
                goes_on = turn < effort.rounds and stalls <= effort.stalls
            if not (added and goes_on):
                warm = Warm(program.x.copy(), program.basic.copy(), state.tight[:tight].copy())
                return Bound(outcome, self._with_offset(least), value + offset, warm, is_integral)

    def _with_offset(self, least: float) -> float:
        return least + self._offset - COEFFICIENT_ERROR * abs(self._offset)


def approximate(
    presolved: PresolvedModel, start: Floats, stats: Stats, check_time: Callable[[], None]
) -> OuterApproximation | None:
    """A convex problem's outer approximation, if it has one whose root has a bound."""
    if not presolved.model.integer.any() or (extended := extend(presolved)) is None:
        return None
    if len(extended.limits) > max(_FEW_BLOCKS, presolved.model.size / 2):
        return None
    tangents = tangents_for(extended.blocks, presolved.lower, presolved.upper, start)
    outer = OuterApproximation(extended, presolved.model, tangents)
    root = outer.solve_root(stats, check_time)
    return outer if root.warm and root.least > -math.inf else None
