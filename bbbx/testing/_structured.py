"""Models with switched continuous variables, which are what cuts are made for.

Each optimum comes from trying every setting of the integer variables. What is left then has a
solution by algebra.
"""

import itertools
import math

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._disguises import big_m
from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula, Ridge
from bbbx.testing._solved import Solved


def _count(draw: Draws) -> int:
    return min(draw.size + 1, 5)


def _numbers(draw: Draws, count: int, low: int, high: int) -> Floats:
    return np.array([draw.number(low, high) for _ in range(count)], float)


def _settings(count: int, most: int = 1) -> Floats:
    return np.array(list(itertools.product(range(most + 1), repeat=count)), float)


def _large(draw: Draws) -> float:
    """An M that is enough for every model here, and often far too much."""
    return 100.0 * 10 ** (draw.number(0, 1) * draw.number(1, 11))


def _switched(solved: Solved, amount: int, switch: int, size: float) -> None:
    solved.inequalities.append(solved.linear({amount: 1, switch: -size}))


def flow(draw: Draws) -> Solved:
    """A demand goes through one or two stages of parallel arcs, each with a fixed charge."""
    solved, demand = Solved(), draw.number(2, 12)
    stages = [_stage(draw, solved, demand) for _ in range(draw.number(1, 2))]
    arrived = dict.fromkeys(stages[-1], -1.0)
    (solved.equalities if draw.number(0, 1) else solved.inequalities).append(
        solved.linear(arrived, demand)
    )
    if len(stages) == 2:
        solved.equalities.append(solved.linear(dict.fromkeys(stages[0], 1.0) | arrived))
    return solved


def _stage(draw: Draws, solved: Solved, demand: int) -> list[int]:
    """Add arcs of which up to `most` copies are opened. The open ones fill, the cheapest first."""
    count, most = min(_count(draw), 4), draw.number(1, 2)
    prices, charges = np.sort(_numbers(draw, count, 1, 5)), _numbers(draw, count, 1, 20)
    # Decimals round when they meet a big M. No sum of these is whole, so none ties with the demand.
    capacities = _numbers(draw, count, 1, 8) + math.ceil(demand / count) + 0.3 * draw.number(0, 1)
    settings = _settings(count, most)
    carried = np.minimum(np.cumsum(settings * capacities, axis=1), demand)
    amounts = np.diff(carried, axis=1, prepend=0)
    best = np.where(
        carried[:, -1] == demand, amounts @ prices + settings @ charges, np.inf
    ).argmin()
    arcs = []
    for j, capacity in enumerate(capacities):
        amount, opened, charge = amounts[best, j], settings[best, j], charges[j]
        form = draw.number(0, 2) if most == 1 else 0
        arcs.append(arc := solved.add(0, capacity if form else math.inf, amount))
        solved.objective += solved.linear({arc: prices[j]})
        if form < 2:
            switch = solved.add(0, most, opened, integer=True)
            _switched(solved, arc, switch, _large(draw) if form else capacity)
            solved.objective += solved.linear({switch: charge})
        else:
            closed = solved.add(0, 1, 1 - opened, integer=True)
            room = big_m(solved, _large(draw), closed, binds_at=1)
            solved.inequalities.append(solved.linear({arc: 1}) + room)
            solved.objective += solved.linear({closed: -charge}, charge)
    return arcs


def lot_sizing(draw: Draws) -> Solved:
    """Wagner and Whitin's model. Each demand is made at the set-up that is cheapest for it."""
    count, holding = _count(draw), draw.number(1, 3)
    demands, prices, charges = (_numbers(draw, count, 1, high) for high in (9, 5, 30))
    periods, settings = np.arange(count), _settings(count)
    waits = periods[:, None] - periods  # by the period of the demand, and that of its making
    costs = np.where((waits >= 0) & (settings[:, None] > 0), prices + holding * waits, np.inf)
    best = (costs.min(axis=2) @ demands + settings @ charges).argmin()
    lots = np.bincount(costs[best].argmin(axis=1), demands, count)
    stocks = np.cumsum(lots - demands)

    solved, size = Solved(), _large(draw)
    carried: dict[int, float] = {}
    for t in range(count):
        lot = solved.add(0, math.inf, lots[t])
        stock = solved.add(0, math.inf if t < count - 1 else 0, stocks[t])
        setup = solved.add(0, 1, settings[best, t], integer=True)
        _switched(solved, lot, setup, size)
        solved.equalities.append(solved.linear(carried | {lot: 1, stock: -1}, -demands[t]))
        solved.objective += solved.linear({lot: prices[t], stock: holding, setup: charges[t]})
        carried = {stock: 1}
    return solved


def disjunction(draw: Draws) -> Solved:
    """The point nearest to a target in one of several rectangles, each of which has a charge."""
    count = min(_count(draw), 4)
    axes = np.array([[1.0, 1.0], [1.0, -1.0]]) if draw.number(0, 1) else np.eye(2)
    lows = _numbers(draw, 2 * count, -8, 6).reshape(count, 2)
    highs = lows + _numbers(draw, 2 * count, 0, 3).reshape(count, 2)
    target, charges = _numbers(draw, 2, -8, 8) / 2, _numbers(draw, count, 0, 9)
    nearest = np.clip(target, lows, highs)
    best = (((nearest - target) ** 2).sum(axis=1) + charges).argmin()

    solved, size = Solved(), _large(draw)
    for value in axes @ nearest[best] / (axes[0] @ axes[0]):
        solved.add(-10, 10, value)
    squares = [Ridge("square", 1, tuple(axis), -t) for axis, t in zip(axes, target, strict=True)]
    solved.objective = Formula((0, 0), ridges=tuple(squares))
    choices = [solved.add(0, 1, float(k == best), integer=True) for k in range(count)]
    for choice, low, high in zip(choices, lows, highs, strict=True):
        for slopes, limit in zip([*axes, *-axes], [*high, *-low], strict=True):
            side = solved.linear(dict(enumerate(slopes)), -limit)
            solved.inequalities.append(side + big_m(solved, size, choice, binds_at=1))
    solved.objective += solved.linear(dict(zip(choices, charges, strict=True)))
    solved.equalities.append(solved.linear(dict.fromkeys(choices, 1.0), -1))
    return solved


def semicontinuous(draw: Draws) -> Solved:
    """Units that are off, or run within a range at a charge plus a square, share a demand."""
    count = _count(draw)
    weights, charges = _numbers(draw, count, 1, 8) / 4, _numbers(draw, count, 1, 20)
    least = _numbers(draw, count, 0, 2)
    most = least + _numbers(draw, count, 2, 8)
    demand = least[0] + draw.number(1, 4) * (most[0] - least[0]) / 4
    settings = _settings(count)
    settings = settings[(settings @ least <= demand) & (demand <= settings @ most)]
    outputs = _dispatch(weights, settings * least, settings * most, demand)
    best = (outputs**2 @ weights + settings @ charges).argmin()

    solved, units, has_epigraphs = Solved(), [], draw.number(0, 1)
    for j, value in enumerate(outputs[best]):
        units.append(output := solved.add(0, most[j], value))
        running = solved.add(0, 1, settings[best, j], integer=True)
        _switched(solved, output, running, _large(draw) if draw.number(0, 1) else most[j])
        solved.inequalities.append(solved.linear({running: least[j], output: -1}))
        solved.objective += solved.linear({running: charges[j]})
        if has_epigraphs:
            cost = solved.add(0, math.inf, weights[j] * value**2)
            square = solved.ridge("square", weights[j], {output: 1})
            solved.inequalities.append(square + solved.linear({cost: -1}))
            solved.objective += solved.linear({cost: 1})
        else:
            solved.objective += solved.ridge("square", weights[j], {output: 1})
    solved.equalities.append(solved.linear(dict.fromkeys(units, 1.0), -demand))
    return solved


def _dispatch(weights: Floats, least: Floats, most: Floats, demand: float) -> Floats:
    """For each row of limits, the x = clip(μ/weights) that add up to the demand, by bisection."""
    low, high = np.zeros((len(least), 1)), np.full((len(least), 1), 32.0)
    for _ in range(55):
        middle = (low + high) / 2
        outputs = np.clip(middle / weights, least, most)
        short = outputs.sum(axis=1, keepdims=True) < demand
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return outputs
