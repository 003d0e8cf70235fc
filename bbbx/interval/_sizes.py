"""How large a function's terms are at a point. The tolerances are shares of that.

A variable's term is the function's slope in it times its *reach*: its distance from 0. So that a
far origin does not count, that is cut to the width of its range, and to its distance from its
nearer bound or 1. Function 0 is the objective, and function i + 1 is row i.
"""

import contextlib
from functools import cached_property

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import NoDerivative
from bbbx.base._tolerances import (
    ABSOLUTE_GAP,
    BIG_M,
    FEASIBILITY,
    HELD_TERMS,
    LEAST_REACH,
    RELATIVE_FEASIBILITY,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.interval._forward import enclose
from bbbx.model._model import Model
from bbbx.operators._catalogue import IS_JUMP

#: A secant spans this share of a continuous variable's reach, or one step of an integer one.
_SECANT = 1 / 16
_MOST_SECANTS = 32
_FEW = 4.0  # times the tape's rounding error: the user's own call rounds in another order


class Terms:
    """The terms of all the functions of a model at one point."""

    def __init__(self, model: Model, x: Floats) -> None:
        self._model, self._x = model, x
        self.functions, self.columns = model.incidence
        slopes, entries = np.zeros(len(self.functions)), len(model.evaluator.jacobian_pattern.rows)
        with contextlib.suppress(NoDerivative):  # a black box has only secants
            slopes[:entries] = model.evaluator.jacobian(x)
        slopes[entries : entries + len(model.linear_values)] = model.linear_values
        self.slopes = _finite(np.abs(slopes))
        widths = model.upper - model.lower
        #: One step of an integer variable. Of a continuous one, 1 or its whole range.
        self.step = np.where(model.integer, 1.0, np.clip(widths, 0.0, 1.0))
        to_bound = np.minimum(x - model.lower, model.upper - x)
        most = np.where(widths > 0.0, np.minimum(widths, np.maximum(to_bound, 1.0)), np.inf)
        self.reach = np.maximum(np.minimum(np.abs(x), most), model.integer)
        self._is_inside = ~model.integer & (to_bound > 0.0) & (x != 0.0)
        #: The continuous variables that are clear of 0 and their bounds. A solve leaves noise in
        #: them. One that is within such noise of a bound must not widen a tolerance by leaving it.
        self.is_loose = self._is_inside & (to_bound > 2 * RELATIVE_FEASIBILITY * self.reach)

    def sums(self, weights: Floats | Mask) -> Floats:
        """For each function, the sum of its slopes' sizes times these weights of the variables."""
        return self._by_function(self.slopes * weights[self.columns])

    def sizes(self) -> Floats:
        """For each function, the sum of its terms. A big M counts for nothing among them."""
        model, functions, columns = self._model, self.functions, self.columns
        integer, is_fixed = model.integer[columns], (self.step == 0.0)[columns]
        steps = self.slopes * np.where(integer, 1.0, np.maximum(self.step, self.reach)[columns])
        # Only a slope that is the same everywhere says how fine a continuous variable's step is.
        is_straight, is_real = self._are_straight, ~integer & ~is_fixed
        whole, real = self._least(steps, integer), self._least(steps, is_real & is_straight)
        finest = np.where(integer, real[functions], self._least(steps, is_real)[functions])
        is_held = is_fixed | (steps <= BIG_M * np.minimum(whole[functions], finest))
        is_held &= ~self.is_loose[columns]
        # Beside continuous variables, the largest integer term is a switch, however small it looks.
        largest = np.zeros(model.rows + 1)
        np.maximum.at(largest, functions, steps * (is_held & integer))
        is_largest = is_held & integer & (steps == largest[functions])
        has_switch = (self._by_function(is_largest) == 1) & (self._by_function(is_real) > 0)
        is_held &= ~(is_largest & has_switch[functions])
        held = self._by_function(self.slopes * self.reach[columns] * is_held)
        most = np.minimum(BIG_M * whole, HELD_TERMS * real)
        # A row that a Boolean has switched off may have no terms left, but for its data's rounding.
        floor = np.where(whole < np.inf, LEAST_REACH * self._least(steps, ~is_fixed), 0.0)
        return self.sums(self.reach * self.is_loose) + np.minimum(held, most) + floor

    @cached_property
    def _are_straight(self) -> Mask:
        """For each term, whether its slope is the same a little way off."""
        model, x = self._model, self._x
        are = (self.functions > model.nonlinear_rows) | ~model.evaluator.nonlinear[self.columns]
        if model.integer.any() and not (are | model.integer[self.columns]).all():
            moves = _SECANT * np.maximum(self.step, self.reach) * ~model.integer
            moved = np.where(x + moves <= model.upper, x + moves, x - moves)
            with contextlib.suppress(NoDerivative):
                here, there = map(model.evaluator.jacobian, (x, np.maximum(moved, model.lower)))
                are[: len(here)] |= here == there
        return are

    def _least(self, entries: Floats, among: Mask) -> Floats:
        """For each function, the least of these entries that is not 0, or inf."""
        least, among = np.full(self._model.rows + 1, np.inf), among & (entries > 0.0)
        np.minimum.at(least, self.functions[among], entries[among])
        return least

    def tolerances(self) -> Floats:
        """For each row: a small share of its terms, or else their rounding."""
        share = np.minimum(RELATIVE_FEASIBILITY * self.sizes()[1:], FEASIBILITY)
        return np.minimum(np.maximum(self.roundings(), share), FEASIBILITY * self._model.row_scales)

    def roundings(self) -> Floats:
        """For each row, what the last bits of its continuous variables can do to it."""
        return ROUNDINGS_OF_DATA * ULP * self.sums(np.abs(self._x) * self._is_inside)[1:]

    def use_secants(self, wanted: Mask, among: Mask) -> None:
        """Raise the slopes of these functions to their secants, in some of the variables `among`.

        A slope says nothing of a table, or of a square at its bottom. Of a variable's two secants
        the lesser counts, unless it is 0.
        """
        model, x = self._model, self._x
        entries = np.flatnonzero(wanted[self.functions] & (self.functions <= model.nonlinear_rows))
        variables = np.intersect1d(self.columns[entries], np.flatnonzero(among))
        variables = variables[:: -(-len(variables) // _MOST_SECANTS) or 1]
        reach = np.maximum(self.reach, LEAST_REACH * self.step)
        moves = np.where(model.integer, 1.0, _SECANT * reach)
        here = values_at(model, x) if len(variables) else x
        for j in variables.tolist():
            own, secants = entries[self.columns[entries] == j], []
            for end in (x[j] - moves[j], x[j] + moves[j]):
                moved = x.copy()
                moved[j] = min(max(end, model.lower[j]), model.upper[j])
                rise = (values_at(model, moved) - here)[self.functions[own]]
                secant = _finite(np.abs(rise / (moved[j] - x[j])))
                secants.append(np.where(secant > 0.0, secant, np.nan))
            self.slopes[own] = np.fmax(self.slopes[own], np.fmin(*secants))

    def _by_function(self, entries: Floats | Mask) -> Floats:
        return np.bincount(self.functions, entries, self._model.rows + 1).astype(np.float64)


def values_at(model: Model, x: Floats) -> Floats:
    """The objective and the nonlinear rows, even of a black box."""
    try:
        return model.evaluator.values(x)
    except NoDerivative:
        return model.evaluator.values_at(x[None])[0]


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def rounding_errors(model: Model, x: Floats) -> Floats:
    """How far rounding can move each function on a tape at x, as where large constants cancel.

    All are 0 if it may decide a jump, whose step is no rounding error.
    """
    program, errors = model.evaluator.value_program, np.zeros(model.rows + 1)
    if not program.callback:
        low, high, _ = enclose(program, x, x)
        if not (low < high)[program.first :][IS_JUMP[program.code[:, 0]]].any():
            errors[: len(program.outputs)] = _FEW * _finite((high - low)[program.outputs])
    return errors


@np.errstate(all="ignore")
def missed_rows(model: Model, x: Floats, violations: Floats) -> Ints:
    """The rows that these violations at x put outside their tolerances."""
    far = ~(violations <= FEASIBILITY * model.row_scales)
    if not violations[~far].any():
        return np.flatnonzero(far)
    terms = Terms(model, x)
    near = ~far & (violations > terms.tolerances())
    if near[: model.nonlinear_rows].any():
        terms.use_secants(np.append(False, near), model.integer)
        near &= violations > np.maximum(terms.tolerances(), rounding_errors(model, x)[1:])
    return np.flatnonzero(far | near)


@np.errstate(all="ignore")
def objective_size(model: Model, x: Floats) -> float:
    """The size of the objective's terms at x.

    A continuous variable that is near 0, and on neither of its bounds, has the reach that its rows
    give it. So has t in f(x) ≤ t. Near a bound, that adds no more to the gap than twice what the
    variable could still gain, or a heavy penalty on a slack's noise would hide the other terms.
    """
    terms = Terms(model, x)
    functions, columns = terms.functions, terms.columns
    has_cost = np.isin(np.arange(model.size), columns[functions == 0]) & ~model.integer
    to_bound = np.minimum(x - model.lower, model.upper - x)
    has_cost &= to_bound > 0.0
    entries = np.flatnonzero(has_cost[columns] & (functions > 0) & (terms.slopes > 0.0))
    wanted = np.isin(np.arange(model.rows + 1), np.append(0, functions[entries]))
    terms.use_secants(wanted, model.lower < model.upper)
    lent = terms.sizes()[functions[entries]] / terms.slopes[entries]
    least = np.full(model.size, np.inf)
    np.minimum.at(least, columns[entries], lent)
    most = np.minimum(terms.step, 2 * to_bound / ABSOLUTE_GAP)
    terms.reach = np.maximum(terms.reach, np.minimum(_finite(least), most))
    terms.reach = np.maximum(terms.reach, LEAST_REACH * terms.step)
    terms.is_loose |= has_cost
    return float(terms.sizes()[0])
