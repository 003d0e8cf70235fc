"""A piecewise-linear curve y(s) becomes weights λ on its corners, with s and y their means.

Only two neighbouring weights may be positive. A Boolean δ_i for each inner corner says whether s is
past it: Σ_{j>i} λ_j ≤ δ_i ≤ Σ_{j≥i} λ_j. A convex curve that is wanted low needs none, since no
mean of its corners lies below it.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import LARGEST_BOUND, ROUNDINGS_OF_DATA, ULP
from bbbx.interval._forward import enclose
from bbbx.model._look_ups import Curve
from bbbx.model._model import Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.presolve._boxes import tightened
from bbbx.presolve.logic._builder import ModelBuilder


def with_ranges(model: Model, curves: list[Curve]) -> Model | None:
    """The model with bounds on each curve's argument and value.

    None if an argument has none, or may be undefined: its row would then rule out points at which
    the curve's value is not even used.
    """
    free = np.full(model.rows, np.inf)
    arguments, rows = [curve.argument for curve in curves], [curve.row for curve in curves]
    defining = replace(model, row_lower=-free, row_upper=free)
    defining.row_lower[rows] = model.row_lower[rows]
    defining.row_upper[rows] = model.row_upper[rows]
    lower, upper, waiting = model.lower.copy(), model.upper.copy(), curves
    while waiting:  # one curve's value may be a part of another's argument
        box = tightened(replace(defining, lower=lower, upper=upper), tolerance=0.0)
        if box is None:
            return None
        is_bounded = np.maximum(-box.lower, box.upper) < LARGEST_BOUND
        is_bounded[arguments] &= _are_numbers(model, curves, lower, upper)
        ready = [curve for curve in waiting if is_bounded[curve.argument]]
        if not ready:
            return None
        for curve in ready:
            s, y = curve.argument, curve.variable
            lower[s], upper[s] = (_onto_knot(curve, end[s]) for end in box)
            values = _corners(curve, lower[s], upper[s])[1]
            lower[y], upper[y] = values.min(), values.max()
        waiting = [curve for curve in waiting if not is_bounded[curve.argument]]
    return replace(model, lower=lower, upper=upper)


def _are_numbers(model: Model, curves: list[Curve], lower: Floats, upper: Floats) -> Mask:
    """For each curve, whether the expression of its argument is finite throughout a box."""
    program, box = model.evaluator.value_program, np.array([lower, upper])
    box[:, [curve.argument for curve in curves]] = 0.0
    low, high, flags = enclose(program, *box).at(program.outputs[1:])
    is_number = np.ones(model.rows, bool)
    is_number[: len(low)] = (flags & MAYBE_NAN == 0) & np.isfinite(low) & np.isfinite(high)
    return is_number[[curve.row for curve in curves]]


def _onto_knot(curve: Curve, end: float) -> float:
    """The knot from which a bound differs only by its outward rounding, if there is one."""
    knot = curve.knots[np.abs(curve.knots - end).argmin()]
    return float(knot if abs(knot - end) <= ROUNDINGS_OF_DATA * ULP * abs(knot) else end)


def _value(curve: Curve, s: Floats) -> Floats:
    before, after = np.minimum(s - curve.knots[0], 0.0), np.maximum(s - curve.knots[-1], 0.0)
    beyond = curve.end_slopes[0] * before + curve.end_slopes[1] * after
    return np.interp(s, curve.knots, curve.values) + beyond


def _corners(curve: Curve, lower: float, upper: float) -> tuple[Floats, Floats]:
    places = np.unique(np.append(curve.knots.clip(lower, upper), [lower, upper]))
    return places, _value(curve, places)


def link_curves(builder: ModelBuilder, curves: list[Curve]) -> None:
    wishes, fills = _wishes(builder) if curves else {}, []
    for curve in curves:
        places, values = _corners(
            curve, builder.lower[curve.argument], builder.upper[curve.argument]
        )
        weights = builder.variables(len(places), 0.0, 1.0)
        builder.add_row(weights, np.ones(len(places)), 1.0, 1.0)
        builder.add_row([curve.argument, *weights], [-1.0, *places], 0.0, 0.0)
        builder.add_row([curve.variable, *weights], [-1.0, *values], 0.0, 0.0)
        slopes = np.diff(values) / np.diff(places)
        noise = ROUNDINGS_OF_DATA * ULP * (np.abs(slopes[1:]) + np.abs(slopes[:-1]))
        is_benign = all((wish * np.diff(slopes) >= -noise).all() for wish in wishes[curve.variable])
        steps = builder.variables(0 if is_benign else len(places) - 2, 0.0, 1.0, integer=True)
        builder.has_cases |= not is_benign
        for i, step in enumerate(steps, 1):
            builder.add_row(
                [step, *weights[i + 1 :]], [-1.0, *np.ones(len(steps) + 1 - i)], -math.inf, 0.0
            )
            builder.add_row([step, *weights[:i]], np.ones(i + 1), -math.inf, 1.0)
        fills.append(partial(_weigh, curve.argument, places, weights, steps))
    if curves:
        builder.steps += [partial(_follow, builder.model, curves), *fills]


def _wishes(builder: ModelBuilder) -> dict[int, set[int]]:
    """For each variable: 1 if something gains from its being too low, and -1 if too high."""
    model, graph = builder.model, builder.graph
    wishes: dict[int, set[int]] = defaultdict(set)

    def note(variable: int, factor: float, lower: float, upper: float) -> None:
        sides = [side for side, bound in ((1, upper), (-1, lower)) if math.isfinite(bound)]
        wishes[variable].update(side if factor > 0.0 else -side for side in sides)

    for i, j, factor in zip(*model.linear_pattern, model.linear_values, strict=True):
        row = i + model.nonlinear_rows
        note(int(j), factor, model.row_lower[row], model.row_upper[row])
    inner = []
    for number, function in enumerate(builder.functions):
        for term, factor in graph.sum_of(function.node).terms.items():
            if term < model.size:
                note(term, factor, function.lower, function.upper if number else 0.0)
            else:
                inner.append(term)
    for node in graph.beneath(*inner):
        wishes[node] |= {1, -1}
    return wishes


def _follow(model: Model, curves: list[Curve], x: Floats) -> None:
    """Set the curves' arguments and values, in as many passes as they are nested."""
    arguments, rows = [curve.argument for curve in curves], [curve.row for curve in curves]
    for _ in curves:
        before, x[arguments] = x[arguments], 0.0
        x[arguments] = np.nan_to_num((model.constraints(x[: model.size]) - model.row_upper)[rows])
        for curve in curves:
            x[curve.variable] = _value(curve, x[curve.argument])
        if np.array_equal(before, x[arguments]) and before.any():
            return


def _weigh(argument: int, places: Floats, weights: Ints, steps: Ints, x: Floats) -> None:
    filled = np.clip((x[argument] - places[:-1]) / np.diff(places), 0.0, 1.0)
    x[weights] = -np.diff(filled, prepend=1.0, append=0.0)
    x[steps] = (x[argument] > places[1:-1])[: len(steps)]
