"""When to give up on a wing, so that a search without a proof in sight still ends."""

import math
from typing import Any

from bbbx.base._tolerances import LARGEST_WHOLE
from bbbx.compiled._decorators import record, routine
from bbbx.search.state._solvers import ModelSolvers

_WIDE = 1000  # values left in a wing
_REFUSALS = 3  # unproved ones in a row, after which an impatient local tree search leaves a wing
_PATIENT_REFUSALS = 50  # the same for a patient one, which leaves only a wide wing
_CONVEX_STEPS = 20_000  # along endless wings, with no better incumbent
_NON_CONVEX_STEPS = 2_000  # along wide wings, likewise
_BETTER = 1e-3  # the share by which the cutoff must fall to count as a better incumbent


@record
class StallLimit:
    """A wing that is given up keeps its bound, so nothing is claimed about it."""

    #: The unproved refusals in a row after which a wing is left: a wide one, and any other.
    wide_refusals: float
    narrow_refusals: float
    #: The fruitless steps after which the wings are left that have at least `width` values.
    most_steps: float
    width: float
    #: The steps along such wings since the cutoff fell to this.
    steps: int = 0
    cutoff: float = math.inf


def stall_limit(solvers: ModelSolvers, local: bool) -> StallLimit:
    """A `local` search is one that may refuse a node without a proof."""
    options, is_impatient = solvers.options, solvers.features.impatience
    refusals = float(_REFUSALS if is_impatient else _PATIENT_REFUSALS)
    wide = refusals if local and options.keep == 1 else math.inf
    narrow = wide if is_impatient else math.inf
    if local and not solvers.presolved.convex:
        return StallLimit(wide, narrow, float(_NON_CONVEX_STEPS), _WIDE + 1.0)
    return StallLimit(wide, narrow, math.inf if options.prove else float(_CONVEX_STEPS), math.inf)


@routine
def gives_up(limit: StallLimit, wing: Any, cutoff: float) -> bool:
    if wing.visited == 0:
        return False
    width = abs(wing.last - wing.next)
    if abs(wing.next) >= LARGEST_WHOLE:
        return True  # a step would not change the value
    if wing.refusals >= (limit.wide_refusals if width > _WIDE else limit.narrow_refusals):
        return True
    if width < limit.width:
        return False
    if cutoff + _BETTER * abs(cutoff) < limit.cutoff:
        limit.steps, limit.cutoff = 0, cutoff
    limit.steps += 1
    return limit.steps > limit.most_steps
