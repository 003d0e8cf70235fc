"""Walk a sweep for a short time, however long its nodes take."""

import math
import time

from bbbx.search.method._sweep import Sweep

#: Steps between two looks at the clock: in Python, and in kernels while they are quick.
_LONGEST_RUN, _LONGEST_COMPILED_RUN = 8, 256


def walk_briefly(sweep: Sweep, seconds: float, steps: float = math.inf) -> None:
    """Advance until the time or the steps are used up, or a new incumbent is found."""
    incumbents = sweep.progress.incumbents
    end, known, run = (
        time.monotonic() + seconds,
        incumbents.points,
        _LONGEST_RUN if sweep.is_compiled else 1,
    )
    while steps > 0 and (sweep.path or sweep.waiting):
        began = time.monotonic()
        sweep.advance(int(min(run, steps)))
        if (now := time.monotonic()) >= end or incumbents.points is not known:
            return
        is_quick = sweep.is_compiled and now - began < seconds / 4
        steps, run = (
            steps - run,
            min(2 * run, _LONGEST_COMPILED_RUN if is_quick else max(run, _LONGEST_RUN)),
        )
