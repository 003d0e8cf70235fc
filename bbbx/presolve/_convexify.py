"""One attempt to make a model convex on its box, and what to fall back on if it fails."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask
from bbbx.convexity._prover import Obstacle, Prover, Side, each_side, needed_sides, sides_except
from bbbx.convexity._sampling import contradicted_sides
from bbbx.model._model import Model
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX
from bbbx.presolve._defining import relaxable_sides
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve._shift import Shift, Shifter, shifted

#: The registers that may be read again in the search for fewer variables to hold.
_MOST_RETRY_WORK = 10_000


class Convexified(NamedTuple):
    #: The model, less the bounds of rows that its optimum does not need.
    model: Model
    #: The needed sides that are not convex, even with the shifts.
    obstacles: dict[Side, list[Obstacle]]
    shifts: dict[Side, Shift]
    #: Whether the model is convex only with the shifts, which otherwise just tighten it.
    needs_shift: bool = False


def prove(model: Model, context: Context, known: Collection[Side] = ()) -> Convexified:
    """Prove each needed side that is not `known` already, by a shift if there is no other way."""
    prover = Prover(model, deadline=context.deadline)
    relaxed, cost = _relax(prover)
    wanted = [side for side in each_side(needed_sides(relaxed)) if side not in known]
    relaxed, obstacles = _real_obstacles(prover, relaxed, wanted)
    if not obstacles:
        return Convexified(relaxed, {}, _flatten(prover, cost, context))
    shifts = None if context.shift == "none" else _shifter(prover, context).clear(obstacles)
    if shifts:
        return Convexified(relaxed, obstacles={}, shifts=shifts, needs_shift=True)
    return Convexified(relaxed, obstacles, shifts={})


def trust(model: Model, context: Context) -> Convexified:
    """Take the user's word for each needed side. The obstacles are those that are clearly false."""
    prover = Prover(model, deadline=context.deadline)
    relaxed, cost = _relax(prover)
    # A proof outweighs a sample, which rounding errors can spoil.
    false = contradicted_sides(prover, needed_sides(relaxed))
    relaxed, obstacles = _real_obstacles(prover, relaxed, false)
    return Convexified(relaxed, obstacles, {} if obstacles else _flatten(prover, cost, context))


def _real_obstacles(
    prover: Prover, model: Model, wanted: list[Side]
) -> tuple[Model, dict[Side, list[Obstacle]]]:
    """A side that cannot be proved is dropped if the box alone keeps its row within the bound."""
    obstacles = prover.obstacles(wanted)
    idle = {side for side in obstacles if prover.always_holds(*side)}
    return _without(model, idle), {side: obstacles[side] for side in obstacles if side not in idle}


def _shifter(prover: Prover, context: Context) -> Shifter:
    return Shifter(prover, context.shift == "uniform", context.qcr)


def _flatten(prover: Prover, cost: Side, context: Context) -> dict[Side, Shift]:
    return {} if context.shift == "none" else _shifter(prover, context).flatten(cost)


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


def convex(form: PresolvedModel, convexified: Convexified, context: Context) -> PresolvedModel:
    """A formulation after an attempt that has left no obstacle."""
    unshifted, shifts, own = convexified.model, convexified.shifts, context.instance.own
    model = shifted(unshifted, shifts) if shifts else unshifted
    alphas = {
        _shift_name(context, unshifted, *side): form.postsolve.backward_values(alpha, 0.0)[own]
        for side, (alpha, _) in shifts.items()
    }
    return replace(
        _with_sides(form.rewritten(model), needed_sides(model), []),
        unshifted=unshifted,
        convex=True,
        shifts=alphas,
        needs_shift=convexified.needs_shift,
    )


def _shift_name(context: Context, model: Model, function: int, sign: int) -> str:
    if function == 0:
        return "objective"
    name = context.instance.function_name(int(model.origin[function - 1]))
    two_sided = np.isfinite([model.row_lower[function - 1], model.row_upper[function - 1]]).all()
    return f"{name} {'<=' if sign > 0 else '>='} 0" if two_sided else name


def not_convex(
    form: PresolvedModel, failed: list[Convexified], reason: str, context: Context
) -> PresolvedModel:
    """A formulation with what these attempts have proved of it."""
    options = ((attempt, _variables_to_hold(attempt, context.deadline)) for attempt in failed)
    attempt, held = next((pair for pair in options if pair[1] is not None), (failed[0], None))
    model, given, wanted = attempt.model, form.model, needed_sides(attempt.model)
    if held is None:  # an equality is relaxed only for the sake of a side that is proved
        rows = [function - 1 for function, _ in attempt.obstacles if function]
        model = replace(model, row_lower=model.row_lower.copy(), row_upper=model.row_upper.copy())
        model.row_lower[rows], model.row_upper[rows] = given.row_lower[rows], given.row_upper[rows]
    presolved = replace(form.rewritten(model), reason=reason)
    presolved = _with_sides(presolved, wanted, [*attempt.obstacles, *attempt.shifts])
    return presolved if held is None else holding(presolved, held)


def _with_sides(presolved: PresolvedModel, wanted: Ints, failed: list[Side]) -> PresolvedModel:
    sides = sides_except(presolved.model, wanted, failed)
    return replace(presolved, convex_side=sides & CONVEX != 0, concave_side=sides & CONCAVE != 0)


def holding(presolved: PresolvedModel, held: Mask) -> PresolvedModel:
    """Add that each needed side holds once these variables are fixed."""
    model = presolved.model
    nothing_left = not (model.evaluator.nonlinear & ~held).any()
    fixed = _with_sides(presolved, needed_sides(model) | AFFINE * nothing_left, [])
    return replace(
        presolved,
        convex_once_fixed=held,
        fixed_convex_side=fixed.convex_side,
        fixed_concave_side=fixed.concave_side,
    )


def _variables_to_hold(convexified: Convexified, deadline: float) -> Mask | None:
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
