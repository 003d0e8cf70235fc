"""One attempt to make a model convex on its box, and what to fall back on if it fails."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask
from bbbx.convexity._prover import (
    Obstacle,
    Prover,
    Side,
    each_side,
    needed_sides,
    sides_except,
)
from bbbx.convexity._sampling import contradicted_sides
from bbbx.model._model import Model
from bbbx.operators._sides import AFFINE, CONVEX
from bbbx.presolve._defining import relaxable_sides
from bbbx.presolve._shift import Shift, Shifter

#: The registers that may be read again in the search for fewer variables to hold.
_MOST_RETRY_WORK = 10_000


class Settings(NamedTuple):
    qcr: bool
    shift: str
    deadline: float


class Convexified(NamedTuple):
    #: The model, less the bounds of rows that its optimum does not need.
    model: Model
    #: The needed sides that are not convex, even with the shifts.
    obstacles: dict[Side, list[Obstacle]]
    shifts: dict[Side, Shift]
    #: Whether the model is convex only with the shifts, which otherwise just tighten it.
    needs_shift: bool = False

    @property
    def sides(self) -> Ints:
        """What is proved of each function of the unshifted model."""
        return sides_except(self.model, needed_sides(self.model), [*self.obstacles, *self.shifts])


def prove(model: Model, settings: Settings, known: Collection[Side] = ()) -> Convexified:
    """Prove each needed side that is not `known` already, by a shift if there is no other way."""
    prover = Prover(model, deadline=settings.deadline)
    relaxed, cost = _relax(prover)
    wanted = [side for side in each_side(needed_sides(relaxed)) if side not in known]
    relaxed, obstacles = _real_obstacles(prover, relaxed, wanted)
    if not obstacles:
        return Convexified(relaxed, {}, _flatten(prover, cost, settings))
    shifts = None if settings.shift == "none" else _shifter(prover, settings).clear(obstacles)
    if shifts:
        return Convexified(relaxed, obstacles={}, shifts=shifts, needs_shift=True)
    return Convexified(relaxed, obstacles, shifts={})


def trust(model: Model, settings: Settings) -> Convexified:
    """Take the user's word for each needed side. The obstacles are those that are clearly false."""
    prover = Prover(model, deadline=settings.deadline)
    relaxed, cost = _relax(prover)
    # A proof outweighs a sample, which rounding errors can spoil.
    false = contradicted_sides(prover, needed_sides(relaxed))
    relaxed, obstacles = _real_obstacles(prover, relaxed, false)
    return Convexified(relaxed, obstacles, {} if obstacles else _flatten(prover, cost, settings))


def _real_obstacles(
    prover: Prover, model: Model, wanted: list[Side]
) -> tuple[Model, dict[Side, list[Obstacle]]]:
    """A side that cannot be proved is dropped if the box alone keeps its row within the bound."""
    obstacles = prover.obstacles(wanted)
    idle = {side for side in obstacles if prover.always_holds(*side)}
    return _without(model, idle), {side: obstacles[side] for side in obstacles if side not in idle}


def _shifter(prover: Prover, settings: Settings) -> Shifter:
    return Shifter(prover, settings.shift == "uniform", settings.qcr)


def _flatten(prover: Prover, cost: Side, settings: Settings) -> dict[Side, Shift]:
    return {} if settings.shift == "none" else _shifter(prover, settings).flatten(cost)


def _relax(prover: Prover) -> tuple[Model, Side]:
    """The model with its defining equalities relaxed, and the side that carries the cost."""
    sides = relaxable_sides(prover.model)
    for function in np.flatnonzero(sides == AFFINE).tolist():
        sides[function] ^= CONVEX if prover.obstacles([(function, 1)]) else AFFINE ^ CONVEX
    kept = each_side(sides)
    cost = kept[0] if len(kept) == 1 and prover.model.evaluator.degree[0] == 1 else (0, 1)
    return _without(prover.model, [(function, -sign) for function, sign in kept]), cost


def _without(model: Model, sides: Iterable[Side]) -> Model:
    """The model without the bounds of rows that ask for these sides."""
    bounds = {1: model.row_upper.copy(), -1: model.row_lower.copy()}
    for function, sign in sides:
        bounds[sign][function - 1] = sign * np.inf
    return replace(model, row_lower=bounds[-1], row_upper=bounds[1])


def variables_to_hold(convexified: Convexified, deadline: float) -> Mask | None:
    """Integer variables that leave a convex problem once they are fixed, if there are any."""
    model, held = convexified.model, np.zeros(convexified.model.size, bool)
    for obstacle in (one for found in convexified.obstacles.values() for one in found):
        integers = obstacle.variables[model.integer[obstacle.variables]]
        if not len(integers):
            return None
        held[integers] = True
    if not Prover(model, held, deadline).proves(convexified.obstacles):
        return None
    # Let go of one at a time, the widest first. One factor of a product, say, is enough.
    size = len(model.evaluator.value_program.registers) + 200
    order = np.flatnonzero(held)[np.argsort((model.lower - model.upper)[held], kind="stable")]
    for j in order[: _MOST_RETRY_WORK // size] if len(order) > 1 else []:
        held[j] = False
        sides = [
            s for s, found in convexified.obstacles.items() if any(j in o.variables for o in found)
        ]
        held[j] = not Prover(model, held, deadline).follows_from_rules(sides)
    return held
