"""The root relaxation as a guide to what is worth changing."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.model._model import Model
from bbbx.plugins._protocols import Backend, Outcome, Request

#: The backend's iterations times the size of the model, over all solves.
_WORK = 100_000_000
#: A change is kept if it closes this share of the gap.
_SHARE_OF_GAP = 0.15
#: A bound this near zero says nothing about the objective's scale.
_ZERO = 1e-7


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
        if answer.outcome is not Outcome.SOLVED or answer.x is None or len(answer.x) != model.size:
            return None
        x = np.clip(np.array(answer.x, dtype=np.float64), lower, upper)
        value = model.objective(x)
        return Root(x, value) if math.isfinite(value + x.sum()) else None


def worthwhile_rise(bound: float, cutoff: float) -> float:
    """The least rise of the root's bound that pays for slower nodes.

    An early incumbent may be very poor, or missing, so the bound's own size limits the gap.
    """
    gap = cutoff - bound
    if abs(bound) > _ZERO:
        gap = min(gap, abs(bound) * (2.0 if cutoff < math.inf else 0.1))
    return max(_SHARE_OF_GAP * gap, 0.0)
