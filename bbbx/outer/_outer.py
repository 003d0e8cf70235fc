"""Bound a box of a convex problem by a linear program: its linear rows, and tangents to the rest.

_blocks.py    gives each small part of a convex function a column of its own
_nodes.py     derives the bound from the multipliers, and adds the tangents that are violated
_conflicts.py learns from a refusal which bounds were to blame
_root.py      probes, and adds cuts at the root

Each row holds on the whole root box. So all nodes share one program, and each keeps only a basis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR, LARGEST_BOUND
from bbbx.compiled._decorators import unchecked
from bbbx.cuts._blocks import least_values
from bbbx.cuts._rounds import Separators
from bbbx.cuts._separation import Formulation
from bbbx.cuts._tangents import BlockTangents, add_tangents, tangents_for
from bbbx.interval._nogoods import Nogoods, room_for
from bbbx.lp._program import MODEL, PERMANENT, empty_program, set_units, with_rows
from bbbx.lp._relaxation import LPRelaxation, Rounds
from bbbx.lp._rows import Rows
from bbbx.lp._safe_bound import certificate_for, integer_spans
from bbbx.outer import _nodes
from bbbx.outer._blocks import Extended, extend
from bbbx.outer._conflicts import conflicts_for
from bbbx.plugins._protocols import INFEASIBLE, Outcome
from bbbx.presolve._presolved import PresolvedModel
from bbbx.result._values import Stats

_CALL = 15_000  # the work of a round in Python
#: At first there is room for this many tangents for each block, and for this many more.
_TANGENTS, _SPARE = 12, 200
#: With more blocks than this and than half of the variables, the tangents cost more than P(S).
_FEW_BLOCKS = 1000
_NOGOODS = 1000  # that are kept
_RECALLED = 50  # cuts that the pool brings back in one round


class Warm(NamedTuple):
    x: Floats  # with the blocks' columns
    basic: Mask
    tight: Ints  # the identities of the rows that are at a bound


class OALimits(NamedTuple):
    """When the rounds of one box end. At a whole solution they go on for `_WHOLE_ROUNDS`."""

    rounds: int
    #: A tangent is added if it is missed by this share of its scale.
    depth: float
    #: A round has stalled if its new tangents are worth no more than this share of the gap.
    least_worth: float
    #: How often the separators are called, each time once the tangents have ended.
    separations: int = 0
    stalls: int = 0
    pivots: int = 100_000


ROOT, NODE = OALimits(30, 1e-4, 1e-3, 10, stalls=2), OALimits(3, 1e-3, 0.5, 1)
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


class OuterApproximation(LPRelaxation):
    def __init__(
        self,
        extended: Extended,
        formulation: Formulation,
        tangents: BlockTangents,
        nogoods: Nogoods,
    ) -> None:
        """Its rows are the model's linear ones, and then those of the blocks. It has no tangent."""
        model, blocks = formulation.model, extended.blocks
        self.extended, self.tangents, self.size = extended, tangents, model.size
        self.nogoods, self.separators = nogoods, Separators(formulation)
        rows, count = Rows.linear(model).followed_by(extended.rows), len(extended.limits)
        longest = int(np.diff(blocks.starts).max(initial=0)) + 2
        room = _TANGENTS * (len(blocks.variables) + 2 * count) + _SPARE * longest
        columns, most_rows = self.size + count, rows.size + _TANGENTS * count + _SPARE
        program = empty_program(columns, most_rows, len(rows.value) + room, self.size)
        is_exact = np.arange(rows.size) < rows.size - extended.rows.size
        program = with_rows(program, rows, MODEL, age=PERMANENT, exact=is_exact)
        super().__init__(program, _CALL + 30 * columns + 10 * len(blocks.terms.steps))

        least = self._least_values(tangents.lower, tangents.upper)
        least[~(np.abs(least) < LARGEST_BOUND)], is_row = -np.inf, ~np.isnan(extended.limits)
        program.lower[:] = np.append(tangents.lower, np.where(is_row, extended.limits, least))
        program.upper[:] = np.append(tangents.upper, np.where(is_row, extended.limits, np.inf))
        program.cost[:], program.x[: self.size] = extended.cost, tangents.anchor
        set_units(program)
        self._state = _nodes.State(
            tangents,
            self.proof,
            spare=certificate_for(columns),
            conflicts=conflicts_for(nogoods, columns),
            integers=np.flatnonzero(model.integer),
            spans=integer_spans(model.integer, tangents.lower, tangents.upper),
            narrows=model.integer | model.evaluator.nonlinear,
            prices=np.zeros(count),
            tight=np.zeros(columns, np.int64),
            crowd=(most_rows - rows.size) * 9 // 10,
        )
        # Of the box in hand: the cutoff, and what the last solve has shown.
        self._cutoff, self._least, self._tight, self._is_integral = math.inf, -math.inf, 0, False

    def _least_values(self, lower: Floats, upper: Floats) -> Floats:
        least = np.empty(len(self.extended.limits))
        least_values(self.extended.blocks, lower, upper, least)
        return least

    @property
    def slope(self) -> Floats:
        """The reduced costs of the last bound."""
        return self.proof.slope[: self.size]

    def columns_at(self, x: Floats) -> Floats:
        x, limits = np.array(x, np.float64), self.extended.limits
        return np.append(x, np.where(np.isnan(limits), self._least_values(x, x), limits))

    def touch(self, x: Floats) -> None:
        """Add every block's tangent at a point of the model."""
        point = np.append(x, self.program.x[self.size :])
        add_tangents(self.tangents, self.program, point, -math.inf, self._state.prices)
        if self.make_room():
            self.touch(x)

    def solve_root(self, stats: Stats, check_time: Callable[[], None]) -> Bound:
        """The columns' units are chosen anew once the solution is about right."""
        box = self.tangents.lower, self.tangents.upper
        self.bound(box, None, math.inf, NODE, stats, check_time)
        set_units(self.program)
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
        if warm:
            x, basic, tight = warm
            unchecked(_nodes.set_start)(self._state, self.program, box[0], box[1], x, basic, tight)
        else:
            _nodes.set_box(self._state, self.program, *box)
        offset, self._cutoff = self.extended.offset, cutoff
        error = COEFFICIENT_ERROR * abs(offset)
        most = cutoff - offset + 2 * error
        rounds = self.tangent_rounds(most, effort, stats)
        if effort.separations and self.separators.in_tree:
            rounds = self._with_cuts(rounds, most, effort, stats)
        outcome, _, has_ended = self.solve_and_cut(
            rounds, most, effort.pivots, math.inf, stats, check_time
        )
        if outcome is INFEASIBLE:
            return Bound(outcome, self._least, math.inf)
        least, value, program = self._least + offset - error, self.value + offset, self.program
        if not (has_ended and effort.rounds):
            return Bound(outcome, least, value)
        warm = Warm(program.x.copy(), program.basic.copy(), self._state.tight[: self._tight].copy())
        return Bound(outcome, least, value, warm, self._is_integral)

    def _prove(self, is_ray: bool, most: float) -> float:
        self._least, self.value = unchecked(_nodes.prove)(
            self._state, self.program, is_ray, most, self._cutoff
        )
        return (math.inf if self._least > 0.0 else -math.inf) if is_ray else self._least

    def tangent_rounds(self, most: float, effort: OALimits, stats: Stats) -> Rounds:
        """Add tangents, and the pool's cuts, for as long as they are worth another solve."""
        turn = stalls = 0
        while effort.rounds:
            self._tight, self._is_integral, added, worth = unchecked(_nodes.refine)(
                self._state, self.program, effort.depth
            )
            if added < 0:
                self.make_room()
            recalled = self.pool.size and self.recall(_RECALLED, stats)
            if not (added or recalled):
                return
            turn += 1
            if self._is_integral:
                goes_on = turn < max(effort.rounds, _WHOLE_ROUNDS)
            else:
                gap = min(most - self.value, abs(self.value + self.extended.offset))
                stalls += worth <= effort.least_worth * gap and not recalled
                goes_on = turn < effort.rounds and stalls <= effort.stalls
            if not goes_on:
                return
            yield True

    def _with_cuts(self, first: Rounds, most: float, effort: OALimits, stats: Stats) -> Rounds:
        """A node's plane also bounds the boxes beside it, so no cut may be local."""
        yield from first
        for _ in range(effort.separations):
            if not self.separators.add_cuts(self, self.separators.in_tree, stats):
                return
            yield True
            yield from self.tangent_rounds(most, effort, stats)


def approximate(
    presolved: PresolvedModel, start: Floats, stats: Stats, check_time: Callable[[], None]
) -> OuterApproximation | None:
    """A convex problem's outer approximation, if it has one whose root has a bound."""
    if not presolved.model.integer.any() or (extended := extend(presolved)) is None:
        return None
    if len(extended.limits) > max(_FEW_BLOCKS, presolved.model.size / 2):
        return None
    tangents = tangents_for(extended.blocks, presolved.lower, presolved.upper, start)
    model = presolved.model
    formulation = Formulation(model, presolved.lower, presolved.upper, model.integer)
    outer = OuterApproximation(extended, formulation, tangents, room_for(_NOGOODS))
    outer.touch(tangents.anchor)
    root = outer.solve_root(stats, check_time)
    return outer if root.warm and root.least > -math.inf else None
