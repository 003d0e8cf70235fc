"""When to give up on a wing, so that a search without a proof in sight still ends."""

import math

from bbbx.search.state._context import Context
from bbbx.search.state._path import Wing

_WIDE = 1000  # values left in a wing
_REFUSALS = 3  # unproved ones in a row, after which a local sweep leaves a wing
_CLASSIC_REFUSALS = 50  # the same under `classic`, where only a wide wing is left
_CONVEX_STEPS = 20_000  # along endless wings, with no better incumbent
_NON_CONVEX_STEPS = 2_000  # along wide wings, likewise
_LARGEST_EXACT = 2.0**53


class Patience:
    """A wing that is given up keeps its bound, so nothing is claimed about it."""

    def __init__(self, context: Context, local: bool) -> None:
        self._context, self._local = context, local
        self._steps, self._cutoff = 0, math.inf

    def gives_up(self, wing: Wing) -> bool:
        if not wing.visited:
            return False
        if abs(wing.next) >= _LARGEST_EXACT:
            return True  # a step would not change the value
        options, width = self._context.options, abs(wing.last - wing.next)
        if self._local and wing.refusals >= (_CLASSIC_REFUSALS if options.classic else _REFUSALS):
            return width > _WIDE or not options.classic
        if width <= _WIDE:
            return False
        if self._local and not self._context.job.prepared.convex:
            return self._fruitless_steps() > _NON_CONVEX_STEPS
        return width == math.inf and not options.prove and self._fruitless_steps() > _CONVEX_STEPS

    def _fruitless_steps(self) -> int:
        cutoff = self._context.incumbents.cutoff
        if cutoff + 1e-3 * abs(cutoff) < self._cutoff:
            self._steps, self._cutoff = 0, cutoff
        self._steps += 1
        return self._steps
