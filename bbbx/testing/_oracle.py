"""The optimum of a small problem by enumeration. Nothing here uses the search or the tape."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import InputError
from bbbx.base._tolerances import (
    BIG_M,
    FEASIBILITY,
    LEAST_REACH,
    RELATIVE_FEASIBILITY,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.problem._problem import Problem
from bbbx.problem._variables import Discrete, OneOf, SemiContinuous
from bbbx.result._values import Solution
from bbbx.tracing.lowering._float64 import float64

_BATCH = 4096
_MOST_POINTS = 10**7
_MOST_SOLVES = 10**4
_NOISE = 1e-7

Values = tuple[Any, Any, Any]  # the objective to minimise, the inequalities and the equalities


class Flat:
    """A problem's own functions, of one flat vector."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._leaves = jax.tree.leaves(problem.variables)
        self.lower, self.upper, self.integer = (
            np.concatenate([np.ravel(getattr(leaf, name)) for leaf in self._leaves])
            for name in ("lower", "upper", "integer")
        )
        self.sign = -1.0 if problem.maximize else 1.0

    def unflatten(self, x: Any) -> Any:
        ends = np.cumsum([leaf.size for leaf in self._leaves])
        parts = zip(self._leaves, ends, strict=True)
        pieces = [x[end - leaf.size : end].reshape(leaf.shape) for leaf, end in parts]
        return jax.tree.unflatten(jax.tree.structure(self.problem.variables), pieces)

    def values(self, x: Any, xp: Any = jnp) -> Values:
        problem, point = self.problem, self.unflatten(x)

        def rows(function: Callable[..., Any] | None) -> Any:
            leaves = jax.tree.leaves(function(point, *problem.args)) if function else []
            return xp.concatenate([xp.zeros(0), *map(xp.ravel, leaves)])

        objective = xp.reshape(problem.objective(point, *problem.args), ())
        return self.sign * objective, rows(problem.inequalities), rows(problem.equalities)


def missed_by(inequalities: Any, equalities: Any) -> Floats:
    """Each row's violation, along the last axis. NaN where it is undefined."""
    return np.concatenate([np.maximum(inequalities, 0.0), np.abs(equalities)], axis=-1)


def terms_at(flat: Flat, evaluate: Callable[[Floats], Values], points: Floats) -> Floats:
    """The size of each row's term in each variable, by secants: a matrix for each variable."""

    def rows(at: Floats) -> Floats:
        return np.concatenate(evaluate(at)[1:], axis=-1)

    reach = np.maximum(np.abs(points), np.where(flat.integer, 1.0, LEAST_REACH))
    moves, here, terms = np.where(flat.integer, 1.0, reach / 16), rows(points), []
    for j, unit in enumerate(np.eye(points.shape[-1])):
        with np.errstate(all="ignore"):
            rises = [np.abs(rows(points + sign * unit * moves) - here) for sign in (1, -1)]
        rise = np.nan_to_num(rises, posinf=0.0).max(axis=0)
        terms.append(rise * (reach / moves)[..., j, None])
    return np.array(terms)


def _are_feasible(flat: Flat, evaluate: Callable[[Floats], Values], points: Floats) -> Mask:
    """Whether each point meets each row, within a share of its terms. A big M is none of those."""
    missed = missed_by(*evaluate(points)[1:])
    feasible = np.asarray((missed <= FEASIBILITY).all(axis=-1))
    if missed[feasible].any():
        terms = terms_at(flat, evaluate, points)
        finest = np.where(terms > 0.0, terms, np.inf).min(axis=0)
        sizes = np.minimum(terms.sum(axis=0), BIG_M * finest)
        rounding = ROUNDINGS_OF_DATA * ULP * terms.sum(axis=0)
        feasible &= (missed <= np.maximum(RELATIVE_FEASIBILITY * sizes, rounding)).all(axis=-1)
    return feasible


def enumerate_optimum(problem: Problem) -> Solution | None:
    """The best solution, found by trying every integer point. None if there is none.

    The integer variables must be bounded. Any continuous variables are left to SciPy's SLSQP at
    each integer point, so the answer is reliable only if the problem is convex in them.
    """
    flat = Flat(problem)
    choices, real = _choices(flat)
    mixed = real.any()
    best, least = None, math.inf
    with float64():
        evaluate = jax.jit(jax.vmap(flat.values))
        complete = _Completion(flat, real) if mixed else None
        for points, uppers in _boxes(flat, choices, _MOST_SOLVES if mixed else _MOST_POINTS):
            if complete is not None:
                points = np.array(list(map(complete, points, uppers)))
            objective = np.asarray(evaluate(points)[0])
            if complete is None:
                feasible = _are_feasible(flat, evaluate, points)
            else:
                feasible = np.array(list(map(complete.is_feasible, points)))
            usable = feasible & np.isfinite(objective)
            objective = np.where(usable, objective, np.inf)
            if objective.min() < least:
                best, least = points[objective.argmin()], float(objective.min())
    return None if best is None else Solution(flat.unflatten(best), flat.sign * least)


class _Choice(NamedTuple):
    """Some variables, and their bounds under each of some options."""

    variables: Ints
    options: float
    bounds: Callable[[Ints], tuple[Any, Any]]


def _choices(flat: Flat) -> tuple[list[_Choice], Mask]:
    """What is enumerated, and the variables that are still continuous after that."""
    choices, real, start = [], ~flat.integer, 0
    for leaf in jax.tree.leaves(flat.problem.variables):
        own, start = np.arange(start, start + leaf.size), start + leaf.size
        if isinstance(leaf, OneOf):
            choices += [_among(row, np.eye(len(row))) for row in own.reshape(-1, leaf.shape[-1])]
        elif isinstance(leaf, Discrete):
            choices += [_among(one, leaf.values[:, None]) for one in own[:, None]]
            real[own] = False
        else:
            has_zero = isinstance(leaf, SemiContinuous)
            choices += [_within(flat, j, has_zero) for j in own if has_zero or flat.integer[j]]
    return choices, real


def _among(variables: Ints, options: Floats) -> _Choice:
    return _Choice(variables, len(options), lambda k: (options[k], options[k]))


def _within(flat: Flat, j: int, has_zero: bool) -> _Choice:
    """Each whole number in a variable's range, or all of the range; and then 0."""
    low, high, count = flat.lower[j], flat.upper[j], 1.0
    if flat.integer[j]:
        low = high = np.ceil(low)
        count = max(np.floor(flat.upper[j]) - low + 1, 0)

    def bounds(k: Ints) -> tuple[Any, Any]:
        return np.where(k < count, low + k, 0)[:, None], np.where(k < count, high + k, 0)[:, None]

    return _Choice(np.array([j]), count + has_zero, bounds)


def _boxes(flat: Flat, choices: list[_Choice], most: int) -> Iterator[tuple[Floats, Floats]]:
    """Batches of lower and upper bounds, with each setting of the choices once."""
    if not (total := math.prod(float(choice.options) for choice in choices)) <= most:
        raise InputError(
            f"the problem has {total:,.0f} integer points, and enumeration can try {most:,}. "
            "Narrow the bounds of the integer variables."
        )
    for first in range(0, int(total), _BATCH):
        numbers = np.arange(first, min(first + _BATCH, int(total)))
        lower, upper = (np.tile(end, (len(numbers), 1)) for end in (flat.lower, flat.upper))
        for variables, count, bounds in choices:
            numbers, digit = np.divmod(numbers, int(count))
            lower[:, variables], upper[:, variables] = bounds(digit)
        yield lower, upper


class _Completion:
    """The best continuous values for given integer ones, by SLSQP from a few starts."""

    def __init__(self, flat: Flat, real: Mask) -> None:
        self._values, self._slopes = jax.jit(flat.values), jax.jit(jax.jacrev(flat.values))
        self._flat, self._real = flat, real

    def __call__(self, lower: Floats, upper: Floats) -> Floats:
        free = self._real & (lower < upper)
        if not free.any():
            return lower
        bounds = scipy.optimize.Bounds(lower[free], upper[free])
        near = np.clip(0.0, bounds.lb, bounds.ub)
        low, high = np.maximum(bounds.lb, near - 10), np.minimum(bounds.ub, near + 10)
        starts = [low + share * (high - low) for share in (0.52, 0.13, 0.91)]
        return min((self._descend(lower, free, bounds, start) for start in starts), key=self._merit)

    def is_feasible(self, point: Floats) -> bool:
        """SLSQP's noise is absolute, so it is measured by each row's continuous slopes."""
        noise = _NOISE * np.minimum(np.concatenate(self._units(point)[1:]), 1.0)
        is_noise = (missed_by(*self._values(point)[1:]) <= noise).all()
        return bool(is_noise or _are_feasible(self._flat, self._values, point))

    def _units(self, point: Floats) -> list[Floats]:
        """For the objective and for each row, its steepest slope in a continuous variable."""
        slopes = (np.abs(np.asarray(part))[..., self._real] for part in self._slopes(point))
        return [np.nan_to_num(part, posinf=0.0).max(axis=-1) for part in slopes]

    def _merit(self, point: Floats) -> float:
        objective = float(self._values(point)[0])
        return objective if math.isfinite(objective) and self.is_feasible(point) else math.inf

    def _descend(self, point: Floats, free: Mask, bounds: Any, start: Floats) -> Floats:
        def whole(y: Floats) -> Floats:
            x = point.copy()
            x[free] = np.clip(y, bounds.lb, bounds.ub)
            return x

        def value(y: Floats, part: int) -> Floats:
            return np.array(self._values(whole(y))[part]) / units[part]

        def slope(y: Floats, part: int) -> Floats:
            return np.array(self._slopes(whole(y))[part])[..., free] / units[part][..., None]

        # The objective gets a slope of 1 at the start, and so does a row that has less.
        cost, *rows = (np.where(unit > 0.0, unit, 1.0) for unit in self._units(whole(start)))
        units = [cost, *(np.minimum(unit, 1.0) for unit in rows)]

        # Equalities go in as pairs of inequalities: SLSQP cannot take dependent or constant ones.
        constraints = [
            {
                "type": "ineq",
                "fun": lambda y, part, sign: 1e-10 - sign * value(y, part),
                "jac": lambda y, part, sign: -sign * slope(y, part),
                "args": (part, sign),
            }
            for part, sign in ((1, 1.0), (2, 1.0), (2, -1.0))
            if value(start, part).size
        ]
        result = scipy.optimize.minimize(
            lambda y: value(y, 0),
            start,
            jac=lambda y: slope(y, 0),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 200},
        )
        return whole(result.x)
