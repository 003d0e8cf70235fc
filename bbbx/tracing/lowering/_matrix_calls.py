"""Recognise JAX's functions of a matrix, and give each of their results a node of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.extend.core import JaxprEqn

from bbbx.base._arrays import Ints
from bbbx.model._outline import MatrixOp
from bbbx.operators._operator import Op
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._builder import Builder

_NOTHING = np.empty(0, np.int64)
#: The most results that one call may have.
_MOST_RESULTS = 40_000


class MatrixCall(NamedTuple):
    """The nodes of a `MatrixFunction`."""

    kind: MatrixOp
    matrix: Ints
    results: Ints
    right: Ints


def _cho_solve(lower: bool, factor: Any, right: Any) -> Any:
    return jax.scipy.linalg.cho_solve((factor, lower), right)


_SOLVERS: list[Callable[..., Any]] = [
    jnp.linalg.solve,
    *(partial(jax.scipy.linalg.solve, assume_a="pos", lower=lower) for lower in (False, True)),
]


class MatrixCalls:
    """The calls on affine matrices that one lowering has met."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self.found: list[MatrixCall] = []
        #: The matrix behind each Cholesky factor.
        self._factored: dict[bytes, Ints] = {}
        #: The sign and the logarithm belong together, also if they come from two calls.
        self._determinants: dict[tuple[tuple[int, ...], bytes], list[Ints]] = {}

    def noting(self, eqn: JaxprEqn, operands: Sequence[Ints], results: list[Ints]) -> list[Ints]:
        """The opaque results of a call or a factorisation, made distinct if it is a known one."""
        builder, name = self._builder, _calls.linalg_name(eqn) or eqn.primitive.name
        if not builder.is_opaque(results[-1]).all():
            return results
        is_float64 = all(getattr(out.aval, "dtype", None) == np.float64 for out in eqn.outvars)
        if not is_float64 or results[-1].size > _MOST_RESULTS or operands[0].ndim < 2:
            return results
        matrix = operands[0]
        if name == "cho_solve":
            matrix = next(self._matrices_behind(eqn, matrix), _NOTHING)
        if not matrix.size or builder.is_opaque(matrix).any() or builder.degree(matrix).max() != 1:
            return results
        if name in ("solve", "cho_solve"):
            is_plain = name == "cho_solve" or any(_calls.is_call_of(eqn, f) for f in _SOLVERS)
            if is_plain and matrix.ndim == 2 >= operands[1].ndim and builder.is_fixed(operands[1]):
                results = [self._distinct(results[0])]
                right = operands[1].reshape(len(matrix), -1)
                self.found.append(MatrixCall(MatrixOp.SOLUTION, matrix, results[0].ravel(), right))
        elif name == "slogdet" and _calls.is_call_of(eqn, jnp.linalg.slogdet):
            if (key := (matrix.shape, matrix.tobytes())) not in self._determinants:
                self._determinants[key] = both = list(map(self._distinct, results))
                self._note_each(MatrixOp.LOG_DETERMINANT, matrix, np.stack(both, axis=-1))
            results = self._determinants[key]
        elif eqn.primitive.name == "eigh" and results[1].shape == matrix.shape[:-1]:
            results = [results[0], self._distinct(results[1])]
            self._note_each(MatrixOp.EIGENVALUES, matrix, results[1])
        elif eqn.primitive.name == "cholesky":
            results = [self._distinct(results[0])]
            self._note_each(MatrixOp.CHOLESKY, matrix, results[0].diagonal(axis1=-2, axis2=-1))
            if matrix.ndim == 2:
                self._factored[np.tril(results[0]).tobytes()] = matrix
        return results

    def _matrices_behind(self, eqn: JaxprEqn, factor: Ints) -> Iterator[Ints]:
        for lower in (True, False):
            key = np.tril(factor if lower else factor.T).tobytes()
            if key in self._factored and _calls.is_call_of(eqn, partial(_cho_solve, lower)):
                yield self._factored[key]

    def _distinct(self, nodes: Ints) -> Ints:
        tags = self._builder.tags(nodes.size).reshape(nodes.shape)
        return self._builder.emit(Op.ADD, nodes, tags)

    def _note_each(self, kind: MatrixOp, matrices: Ints, results: Ints) -> None:
        for place in np.ndindex(matrices.shape[:-2]):
            self.found.append(MatrixCall(kind, matrices[place], results[place], _NOTHING))
