"""The root's outer approximation as the guide to the cuts, and the switches of its blocks."""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import OutOfTime
from bbbx.base._tolerances import HELD_RANGE
from bbbx.compiled._deadline import Clock, is_past
from bbbx.cuts._probing import Implications
from bbbx.cuts._root_solver import RootSolution
from bbbx.cuts._squares import switches
from bbbx.model._model import Model
from bbbx.outer._outer import ROOT, OuterApproximation
from bbbx.outer._tangents import BlockTangents
from bbbx.result._values import Stats

_WORK = 300_000_000  # of all the solves, in the units of `Stats.work`


class OuterRootSolver:
    """Each model's linear program starts with the tangents and the basis of the last."""

    #: A row slows a linear program less than it slows P(S).
    row_cost = 0.3

    def __init__(self, outer: OuterApproximation, tangents: BlockTangents, deadline: float) -> None:
        self._outer, self._tangents, self._deadline = outer, tangents, deadline
        self._stats, self._clock = Stats(), Clock(deadline)
        self._model: Model | None = None

    @property
    def is_spent(self) -> bool:
        return self._stats.work > _WORK or is_past(self._deadline)

    def outer_for(self, model: Model) -> OuterApproximation:
        if model is not self._model:
            self._outer = OuterApproximation(
                self._outer.extended, model, self._tangents, self._outer
            )
            self._model = model
        return self._outer

    def solve(self, model: Model, start: Floats) -> RootSolution | None:
        outer, box = self.outer_for(model), (self._tangents.lower, self._tangents.upper)
        try:
            found = outer.bound(box, None, math.inf, ROOT, self._stats, self._clock.check)
        except OutOfTime:
            return None
        return RootSolution(found.warm.x[: model.size], found.value) if found.warm else None


def with_switches(outer: OuterApproximation, implications: Implications) -> BlockTangents:
    """The tangents for the probed box. A block's switch holds all its nonlinear variables."""
    tangents, blocks = outer.tangents, outer.extended.blocks
    count, j = len(blocks.sign), blocks.variables
    block = np.repeat(np.arange(count), np.diff(blocks.starts))
    literal = np.full(count, -1)
    held_by = switches(implications, outer.state.program.x[: outer.size])[j]
    literal[block[blocks.curved & (held_by >= 0)]] = held_by[blocks.curved & (held_by >= 0)]
    own = np.maximum(literal[block], 0)
    off_lower, off_upper = (
        -implications.caps_under(own, 2 * j + 1),
        implications.caps_under(own, 2 * j),
    )
    literal[block[blocks.curved & ~(np.abs(off_upper - off_lower) <= HELD_RANGE)]] = -1
    lower, upper = implications.box
    return replace(
        tangents,
        lower=lower,
        upper=upper,
        anchor=tangents.anchor.clip(lower, upper),
        literal=literal,
        off_lower=np.minimum(off_lower, off_upper),
        off_upper=np.maximum(off_lower, off_upper),
    )
