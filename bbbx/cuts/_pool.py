"""Rounds of cuts at the root: solve, cut the solution off, and drop the cuts that went slack."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbbx._arrays import Floats
from bbbx._model import Model
from bbbx._protocols import Backend, Outcome, Request
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._probing import Facts
from bbbx.cuts._rows import Rows
from bbbx.cuts._selection import select
from bbbx.cuts._tangents import Tangents
from bbbx.presolve._prepare import Prepared

_ROUNDS = 20
#: The backend's iterations times the size of the model, over all rounds.
_WORK = 100_000_000
#: The pool holds this many entries for each of the model's own, and this many more.
_GROWTH, _ROOM = 2, 300
#: A cut further than this from the solution is slack.
_ACTIVE = 1e-6
#: The rounds end when the last few have together given less than this share of the whole rise.
_PATIENCE, _STALLED = 3, 0.02
#: The cuts are kept if they close this share of the gap.
_WORTHWHILE = 0.05


class Root(NamedTuple):
    x: Floats
    value: float


@dataclass
class RootSolver:
    """Solves relaxations within a budget. Its answers guide the cuts, and prove nothing."""

    backend: Backend
    convex: bool
    deadline: float
    work: int = 0

    @property
    def is_spent(self) -> bool:
        return self.work > _WORK or time.monotonic() >= self.deadline

    def solve(self, model: Model, start: Floats) -> Root | None:
        lower, upper = model.lower.copy(), model.upper.copy()
        request = Request(
            lower, upper, np.clip(start, lower, upper), deadline=self.deadline, convex=self.convex
        )
        answer = self.backend.prepare(model)(request)
        size = model.size + model.rows + len(model.jacobian_pattern.rows)
        self.work += size * (answer.iterations + 50)
        if answer.outcome is not Outcome.SOLVED or np.shape(answer.x) != (model.size,):
            return None
        x = np.clip(np.array(answer.x, dtype=np.float64), lower, upper)
        value = model.objective(x)
        return Root(x, value) if math.isfinite(value + x.sum()) else None


def root_cuts(
    prepared: Prepared, facts: Facts, solver: RootSolver, root: Root, cutoff: float
) -> Rows:
    """The cuts that hold up the last solution, or none if its value has hardly risen."""
    model, tangents = prepared.model, Tangents(prepared)
    rows, pool, values = Rows.linear(model), Rows.none(), [root.value]
    room = _GROWTH * len(model.jacobian_pattern.rows) + _ROOM
    while len(values) <= _ROUNDS and not solver.is_spent and not _has_stalled(values, cutoff):
        x = root.x
        planes = tangents.at(x)
        known = rows.followed_by(pool).followed_by(planes)
        found = tangents.perspective_cuts(x, planes, facts)
        found = found.followed_by(rounding_cuts(known, x, facts, model.integer))
        new = select(found, x, facts.caps, (room - len(pool.value)) // 2)
        larger = pool.followed_by(new)
        if not new.size or not (solved := solver.solve(rows.followed_by(larger).into(model), x)):
            break
        root, pool = solved, larger.take(larger.distance(solved.x) > -_ACTIVE)
        values.append(root.value)
    return pool if has_risen(values[0], values[-1], cutoff) else Rows.none()


def has_risen(before: float, after: float, cutoff: float) -> bool:
    """Whether a bound has closed a good share of the gap, which is guessed without a cutoff."""
    gap = min(cutoff - before, max(abs(before), abs(after)) / 5)
    return after - before > max(_WORTHWHILE * gap, 1e-6)


def _has_stalled(values: list[float], cutoff: float) -> bool:
    if len(values) <= _PATIENCE:
        return False
    first, earlier, last = values[0], values[-1 - _PATIENCE], values[-1]
    return last >= cutoff or last - earlier <= max(
        _STALLED * (last - first), 1e-6 * (1 + abs(last))
    )
