"""Bound a box: propagate, solve a linear program, add the rows that its point violates, repeat.

_lift.py        writes the model as linear rows, and terms of one operation each
_tighten.py     narrows the box by propagation
_separate.py    adds the violated estimators to the linear program of `_program.py`
_scores.py      says which ranges the remaining violations are due to
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import COEFFICIENT_ERROR, LARGEST_AUXILIARY
from bbbx.cuts._rounds import Separators
from bbbx.cuts._separation import Formulation
from bbbx.cuts._tangents import add_tangents
from bbbx.lp._program import drop_slack_rows
from bbbx.lp._relaxation import LPRelaxation, Rounds
from bbbx.lp._safe_bound import certify, fix_by_reduced_costs
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.relaxation._lifted import Lifted, define_columns
from bbbx.relaxation._program import LIFE, cold, pack, program_for, unpack
from bbbx.relaxation._scores import Scores, is_nearly_exact, score, scores_for
from bbbx.relaxation._separate import add_estimators
from bbbx.relaxation._tighten import tighten
from bbbx.result._values import Stats

_NOTHING, _NO_SCOPE = np.zeros(0, np.int64), np.zeros((0, 0))
_CALL = 10_000  # the work of a round in Python
_DEPTH = 2e-8  # a sub-expression gets a tangent that is missed by this share of its scale
_RECALLED = 100  # cuts that the pool brings back in one round


class Warm(NamedTuple):
    """A packed program, and the box on which its local cuts hold, if it may have any."""

    ints: Ints
    floats: Floats
    scope: Floats


class RelaxationLimits(NamedTuple):
    """When the rounds of one box end."""

    rounds: int
    #: A round that closes less than this share of the gap has stalled.
    least_gain: float
    iterations: int = 20_000
    work: int = 500_000_000
    stalls: int = 0
    is_root: bool = False


ROOT, NODE, PROBE = (
    RelaxationLimits(200, 1e-3, stalls=5, is_root=True),
    RelaxationLimits(20, 0.05),
    RelaxationLimits(1, 1.0, 25),
)


class Relaxation(LPRelaxation):
    """Each method leaves the linear program as it ended, for the next one to read."""

    pause, entry_work, slow = 2000, 5, 0

    def __init__(self, lifted: Lifted, stats: Stats, check_time: Callable[[], None]) -> None:
        self.lifted, self.structure = lifted, lifted.structure
        graph, box = self.structure.graph, (lifted.lower, lifted.upper)
        round_work = _CALL + 10 * len(lifted.lower) + len(graph.row_variables)
        super().__init__(program_for(self.structure), round_work)
        self.separators = Separators(
            Formulation(lifted.model, *box, graph.integer, self.structure.code)
        )
        self.scores = scores_for(*box)
        if tangents := lifted.subexpressions:
            self.scores.curable[tangents.column] = np.sign(tangents.factor)
        self._stats, self.check_time = stats, check_time
        self._changed = np.zeros(len(lifted.lower), np.int64)
        self._box = box  # of the last bound

    def tighten(self, lower: Floats, upper: Floats, cutoff: float, changed: Ints | None) -> float:
        """Propagate in place, and return a bound. `changed` is None if any column may have."""
        everything, columns = changed is None, _NOTHING if changed is None else changed
        if len(self.lifted.opaque):
            columns = np.concatenate([columns, self._enclose_opaque(lower, upper)])
        bound, work = tighten(self.structure, lower, upper, cutoff, columns, everything)
        self._stats.work += self.entry_work * work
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
        ints, floats, scope = warm or (*cold(self.structure, x), _NO_SCOPE)
        is_in_scope = bool(len(scope) and (scope[0] <= lower).all() and (upper <= scope[1]).all())
        unpack(self.structure, self.program, lower, upper, ints, floats, is_in_scope)
        if self.make_room():
            self.start(lower, upper, x, warm)
        elif tangents := self.lifted.subexpressions:
            tangents.anchor[:] = self._near_middle()

    def _near_middle(self) -> Floats:
        """A point inside the box and near the solution, which is unlikely to be at a kink."""
        program, size = self.program, self.structure.size
        low = np.maximum(program.lower, program.x - program.unit)[:size]
        high = np.minimum(program.upper, program.x + program.unit)[:size]
        return low + (0.41 + 0.03 * (np.arange(size) % 7)) * (high - low)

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
        self._box, rounds = (lower, upper), self._rounds(most, effort)
        budget = effort.iterations, effort.work
        return self.solve_and_cut(rounds, most, *budget, self._stats, self.check_time)[1]

    def _prove(self, is_ray: bool, most: float) -> float:
        program = self.program
        self.value = math.nan if is_ray else float(program.cost @ program.x)
        return certify(program, *self._box, self.proof, is_ray)

    def _rounds(self, most: float, effort: RelaxationLimits) -> Rounds:
        """Linear rows and facets run out, so an early round that adds some has not stalled."""
        before, stalls = -math.inf, 0
        for turn in range(1, effort.rounds):
            if self.value > before > -math.inf:
                drop_slack_rows(self.program, LIFE + 1, 0)
            added, tangents = add_estimators(self.structure, self.program)
            finite = added - tangents + self.make_room()
            endless = tangents + self._add_tangents()
            if turn > 1 or not added:
                endless += self._add_cuts(effort.is_root)
            gap = min(most - self.value, abs(self.value) + abs(before))
            if self.value - before < effort.least_gain * gap:
                stalls += not finite or turn > effort.rounds // 3
            if not finite + endless or stalls > effort.stalls:
                return
            before = self.value
            yield True

    def _add_tangents(self) -> int:
        if not (tangents := self.lifted.subexpressions):
            return 0
        program, prices = self.program, np.zeros(len(tangents.column))
        added, _ = add_tangents(tangents, program, program.x, _DEPTH, prices)
        return added + self.make_room()

    def _add_cuts(self, is_root: bool) -> int:
        due = self.separators.at_root if is_root else self.separators.in_tree
        return self.recall(_RECALLED, self._stats) or self.separators.add_cuts(
            self, due, self._stats, self._box
        )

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
        offset, integer = self.structure.offset, self.structure.graph.integer
        most = cutoff - offset + COEFFICIENT_ERROR * abs(offset)
        count = fix_by_reduced_costs(integer, self.proof, lower, upper, most, self._changed)
        return self._changed[:count]

    def warm(self) -> Warm:
        has_local_cuts = self.separators.has_local
        return Warm(*pack(self.program), np.array(self._box) if has_local_cuts else _NO_SCOPE)

    def columns_at(self, x: Floats) -> Floats:
        lifted, x = self.lifted, np.array(x, np.float64)
        columns = np.where(lifted.lower == lifted.upper, lifted.lower, np.nan)
        low, high, flags = lifted.tape.enclose(x, x).at(lifted.registers)
        is_known = (flags & MAYBE_NAN == 0) & np.isclose(low, high, rtol=1e-9, atol=0.0)
        columns[: len(x)], columns[lifted.opaque] = x, np.where(is_known, low, np.nan)
        define_columns(self.structure, columns)
        return columns

    def score(self, lower: Floats, upper: Floats, gap: float) -> Scores:
        """The scores for the last solution, in a box that may have narrowed since."""
        program = self.program
        program.lower[:], program.upper[:] = lower, upper
        score(self.structure, program, self.proof, self.scores, gap)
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
        return self.proof.slope
