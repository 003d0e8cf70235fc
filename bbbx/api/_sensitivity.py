"""How a solution moves with `args`: the implicit function theorem on the KKT conditions.

The integer variables, the bounds that press and the rows that press are held. What remains is
∇L = 0 in the free variables and c = 0 in the active rows, and differentiating those gives

    H·dx + Jᵀ·dλ = −∂(∇L)/∂θ,    J·dx = −∂c/∂θ,    d fun = ∂L/∂θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

from bbbx.base._arrays import Floats, Mask
from bbbx.model._model import Model
from bbbx.tracing.lowering._float64 import float64
from bbbx.tracing.lowering._jaxpr import pieces

#: A row or bound this near to being met exactly, relative to its size, may be active.
_NEAR = 1e-6
#: A singular value below this share of the largest is taken for zero.
_RANK = 1e-10
#: With more parameters than this, and than variables, reverse mode is the cheaper one.
_FORWARD_PARAMETERS = 256

#: (x, θ) → the objective to minimise, the inequalities and the equalities.
Functions = Callable[[Any, list[Any]], tuple[Any, Any, Any]]


class ActiveSet(NamedTuple):
    free: Mask
    rows: Mask
    multipliers: Floats


class Sensitivity:
    """Derivatives of x and the objective in the leaves of θ that are `varied`."""

    def __init__(self, functions: Functions, model: Model, varied: tuple[int, ...]) -> None:
        self._functions, self._model, self._varied = functions, model, varied
        self._first, self._second = jax.jit(self._slopes), jax.jit(self._curvatures)

    def __call__(self, x: Floats, theta: list[Any]) -> Floats:
        """A row for each variable and a last one for the objective; a column for each parameter."""
        with float64():
            inequalities, slopes = map(np.asarray, self._first(x, theta))
            active = _active_set(self._model, x, inequalities, slopes)
            weights = np.append(1.0, active.multipliers)
            hessian, mixed, direct = map(np.asarray, self._second(x, theta, weights))
        free, rows = active.free & np.isfinite(np.diag(hessian)), np.flatnonzero(active.rows) + 1
        # Measuring each variable by its own size keeps the rank decisions free of its units.
        units = np.maximum(np.abs(x[free]), 1.0)
        moves = np.zeros((len(x), direct.shape[1]))
        moves[free] = units[:, None] * _solve_kkt(
            hessian[np.ix_(free, free)] * np.outer(units, units),
            slopes[rows][:, free] * units,
            -mixed[free] * units[:, None],
            -direct[rows],
        )
        rise = direct[0] + weights[rows] @ direct[rows]
        return np.vstack([moves, np.where(np.isnan(moves).any(axis=0), np.nan, rise)])

    def _stacked(self, x: Any, theta: list[Any]) -> Any:
        return jnp.concatenate([jnp.ravel(part) for part in self._functions(x, theta)])

    def _slopes(self, x: Any, theta: list[Any]) -> tuple[Any, Any]:
        return self._functions(x, theta)[1], _jacobian(
            lambda x: self._stacked(x, theta), x, forward=False
        )

    def _curvatures(self, x: Any, theta: list[Any], weights: Any) -> tuple[Any, Any, Any]:
        def replaced(flat: Any) -> list[Any]:
            parts = pieces(flat, [theta[i].shape for i in self._varied])
            varied = dict(zip(self._varied, parts, strict=True))
            return [varied.get(i, leaf) for i, leaf in enumerate(theta)]

        def gradient(x: Any, theta: list[Any]) -> Any:
            return _jacobian(lambda x: weights @ self._stacked(x, theta), x, forward=False)

        flat = jnp.concatenate([jnp.ravel(theta[i]) for i in self._varied])
        forward = flat.size <= max(_FORWARD_PARAMETERS, x.size)
        return (
            _jacobian(lambda x: gradient(x, theta), x, forward=True),
            _jacobian(lambda flat: gradient(x, replaced(flat)), flat, forward),
            _jacobian(lambda flat: self._stacked(x, replaced(flat)), flat, forward),
        )


def _jacobian(function: Callable[[Any], Any], at: Any, forward: bool) -> Any:
    """By the preferred mode, or forward where there is no reverse one, as in a `while_loop`."""
    if not forward:
        try:
            return jax.jacrev(function)(at)
        except ValueError:
            pass
    return jax.jacfwd(function)(at)


def _active_set(model: Model, x: Floats, inequalities: Floats, slopes: Floats) -> ActiveSet:
    """Fit multipliers to the rows and bounds that are met, and hold those that press.

    Non-negative least squares returns independent columns, so dependent rows do no harm.
    """
    units = np.maximum(np.abs(x), 1.0)
    # A variable with an infinite slope, as √x has at 0, cannot leave its place.
    movable = ~model.integer & (model.lower < model.upper) & np.isfinite(slopes).all(axis=0)
    scaled = (slopes * units)[:, movable]
    lengths = np.linalg.norm(scaled, axis=1)
    normals = scaled[1:] / np.where(lengths[1:] > 0, lengths[1:], 1.0)[:, None]
    count = len(inequalities)
    met = np.flatnonzero(inequalities >= -_NEAR * np.maximum(lengths[1 : count + 1], 1e-3))
    at_lower = np.flatnonzero((x - model.lower <= _NEAR * units)[movable])
    at_upper = np.flatnonzero((model.upper - x <= _NEAR * units)[movable])
    equal, identity = np.arange(count, len(normals)), np.eye(movable.sum())
    columns = np.vstack(
        [normals[met], normals[equal], -normals[equal], -identity[at_lower], identity[at_upper]]
    )
    fitted = np.zeros(len(columns))
    if columns.size:
        fitted = scipy.optimize.nnls(columns.T, -scaled[0], maxiter=30 * len(columns))[0]
    fitted[fitted <= _RANK * lengths[0]] = 0.0
    ends = np.cumsum([len(met), len(equal), len(equal)])
    on_met, positive, negative, on_bounds = np.split(fitted, ends)
    multipliers = np.zeros(len(normals))
    multipliers[met], multipliers[equal] = on_met, positive - negative
    rows = (multipliers > 0) | (np.arange(len(normals)) >= count)
    free = movable.copy()
    free[np.flatnonzero(movable)[np.concatenate([at_lower, at_upper])[on_bounds > 0]]] = False
    return ActiveSet(free, rows, multipliers / np.where(lengths[1:] > 0, lengths[1:], 1.0))


def _solve_kkt(hessian: Floats, jacobian: Floats, forces: Floats, gaps: Floats) -> Floats:
    """Solve H·dx + Jᵀ·dλ = forces and J·dx = gaps for dx, column by column.

    dx is the least step that closes the gaps, plus one along the rows' null space. A column with
    no solution is NaN: there the solution jumps or ceases to exist.
    """
    if not (np.isfinite(hessian).all() and len(hessian)):
        return np.full(forces.shape, np.nan)
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    jacobian, gaps = (part / np.where(lengths > 0, lengths, 1.0) for part in (jacobian, gaps))
    step = _consistent(jacobian, gaps, np.abs(gaps).max(axis=0, initial=0.0))
    along = scipy.linalg.null_space(jacobian, _RANK) if len(jacobian) else np.eye(len(hessian))
    sizes = (np.abs(forces) + np.abs(hessian) @ np.abs(step)).max(axis=0)
    reduced = along.T @ hessian @ along
    reduced[np.abs(reduced) <= 1e-14 * np.abs(hessian).max()] = 0.0
    return step + along @ _consistent(reduced, along.T @ (forces - hessian @ step), sizes)


def _consistent(matrix: Floats, targets: Floats, sizes: Floats) -> Floats:
    """The least solution of matrix·s = targets, with NaN in each column that has none."""
    solution = np.linalg.pinv(matrix, 1e-13) @ targets
    missed = np.abs(matrix @ solution - targets).max(axis=0, initial=0.0)
    return np.where(missed <= _NEAR * sizes, solution, np.nan)
