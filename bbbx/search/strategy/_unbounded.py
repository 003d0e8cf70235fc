"""Confirm that a problem is unbounded: a backend's word for it is only a hint."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import DEPENDENT, FEASIBILITY, RAY_DISTANCES, RAY_UNABATED
from bbbx.model._model import Model
from bbbx.search.bounds._rows_at import RowsAt
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools

_RADII = (1e3, 1e6)
_AT_REST = 1e-9  # a move, as a share of the larger radius, that is no part of the ray
_STEPS = 2_000  # of the search within each radius


def _best_within(progress: Progress, tools: Tools, radius: float, start: Floats) -> Floats | None:
    """Search the problem with its infinite bounds cut back."""
    prepared = tools.prepared
    centre = np.rint(np.clip(tools.job.start, prepared.lower, prepared.upper))
    lower = np.where(np.isinf(prepared.lower), centre - radius, prepared.lower)
    upper = np.where(np.isinf(prepared.upper), centre + radius, prepared.upper)
    model = replace(tools.model, lower=lower, upper=upper)
    boxed = tools.for_model(replace(prepared, model=model, lower=lower, upper=upper), progress)
    # An incumbent from beyond the radius would refuse all that lies within it.
    own = Progress.at_start(tools.job, progress.limits, progress.stats)
    own.incumbents.on_improvement = lambda: progress.incumbents.add(own.incumbents.points[0])
    sweep = Sweep(own, boxed, Mode.LOCAL)
    sweep.start(lower, upper, np.clip(start, lower, upper))
    sweep.advance(_STEPS)
    return own.incumbents.best.x if own.incumbents.best else None


def _meets_rows(model: Model, x: Floats) -> bool:
    """Whether the rows hold up to the rounding errors of their own terms."""
    rows = RowsAt.of(model, x)
    return bool(np.all(np.abs(rows.violations) <= FEASIBILITY + DEPENDENT * rows.terms))


def _falls_for_ever(model: Model, origin: Floats, direction: Floats) -> bool:
    points = [origin + distance * direction for distance in RAY_DISTANCES]
    values = [model.objective(x) for x in points]
    if -math.inf in values:
        overflow = values.index(-math.inf)  # its fall counts, but its rows cannot be checked
        points, values = points[:overflow], values[: overflow + 1]
    falls = [before - after for before, after in pairwise(values)]
    unabated = all(later >= RAY_UNABATED * earlier > 0 for earlier, later in pairwise(falls))
    return unabated and all(_meets_rows(model, x) for x in points)


def find_ray(progress: Progress, tools: Tools, start: Floats) -> bool:
    """Look for a ray of feasible points along which the objective falls without levelling off.

    The best points within two radii give its direction, which is integral where they are.
    """
    near, far = (_best_within(progress, tools, radius, start) for radius in _RADII)
    if near is None or far is None:
        return False
    model = tools.original
    direction = far - near
    limit = np.where(direction > 0, model.upper, model.lower)
    direction[np.isfinite(limit) | (np.abs(direction) < _AT_REST * _RADII[-1])] = 0.0
    with np.errstate(all="ignore"):
        return bool(direction.any()) and _falls_for_ever(model, far, direction)
