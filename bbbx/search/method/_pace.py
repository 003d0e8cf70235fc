"""Walk a sweep for a short time, however long its nodes take."""

import math
import time

from bbbx.search.method._sweep import Sweep

_LONGEST_RUN = 8  # steps between two looks at the clock


def walk_briefly(sweep: Sweep, seconds: float, steps: float = math.inf) -> None:
    """Advance until the time or the steps are used up, or a new incumbent is found."""
    incumbents = sweep.progress.incumbents
    end, known, run = time.monotonic() + seconds, incumbents.points, 1
    while steps > 0 and (sweep.path or sweep.waiting):
        sweep.advance(int(min(run, steps)))
        if time.monotonic() >= end or incumbents.points is not known:
            return
        steps, run = steps - run, min(2 * run, _LONGEST_RUN)
