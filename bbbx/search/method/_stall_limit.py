"""When to give up on a wing, so that a search without a proof in sight still ends."""

import math

from bbbx.base._tolerances import LARGEST_WHOLE
from bbbx.search.state._incumbents import Incumbents, is_success
from bbbx.search.state._path import Wing
from bbbx.search.state._solvers import ModelSolvers

_WIDE = 1000  # values left in a wing
_REFUSALS = 3  # unproved ones in a row, after which an impatient local tree search leaves a wing
_PATIENT_REFUSALS = 50  # the same for a patient one, which leaves only a wide wing
_CONVEX_STEPS = 20_000  # along endless wings, with no better incumbent
_NON_CONVEX_STEPS = 2_000  # along wide wings, likewise
_BETTER = 1e-3  # the share by which the cutoff must fall to count as a better incumbent


class StallLimit:
    """A wing that is given up keeps its bound, so nothing is claimed about it."""

    def __init__(self, incumbents: Incumbents, solvers: ModelSolvers, local: bool) -> None:
        self._incumbents, self._options, self._local = incumbents, solvers.options, local
        self._impatient, self._convex = solvers.features.impatience, solvers.presolved.convex
        self._steps, self._cutoff = 0, math.inf

    def note(self, wing: Wing, refused: bool, bound: float) -> None:
        """Count a wing's run of nodes that were refused without a proof."""
        unproved = refused and bound < self._incumbents.cutoff and self._options.keep == 1
        wing.refusals = wing.refusals + 1 if unproved else 0

    def gives_up(self, wing: Wing) -> bool:
        if not wing.visited:
            return False
        if abs(wing.next) >= LARGEST_WHOLE:
            return True  # a step would not change the value
        width = abs(wing.last - wing.next)
        if self._local and wing.refusals >= (_REFUSALS if self._impatient else _PATIENT_REFUSALS):
            return width > _WIDE or self._impatient
        if width <= _WIDE:
            return False
        if self._local and not self._convex:
            return self._fruitless_steps() > _NON_CONVEX_STEPS
        is_endless = width == math.inf and not self._options.prove
        return is_endless and self._fruitless_steps() > _CONVEX_STEPS

    def _fruitless_steps(self) -> int:
        cutoff = self._incumbents.cutoff
        if is_success(self._cutoff, cutoff, _BETTER):
            self._steps, self._cutoff = 0, cutoff
        self._steps += 1
        return self._steps
