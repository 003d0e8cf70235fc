"""Optimisation-based bound tightening (OBBT): minimise and maximise each operand over the rows."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.relaxation._relaxation import Relaxation, RelaxationLimits
from bbbx.result._values import Stats

_EFFORT = RelaxationLimits(4, 0.05, 500)
_AT_END = 0.02  # a solution this near an end, as a share of the range, shows it cannot move much


def tighten_by_solving(
    relaxation: Relaxation, columns: Ints, lower: Floats, upper: Floats, stats: Stats, work: float
) -> bool:
    """Narrow these columns in place, the first first, within this much work. False if empty.

    The program must have been started on the box, in which the cutoff already caps the objective.
    """
    program, limit = relaxation.program, stats.work + work
    integer = relaxation.structure.graph.integer
    is_open = np.ones((2, len(lower)), bool)
    program.lower[:], program.upper[:] = lower, upper
    for j in columns.tolist():
        relaxation.check_time()
        if stats.work > limit:
            break
        for side, sign in enumerate((1.0, -1.0)):
            near = _AT_END * np.minimum(upper - lower, program.unit)
            is_open[0] &= program.x - lower > near
            is_open[1] &= upper - program.x > near
            if not is_open[side, j] or stats.work > limit:
                continue
            relaxation.aim(j, sign)
            least = relaxation.minimise(lower, upper, math.inf, _EFFORT)
            least = float(np.ceil(least)) if integer[j] else least
            if least > (upper[j] if sign > 0 else -lower[j]):
                return False
            if sign > 0:
                program.lower[j] = lower[j] = max(lower[j], least)
            else:
                program.upper[j] = upper[j] = min(upper[j], -least)
    return True
