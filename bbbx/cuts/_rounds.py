"""Rounds of separation: one at any node, and as many as pay at the root."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.cuts._root_solver import worthwhile_rise
from bbbx.cuts._selection import select, violated
from bbbx.cuts._separation import Formulation, Round, Separate, Separator, Timing
from bbbx.cuts._separators import SEPARATORS
from bbbx.lp._relaxation import LPRelaxation, Rounds
from bbbx.lp._rows import Rows
from bbbx.result._values import Stats

_ROOT_ROUNDS = 20
#: The root's cuts have this many entries for each of the model's own, and this many more.
_PER_ENTRY, _SPARE = 2, 300
#: The rounds end when the last few have together raised the bound by less than this share of
#: what is left to do: to reach the cutoff, or to make the cuts worth keeping.
_RECENT_ROUNDS, _STALLED = 2, 0.1

Due = list[tuple[Separator, Separate]]


class Separators:
    """Those that apply to one formulation."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation

    def __getstate__(self) -> dict[str, Any]:
        """Each process prepares its own."""
        return {"formulation": self.formulation}

    @cached_property
    def at_root(self) -> Due:
        prepared = ((one, one.prepare(self.formulation)) for one in SEPARATORS)
        return [(one, separate) for one, separate in prepared if separate]

    @cached_property
    def in_tree(self) -> Due:
        return [pair for pair in self.at_root if pair[0].timing is Timing.ANY_NODE]

    @cached_property
    def has_local(self) -> bool:
        return any(one.is_local for one, _ in self.at_root)

    def round_at(
        self, relaxation: LPRelaxation, stats: Stats, box: tuple[Floats, Floats] | None = None
    ) -> Round:
        own = self.formulation
        x = relaxation.program.x[: len(own.lower)].copy()
        return Round(own, relaxation, x, *(box or (own.lower, own.upper)), stats)

    def add_cuts(
        self,
        relaxation: LPRelaxation,
        due: Due,
        stats: Stats,
        box: tuple[Floats, Floats] | None = None,
    ) -> int:
        """Add every cut that is violated, and return how many. Without a `box`, none is local."""
        if not due:
            return 0
        at = self.round_at(relaxation, stats, box)
        with np.errstate(all="ignore"):
            found = [(one, violated(separate(at), at.x)) for one, separate in due]
        for one, cuts in found:
            if cuts.size:
                relaxation.add_cuts(
                    cuts, relaxation.origin_of(one.name), one.is_local and bool(box)
                )
        return sum(cuts.size for _, cuts in found)


class RootCuts:
    """The root's cuts are to stay for good. So they are selected, and must close enough of the gap.

    `row_cost` is how much a row costs each node, as a share of what it costs P(S).
    """

    def __init__(
        self, relaxation: LPRelaxation, separators: Separators, row_cost: float, offset: float = 0.0
    ) -> None:
        self._relaxation, self._separators = relaxation, separators
        self._row_cost, self._offset = row_cost, offset
        #: The root's value before the first round, and after each.
        self.values: list[float] = []
        #: The cuts that hold up the last solution, and their identities.
        self.binding, self.identities = Rows.none(), np.zeros(0, np.int64)
        self._has_new_rows = True

    def _target(self, cutoff: float, guess: float) -> float:
        return self.values[0] + worthwhile_rise(self.values[0], cutoff, guess, self._row_cost)

    def have_paid(self, cutoff: float, guess: float) -> bool:
        """Whether the cuts are worth keeping, by the cutoff and by a guess at the optimum."""
        return bool(self.values) and self.values[-1] > self._target(cutoff, guess)

    def rounds(self, cutoff: float, guess: float, stats: Stats) -> Rounds:
        """Each step needs a solution of the program as the last step left it."""
        relaxation = self._relaxation
        while True:
            if self._has_new_rows:
                self.values.append(relaxation.value + self._offset)
                self.binding, rows = relaxation.binding_cuts()
                self.identities = relaxation.program.identity[: len(rows)][rows]
            is_over = len(self.values) > _ROOT_ROUNDS or self._has_stalled(cutoff, guess)
            self._has_new_rows = not is_over and self._add_cuts(stats)
            if not self._has_new_rows:
                return
            yield True

    def _has_stalled(self, cutoff: float, guess: float) -> bool:
        values, target, ceiling = self.values, self._target(cutoff, guess), min(cutoff, guess)
        first, last = values[0], values[-1]
        if last >= ceiling or len(values) <= _RECENT_ROUNDS:
            return last >= ceiling
        left = target - last if last < target else min(ceiling - last, (last - first) / 5)
        return last - values[-1 - _RECENT_ROUNDS] <= _STALLED * left

    def _add_cuts(self, stats: Stats) -> bool:
        """While the cuts are selected, each carries −1 less its origin in the program."""
        relaxation, formulation = self._relaxation, self._separators.formulation
        at, found = self._separators.round_at(relaxation, stats), [Rows.none()]
        for one, separate in self._separators.at_root:
            cuts, label = separate(at), -1 - relaxation.origin_of(one.name)
            found.append(cuts._replace(origin=np.full(cuts.size, label)))
        room = _PER_ENTRY * len(formulation.model.jacobian_pattern.rows) + _SPARE
        assert formulation.implications
        caps, entries = formulation.implications.caps, (room - len(self.binding.value)) // 2
        chosen = select(reduce(Rows.followed_by, found), at.x, caps, entries)
        relaxation.add_cuts(chosen, -1 - chosen.origin)
        return chosen.size > 0
