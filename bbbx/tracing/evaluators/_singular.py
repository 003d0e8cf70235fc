"""A trace in which no rounding error passes for a value of a singular matrix.

JAX's factors of such a matrix have a tiny pivot of either sign. Here that pivot is 0. So the
determinant is 0 and its logarithm is −inf, and an inverse, a solution or a Cholesky factor is NaN.
Matrices that do not depend on the variables are data, and are left alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from bbbx.base._tolerances import SINGULAR_ROUNDINGS, SUSPECT_PIVOT
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._jaxpr import Marked, TracedFunction, interpret, retraced, trace

_known: WeakKeyDictionary[TracedFunction, ClosedJaxpr | None] = WeakKeyDictionary()


def guarded(traced: TracedFunction) -> ClosedJaxpr | None:
    """None if the functions invert no matrix that varies. This is for values, not derivatives."""
    if traced not in _known:
        found, guard = None, _Guard()
        if _inverts(traced.jaxpr.jaxpr):
            used = traced.used
            varying = [k < len(traced.input_shapes) for k in range(len(used.in_avals))]
            found = trace(partial(guard.run, used, varying), used.in_avals)
        _known[traced] = found if guard.is_needed else None
    return _known[traced]


def _inverts(jaxpr: Jaxpr) -> bool:
    return any(e.primitive.name in _GUARDS or _is_polynomial(e) for e in _calls.equations(jaxpr))


def _is_polynomial(eqn: JaxprEqn) -> bool:
    """Whether an equation is a determinant, or its logarithm, that JAX has multiplied out."""
    is_determinant = _calls.linalg_name(eqn) in ("det", "slogdet")
    return is_determinant and _calls.primitives(_calls.body(eqn).jaxpr).isdisjoint(_GUARDS)


class _Guard:
    def __init__(self) -> None:
        self.is_needed = False

    def run(self, closed: ClosedJaxpr, varying: Sequence[bool], *inputs: Any) -> list[Any]:
        return [value for value, _ in self._marked(closed, list(zip(inputs, varying, strict=True)))]

    def _marked(self, closed: ClosedJaxpr, inputs: list[Marked]) -> list[Marked]:
        return interpret(closed, inputs, self._equation, lambda value: (value, False))

    def _equation(self, eqn: JaxprEqn, marked: list[Marked]) -> list[Marked]:
        name, operands = eqn.primitive.name, [value for value, _ in marked]
        varies, params = any(mark for _, mark in marked), eqn.params
        if varies and _is_polynomial(eqn) and _calls.is_float(eqn.invars[0]):
            self.is_needed = True
            return [(result, True) for result in _small_determinant(eqn, operands)]
        if _calls.is_call(eqn):
            return self._marked(_calls.body(eqn), marked)
        if varies:
            params = retraced(eqn, partial(self._runner, eqn, [mark for _, mark in marked]))
        results = _calls.bind(eqn, params, *operands)
        if name in _GUARDS and marked[0][1] and operands[0].size and _calls.is_float(eqn.invars[0]):
            self.is_needed = True
            results = _GUARDS[name](operands[0], *results)
        return [(result, varies) for result in results]

    def _runner(self, eqn: JaxprEqn, marks: list[bool], inner: ClosedJaxpr) -> Any:
        """A loop, branch or solver with guards, or None if it needs none."""
        if not _inverts(inner.jaxpr):
            return None
        varying, name = [True] * len(inner.in_avals), eqn.primitive.name
        if name == "cond":
            varying = marks[1:]
        elif name == "scan":
            fixed, carried = _calls.scan_inputs(eqn)
            varying = [mark or fixed <= k < fixed + carried for k, mark in enumerate(marks)]
        elif name == "custom_linear_solve":  # the matrix and its factors, and then the right side
            varying = [any(marks[: -len(eqn.outvars)])] * len(varying)
        return partial(self.run, inner, varying)


def _noise(array: Any) -> float:
    return SINGULAR_ROUNDINGS * float(jnp.finfo(array.dtype).eps)


def _diagonal(matrix: Any) -> Any:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _identity(matrix: Any) -> Any:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def _relative_pivots(upper: Any) -> Any:
    return jnp.nan_to_num(abs(_diagonal(upper)) / abs(upper).max(axis=-2))


def _if_suspect(upper: Any, test: Callable[[], Any]) -> Any:
    """A test that takes as long as the factors did is made only if a pivot is small."""
    is_suspect = _relative_pivots(upper).min(axis=-1) < SUSPECT_PIVOT
    return lax.cond(is_suspect.any(), lambda: is_suspect & test(), lambda: is_suspect)


def _is_singular(lower: Any, upper: Any) -> Any:
    """Whether roundings in A = L·U can change its determinant by as much as the determinant is.

    They change entry (i, j) by a share of |L|·|U| there, and the determinant by that times entry
    (j, i) of A⁻¹. No scaling of rows or columns changes the sum of those products.
    """

    def test() -> Any:
        solve = partial(lax.linalg.triangular_solve, left_side=True)
        inverse = solve(upper, solve(lower, _identity(lower), lower=True))
        effect = (abs(inverse).mT * (abs(lower) @ abs(upper))).sum(axis=(-2, -1))
        return ~(_noise(upper) * effect < 1.0)

    return _if_suspect(upper, test)


def _without_pivot(factor: Any, is_singular: Any) -> Any:
    pivots = _relative_pivots(jnp.triu(factor))
    is_least = is_singular[..., None] & (pivots == pivots.min(axis=-1, keepdims=True))
    return jnp.where(is_least[..., None] & (_identity(factor) > 0), 0.0, factor)


def _lu(matrix: Any, factors: Any, *order: Any) -> list[Any]:
    if matrix.shape[-1] == matrix.shape[-2]:
        is_singular = _is_singular(jnp.tril(factors, -1) + _identity(factors), jnp.triu(factors))
        factors = _without_pivot(factors, is_singular)
    return [factors, *order]


def _cholesky(matrix: Any, factor: Any) -> list[Any]:
    lower = jnp.tril(factor)
    return [jnp.where(_is_singular(lower, lower.mT)[..., None, None], jnp.nan, factor)]


def _qr(matrix: Any, orthogonal: Any, upper: Any, *order: Any) -> list[Any]:
    """Its error is a share of each column, so rows in small units are scaled before it counts."""
    if matrix.shape[-2] < (size := matrix.shape[-1]):
        return [orthogonal, upper, *order]

    def test() -> Any:
        scaled = matrix
        for axis in (-2, -1, -2, -1):
            largest = abs(scaled).max(axis=axis, keepdims=True)
            scaled = scaled / jnp.where(largest > 0.0, largest, 1.0)
        factor = jnp.linalg.qr(scaled, mode="r")
        inverse = lax.linalg.triangular_solve(factor, _identity(factor), left_side=True)
        effect = (abs(inverse).sum(axis=-1) * abs(factor).sum(axis=-2)).sum(axis=-1)
        return ~(_noise(factor) * effect < 1.0)

    square = upper[..., :size, :]
    square = _without_pivot(square, _if_suspect(square, test))
    return [orthogonal, upper.at[..., :size, :].set(square), *order]


def _triangular_solve(matrix: Any, solution: Any) -> list[Any]:
    """A zero pivot leaves an infinity in some entries, and an ordinary number in others."""
    is_singular = ~jnp.isfinite(solution).all(axis=(-2, -1)) & (_diagonal(matrix) == 0).any(axis=-1)
    return [jnp.where(is_singular[..., None, None], jnp.nan, solution)]


_GUARDS: dict[str, Callable[..., list[Any]]] = {
    "lu": _lu,
    "cholesky": _cholesky,
    "qr": _qr,
    "triangular_solve": _triangular_solve,
}


def _small_determinant(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    results = _calls.bind(eqn, eqn.params, *operands)
    terms = interpret(_calls.body(eqn), list(map(abs, operands)), _without_signs)[-1]
    if _calls.linalg_name(eqn) == "det":
        return [jnp.where(abs(results[0]) < _noise(terms) * terms, 0.0, results[0])]
    is_singular = results[-1] < jnp.log(_noise(terms)) + terms
    limits = [0.0, -jnp.inf][-len(results) :]
    return [jnp.where(is_singular, *pair) for pair in zip(limits, results, strict=True)]


def _without_signs(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if _calls.is_call(eqn):
        return interpret(_calls.body(eqn), operands, _without_signs)
    if name in ("sub", "neg"):
        return [sum(operands[1:], operands[0])]
    return _calls.bind(eqn, eqn.params, *operands)
