"""How large a function's terms are at a point. The tolerances are shares of that.

A variable's term is the function's slope in it times its *reach*: its distance from 0, but no more
than the width of its range, so that a far origin counts for nothing. Function 0 is the objective,
and function i + 1 is row i.
"""

import contextlib

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import NoDerivative
from bbbx.base._tolerances import (
    FEASIBILITY,
    INTEGER_TERMS_IN_REAL_STEPS,
    INTEGER_TERMS_IN_STEPS,
    LEAST_REACH,
    RELATIVE_FEASIBILITY,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.model._model import Model

#: A secant spans this share of a continuous variable's reach, or one step of an integer one.
_SECANT = 1 / 16
_MOST_SECANTS = 32


class Terms:
    """The terms of all the functions of a model at one point."""

    def __init__(self, model: Model, x: Floats) -> None:
        self._model, self._x = model, x
        evaluator, linear = model.evaluator, model.linear_pattern
        functions, columns = evaluator.jacobian_pattern
        self.functions = np.concatenate([functions, linear.rows + model.nonlinear_rows + 1])
        self.columns = np.concatenate([columns, linear.columns])
        slopes = np.zeros(len(functions))
        with contextlib.suppress(NoDerivative):  # a black box has only secants
            slopes = evaluator.jacobian(x)
        self.slopes = _finite(np.abs(np.concatenate([slopes, model.linear_values])))
        widths = model.upper - model.lower
        #: One step of an integer variable. Of a continuous one, 1 or its whole range.
        self.step = np.where(model.integer, 1.0, np.clip(widths, 0.0, 1.0))
        distance = np.where(widths > 0.0, np.minimum(np.abs(x), widths), np.abs(x))
        self.reach = np.maximum(distance, np.where(model.integer, 1.0, LEAST_REACH * self.step))

    def sums(self, weights: Floats) -> Floats:
        """For each function, the sum of its slopes' sizes times these weights of the variables."""
        return self._by_function(self.slopes * weights[self.columns])

    def sizes(self) -> Floats:
        """For each function, the sum of its terms. A big M counts for little among them."""
        integer, count = self._model.integer, self._model.rows + 1
        is_integer = integer[self.columns]
        finest = np.full(count, np.inf)
        counts = is_integer & (self.slopes > 0.0)
        np.minimum.at(finest, self.functions[counts], self.slopes[counts])
        real_steps = self.sums(np.where(integer, 0.0, np.maximum(self.step, self.reach)))
        most = np.minimum(
            INTEGER_TERMS_IN_STEPS * finest,
            INTEGER_TERMS_IN_REAL_STEPS * np.where(real_steps > 0.0, real_steps, np.inf),
        )
        whole = np.minimum(self.sums(np.where(integer, self.reach, 0.0)), most)
        return self.sums(np.where(integer, 0.0, self.reach)) + whole

    def use_secants(self, wanted: Mask) -> None:
        """Raise the slopes of these functions to their secants, in some of their variables.

        A slope says nothing of a table, or of a square at its bottom. Of a variable's two secants
        the lesser counts, unless it is 0.
        """
        model, x = self._model, self._x
        entries = np.flatnonzero(wanted[self.functions] & (self.functions <= model.nonlinear_rows))
        variables = np.unique(self.columns[entries])
        variables = variables[:: -(-len(variables) // _MOST_SECANTS) or 1]
        moves = np.where(model.integer, 1.0, _SECANT * self.reach)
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

    def _by_function(self, entries: Floats) -> Floats:
        return np.bincount(self.functions, entries, self._model.rows + 1).astype(np.float64)


def values_at(model: Model, x: Floats) -> Floats:
    """The objective and the nonlinear rows, even of a black box."""
    try:
        return model.evaluator.values(x)
    except NoDerivative:
        return model.evaluator.values_at(x[None])[0]


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


@np.errstate(all="ignore")
def missed_rows(model: Model, x: Floats, violations: Floats) -> Ints:
    """The rows that these violations at x put outside their tolerances.

    A row may be missed by a small share of its terms, or by their rounding, but never by more than
    `FEASIBILITY`.
    """
    scales = model.row_scales
    missed = ~(violations <= FEASIBILITY * scales)
    if missed.any() or not violations.any():
        return np.flatnonzero(missed)
    terms = Terms(model, x)

    def outside() -> Mask:
        rounding = ROUNDINGS_OF_DATA * ULP * terms.sums(np.abs(x))
        share = np.minimum(RELATIVE_FEASIBILITY * terms.sizes(), FEASIBILITY)
        return violations > np.maximum(rounding, share)[1:]

    missed = outside()
    if missed.any() and not missed[model.nonlinear_rows :].any():
        terms.use_secants(np.append(False, missed))
        missed = outside()
    return np.flatnonzero(missed)


@np.errstate(all="ignore")
def objective_size(model: Model, x: Floats) -> float:
    """The size of the objective's terms at x.

    A continuous variable at or near 0 has the reach that its rows give it, as t has in f(x) ≤ t.
    """
    terms = Terms(model, x)
    functions, columns = terms.functions, terms.columns
    has_cost = np.isin(np.arange(model.size), columns[functions == 0]) & ~model.integer
    entries = np.flatnonzero(has_cost[columns] & (functions > 0) & (terms.slopes > 0.0))
    terms.use_secants(np.isin(np.arange(model.rows + 1), np.append(0, functions[entries])))
    lent = terms.sizes()[functions[entries]] / terms.slopes[entries]
    least = np.full(model.size, np.inf)
    np.minimum.at(least, columns[entries], lent)
    terms.reach = np.maximum(terms.reach, np.minimum(_finite(least), terms.step))
    return float(terms.sizes()[0])
