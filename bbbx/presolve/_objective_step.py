"""The step of an objective whose values lie on a grid: a better point is better by that much."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

import numpy as np

from bbbx.base._tolerances import (
    FEASIBILITY,
    MOST_STEPS_IN_LARGEST,
    MOST_STEPS_IN_SMALLEST,
    OPERAND_CLEARANCE,
    STEP_CLEARANCE,
    STEP_ROUNDING,
)
from bbbx.interval._expressions import LEAF, Expressions
from bbbx.interval._sums import Sum
from bbbx.model._model import Model
from bbbx.operators._catalogue import JUMPS
from bbbx.operators._operator import Op

_DEEPEST = 30
#: On a longer tape, reading it would cost more than the step saves.
_LONGEST_TAPE = 3000


def objective_step(model: Model) -> float:
    """A δ > 0 by whose multiples the objective's values at feasible points differ, or 0."""
    evaluator, (functions, columns) = model.evaluator, model.evaluator.jacobian_pattern
    used = columns[functions == 0]
    real = used[~model.integer[used] & (model.lower < model.upper)[used]]
    if evaluator.nonlinear[real].any() or len(evaluator.value_program.code) > _LONGEST_TAPE:
        return 0.0
    grid = _Grid(model)
    if evaluator.degree[0] > 1:
        total = grid.sum_of(0)
    else:
        point = np.clip(0.0, model.lower, model.upper)
        slope = model.gradient(point)
        terms = dict(zip(used.tolist(), slope[used].tolist(), strict=True))
        with np.errstate(all="ignore"):
            total = Sum(terms, model.objective(point) - float(slope @ point))
    step = grid.step_of(total) if total.terms else math.nan
    return step if step > 0.0 else 0.0


def common_step(numbers: Iterable[float]) -> float:
    """The largest number of which all are multiples: 0 if all are 0, NaN if there is none."""
    sizes = {abs(number) for number in numbers} - {0.0}
    if not sizes:
        return 0.0
    if not math.isfinite(sum(sizes)):
        return math.nan
    least, parts = min(sizes), 1
    for size in sorted(sizes):
        steps = size / least * parts
        if steps > MOST_STEPS_IN_LARGEST:
            return math.nan
        if abs(steps - round(steps)) > STEP_ROUNDING * steps:
            fraction = Fraction(steps).limit_denominator(MOST_STEPS_IN_SMALLEST // parts)
            if abs(steps - fraction) > STEP_ROUNDING * steps:
                return math.nan
            parts *= fraction.denominator
    return least / parts


class _Grid:
    """A node's unit is a number of which its value is always a multiple, or NaN for none."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._units: dict[int, float] = {}

    @cached_property
    def _graph(self) -> Expressions:
        model = self._model
        return Expressions(model.evaluator.value_program, model.lower, model.upper)

    def sum_of(self, function: int) -> Sum:
        """The objective (0) or a row. It has no terms if it cannot be read."""
        model = self._model
        if function > model.nonlinear_rows:
            rows, columns = model.linear_pattern
            entries = rows == function - model.nonlinear_rows - 1
            values = model.linear_values[entries].tolist()
            return Sum(dict(zip(columns[entries].tolist(), values, strict=True)), 0.0)
        if model.evaluator.value_program.callback:
            return Sum({}, 0.0)
        return self._graph.sum_of(self._graph.outputs[function])

    def step_of(self, total: Sum) -> float:
        """The step of a sum, whose real variables may be defined by equalities."""
        steps, perturb = [], 0.0
        for node, coefficient in total.terms.items():
            step = self._term_step(node) if coefficient else 0.0
            if math.isnan(step) and node < self._model.size:
                step, tolerance = self._defined_step(node)
                perturb += abs(coefficient) * tolerance
            if math.isnan(step):
                return step
            steps.append(coefficient * step)
        step = common_step(steps)
        perturb += self._rounding(total, steps, step)
        return step if step >= STEP_CLEARANCE * perturb else math.nan

    def _rounding(self, total: Sum, steps: list[float], step: float) -> float:
        """How far rounding can take a sum off its grid, beyond a share of the sum's own value.

        That is a share of what may cancel in it. Steps that are exact multiples keep to the grid
        however far they go, and then only the size of the box's nearest point counts.
        """
        if not step > 0.0:
            return 0.0
        ends = [sorted(c * end for end in self._range(k)) for k, c in total.terms.items() if c]
        size = abs(total.constant) + sum(max(low, -high, 0.0) for low, high in ends)
        if any(math.fmod(one, step) for one in steps):
            below, above = (
                sum(max(-low, 0.0) for low, _ in ends),
                sum(max(h, 0.0) for _, h in ends),
            )
            size += min(below, above)
        return STEP_ROUNDING * size

    def _range(self, node: int) -> tuple[float, float]:
        if node < self._model.size:
            return float(self._model.lower[node]), float(self._model.upper[node])
        return self._graph.low[node], self._graph.high[node]

    def _term_step(self, node: int) -> float:
        model = self._model
        if node >= model.size:
            return self._unit(node, 0)
        if model.lower[node] == model.upper[node]:
            return 0.0
        return 1.0 if model.integer[node] else math.nan

    def _defined_step(self, j: int) -> tuple[float, float]:
        """The step that an equality gives a real variable, and how far it may stray from it."""
        model = self._model
        rows, columns = model.jacobian_pattern
        for row in rows[columns == j].tolist():
            if model.row_lower[row] == model.row_upper[row]:
                total = self.sum_of(row + 1)
                if own := abs(total.terms.get(j, 0.0)):
                    others = {k: c for k, c in total.terms.items() if k != j}
                    steps = [c * self._term_step(k) for k, c in others.items()]
                    if not math.isnan(step := common_step(steps)):
                        rest = Sum(others, total.constant - float(model.row_lower[row]))
                        return step / own, (FEASIBILITY + self._rounding(rest, steps, step)) / own
        return math.nan, 0.0

    def _sum_unit(self, total: Sum, depth: int) -> float:
        units = [total.constant, *(c * self._unit(node, depth) for node, c in total.terms.items())]
        unit = common_step(units)
        if unit > 0.0 and not any(math.fmod(one, unit) for one in units) and not total.remainder:
            return unit
        return unit if unit >= OPERAND_CLEARANCE * self._rounding(total, units, unit) else math.nan

    def _unit(self, node: int, depth: int) -> float:
        if node not in self._units:
            self._units[node] = self._derive_unit(node, depth + 1) if depth < _DEEPEST else math.nan
        return self._units[node]

    def _derive_unit(self, node: int, depth: int) -> float:
        graph = self._graph
        op, a, b, c = graph.code[node]

        def unit(operand: int) -> float:
            return self._sum_unit(graph.sum_of(operand), depth)

        if op == LEAF:
            return 1.0 if self._model.integer[node] else math.nan
        if op in JUMPS:
            return 1.0
        if op in (Op.MUL, Op.SQUARE):
            return unit(a) * unit(b)
        if op == Op.POW and not graph.kind[b] and graph.low[b] in range(1, _DEEPEST):
            return math.prod([unit(a)] * int(graph.low[b]))
        if op in (Op.ABS, Op.MAX, Op.MIN):
            return common_step([unit(a), unit(b)])
        return common_step([unit(b), unit(c)]) if op == Op.SELECT else math.nan
