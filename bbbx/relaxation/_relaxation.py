"""Bound a box: propagate, solve a linear program, add the rows that its point violates, repeat.

_lift.py        writes the model as linear rows, and terms of one operation each
_tighten.py     narrows the box by propagation
_separate.py    adds the violated estimators to the linear program of `_program.py`
_safe_bound.py  derives the bound from the multipliers
_scores.py      says which ranges the remaining violations are due to
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR, LARGEST_AUXILIARY
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.plugins._protocols import Outcome
from bbbx.relaxation._cycles import product_graph, separate_cycles
from bbbx.relaxation._lifted import Lifted
from bbbx.relaxation._program import Warm, cold, drop_slack_rows, pack, program_for, unpack
from bbbx.relaxation._safe_bound import certificate_for, certify, fix_by_reduced_costs
from bbbx.relaxation._scores import Scores, is_nearly_exact, score, scores_for
from bbbx.relaxation._separate import separate
from bbbx.relaxation._subexpressions import separate_subexpressions
from bbbx.relaxation._tighten import tighten
from bbbx.result._values import Stats
from bbbx.simplex._solve import linear_solver

_NOTHING = np.zeros(0, np.int64)
_ITERATIONS = 2000  # in one call of the solver
_CALL, _ENTRY = 10_000, 5  # the work of a round in Python, and of an entry in a kernel


class RelaxationLimits(NamedTuple):
    """When the rounds of one box end."""

    rounds: int
    #: A round that closes less than this share of the gap has stalled.
    least_gain: float
    iterations: int = 10 * _ITERATIONS
    work: int = 500_000_000
    stalls: int = 0


ROOT, NODE, PROBE = (
    RelaxationLimits(200, 1e-3, stalls=5),
    RelaxationLimits(20, 0.05),
    RelaxationLimits(1, 1.0, 25),
)


class Relaxation:
    """Each method leaves the linear program as it ended, for the next one to read."""

    def __init__(self, lifted: Lifted, stats: Stats, check_time: Callable[[], None]) -> None:
        self.lifted, self.structure = lifted, lifted.structure
        self.program = program_for(self.structure)
        self.scores = scores_for(lifted.lower, lifted.upper)
        if lifted.subexpressions:
            self.scores.curable[lifted.subexpressions.columns] = lifted.subexpressions.signs
        #: The last linear program's own value. It proves nothing, and is NaN if there was none.
        self.value = math.nan
        self._stats, self.check_time = stats, check_time
        self._solver = linear_solver(self.program)
        self._proof = certificate_for(len(lifted.lower))
        self._products = product_graph(lifted)
        self._changed = np.zeros(len(lifted.lower), np.int64)
        self._round_work = _CALL + 10 * len(lifted.lower) + len(self.structure.graph.row_variables)

    def tighten(self, lower: Floats, upper: Floats, cutoff: float, changed: Ints | None) -> float:
        """Propagate in place, and return a bound. `changed` is None if any column may have."""
        everything, columns = changed is None, _NOTHING if changed is None else changed
        if len(self.lifted.opaque):
            columns = np.concatenate([columns, self._enclose_opaque(lower, upper)])
        bound, work = tighten(self.structure, lower, upper, cutoff, columns, everything)
        self._stats.work += _ENTRY * work
        return bound

    def _enclose_opaque(self, lower: Floats, upper: Floats) -> Ints:
        """Narrow the opaque columns that are numbers throughout the box, and return them."""
        lifted, size = self.lifted, self.structure.size
        low, high, flags = lifted.tape.enclose(lower[:size], upper[:size]).at(lifted.registers)
        is_number = flags & MAYBE_NAN == 0
        columns = lifted.opaque[is_number]
        lower[columns] = np.maximum(lower[columns], low[is_number].clip(max=LARGEST_AUXILIARY))
        upper[columns] = np.minimum(upper[columns], high[is_number].clip(min=-LARGEST_AUXILIARY))
        return columns

    def start(self, lower: Floats, upper: Floats, x: Floats, warm: Warm | None) -> None:
        """Set up a box's program, from that of a box around it or else from a point."""
        structure, program = self.structure, self.program
        unpack(structure, program, lower, upper, *(warm or cold(structure, x)))

    def aim_at_objective(self) -> None:
        """The objective's own bound is eased, or it would hide the rows that hold it up."""
        program, column, weight = self.program, self.structure.column, self.structure.weight
        self.aim(column, weight)
        if self.lifted.is_objective_free and program.lower[column] < program.upper[column]:
            end = program.lower if weight > 0 else program.upper
            end[column] -= math.copysign(program.unit[column], weight)

    def aim(self, column: int, weight: float) -> None:
        """Minimise weight·column from now on."""
        self.program.cost[:], self.program.cost[column] = 0.0, weight

    def minimise(
        self, lower: Floats, upper: Floats, most: float, effort: RelaxationLimits
    ) -> float:
        """Bound the program's cost over a box, and stop at `most`. Inf proves an empty box."""
        stats, bound, aim, before, stalls = self._stats, -math.inf, most, -math.inf, 0
        last_pivot, most_work = stats.pivots + effort.iterations, stats.work + effort.work
        for turn in range(1, effort.rounds + 1):
            outcome, proved = self._solve(lower, upper, aim, last_pivot - stats.pivots)
            bound = max(bound, proved)
            is_spent = turn == effort.rounds or stats.pivots >= last_pivot or stats.work > most_work
            if bound >= most or outcome is Outcome.INFEASIBLE or is_spent:
                break
            if outcome is not Outcome.SOLVED:  # it has paused, or its cut-off has not stood up
                aim = math.inf
                continue
            if self.value > before > -math.inf:
                drop_slack_rows(self.program)
            finite, endless = self._separate(is_first=turn == 1)
            gap = min(most - self.value, abs(self.value) + abs(before))
            if self.value - before < effort.least_gain * gap:
                stalls += not finite or turn > effort.rounds // 3
            if not finite + endless or stalls > effort.stalls:
                break
            before = self.value
        return bound

    def _solve(
        self, lower: Floats, upper: Floats, aim: float, iterations: int
    ) -> tuple[Outcome, float]:
        """Solve the program as it stands, and return what that proves."""
        program, stats = self.program, self._stats
        outcome, pivots, touched = self._solver(aim, min(iterations, _ITERATIONS))
        stats.linear_programs += 1
        stats.pivots += pivots
        stats.work += _ENTRY * touched + self._round_work
        self.check_time()
        is_ray = outcome is Outcome.INFEASIBLE
        self.value = math.nan if is_ray else float(program.cost @ program.x)
        return outcome, certify(program, lower, upper, self._proof, is_ray)

    def _separate(self, is_first: bool) -> tuple[int, int]:
        """Add violated rows. Return how many are of a kind that runs out, and how many are not."""
        added, endless = separate(self.structure, self.program)
        finite = added - endless
        if self.lifted.subexpressions:
            endless += separate_subexpressions(self.lifted.subexpressions, self.program)
        if self._products and not (is_first and added):
            cycles, touched = separate_cycles(self._products, self.program)
            endless += cycles
            self._stats.work += 3 * _ENTRY * touched
        return finite, endless

    def bound(self, lower: Floats, upper: Floats, cutoff: float, effort: RelaxationLimits) -> float:
        """Bound the objective over the box that was started."""
        self.aim_at_objective()
        offset = self.structure.offset
        error = COEFFICIENT_ERROR * abs(offset)
        bound = self.minimise(lower, upper, cutoff - offset + 2 * error, effort)
        self.value += offset
        return bound + offset - error

    def fix_by_reduced_costs(self, lower: Floats, upper: Floats, cutoff: float) -> Ints:
        """Narrow the box by the last bound's slopes, and return the columns that changed."""
        if math.isnan(self.value):
            return _NOTHING
        offset = self.structure.offset
        most = cutoff - offset + COEFFICIENT_ERROR * abs(offset)
        count = fix_by_reduced_costs(self.structure, self._proof, lower, upper, most, self._changed)
        return self._changed[:count]

    def warm(self) -> Warm:
        return pack(self.program)

    def score(self, lower: Floats, upper: Floats, gap: float) -> Scores:
        """The scores for the last solution, in a box that may have narrowed since."""
        program = self.program
        program.lower[:], program.upper[:] = lower, upper
        score(self.structure, program, self._proof, self.scores, gap)
        return self.scores

    def is_nearly_exact(self) -> bool:
        """Whether the last solution all but meets the terms, so that it may be feasible."""
        return is_nearly_exact(self.structure, self.program)

    def operands(self, lower: Floats, upper: Floats) -> Ints:
        """The columns whose ranges the estimators depend on, the most used first."""
        code, integer = self.structure.code, self.structure.graph.integer
        uses = np.bincount(code[code[:, 0] >= 0, 2:4].ravel(), minlength=len(lower))
        uses[(upper - lower <= integer)] = 0
        columns = np.flatnonzero(uses)
        return columns[np.lexsort((-uses[columns], columns >= self.structure.size))]

    @property
    def slope(self) -> Floats:
        """The reduced costs of the last bound."""
        return self._proof.slope
