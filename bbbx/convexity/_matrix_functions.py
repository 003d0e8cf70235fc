"""The curvature of functions of a symmetric matrix A that is affine in the variables.

With A positive semidefinite on the box, these hold on the convex set where it is not singular:

    log det A                concave
    a Cholesky pivot         concave: it is the root of a Schur complement
    Σ M∘A⁻¹, for M ⪰ 0       convex: the trace of A⁻¹, bᵀ·A⁻¹·b, a variance

For any A, Σ c_i·λ_i is convex if the weights rise with the eigenvalues (Ky Fan).
"""

from collections.abc import Iterable

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import PENCIL_ALLOWANCE
from bbbx.convexity._matrices import is_dense_semidefinite
from bbbx.convexity._pencils import is_semidefinite_on
from bbbx.interval._expressions import VARYING, Expressions
from bbbx.model._outline import MatrixFunction, MatrixOp, Outline
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX
from bbbx.tape._program import Program


class MatrixFunctions:
    """An outline on a box, as expressions in which its unknowns are opaque nodes."""

    def __init__(self, outline: Outline, lower: Floats, upper: Floats, held: Mask | None) -> None:
        #: The functions that `graph` states on this box.
        self.readable = outline.readable.copy()
        self._owners: dict[int, MatrixFunction] = {}
        held = np.zeros(len(lower), bool) if held is None else held
        varies = (lower < upper) & ~held
        endless = np.full(outline.unknowns, np.inf)
        low, high = np.append(lower, -endless), np.append(upper, endless)
        held = np.append(held, np.zeros(outline.unknowns, bool))
        for matrix in outline.matrices:
            held[matrix.results] = not varies[matrix.pencil.variables].any()
            if len(matrix.limits) and not is_semidefinite_on(matrix.pencil, lower, upper):
                self.readable[matrix.users] = False
            elif matrix.kind is MatrixOp.LOG_DETERMINANT:
                low[matrix.results[0]] = high[matrix.results[0]] = 1.0
            elif matrix.kind is MatrixOp.CHOLESKY:
                low[matrix.results] = 0.0
        tape = outline.program
        program = Program(len(low), tape.code, tape.first, tape.registers.copy(), tape.outputs, 0)
        self.graph = graph = Expressions(program, low, high, held)
        for matrix in outline.matrices:
            nodes = [node for node in matrix.results.tolist() if graph.kind[node] == VARYING]
            graph.make_opaque(nodes, matrix.pencil.variables.tolist())
            self._owners |= dict.fromkeys(nodes, matrix)

    def split(self, terms: dict[int, float]) -> tuple[int, dict[int, float]]:
        """The curvature of the terms that are results of matrix functions, and the other terms."""
        used = {id(owner): owner for term in terms if (owner := self._owners.get(term))}
        sides = AFFINE
        for matrix in used.values():
            form = np.array([terms.get(node, 0.0) for node in matrix.results.tolist()])
            sides &= CONVEX * _is_convex(matrix, form) + CONCAVE * _is_convex(matrix, -form)
        return sides, {term: c for term, c in terms.items() if term not in self._owners}

    def decisive(self, operands: Iterable[int], greatest: bool) -> list[int]:
        """The operands of a maximum or a minimum, less the eigenvalues that others outdo."""
        others, extremes = [], {}
        for node in sorted(operands, reverse=not greatest):
            matrix = self._owners.get(node)
            if matrix is not None and matrix.kind is MatrixOp.EIGENVALUES:
                extremes[int(matrix.results[0])] = node
            else:
                others.append(node)
        return [*others, *extremes.values()]


def _is_convex(matrix: MatrixFunction, weights: Floats) -> bool:
    """Whether the weighted sum of the results is."""
    if matrix.kind is MatrixOp.EIGENVALUES:
        return bool((np.diff(weights) >= 0.0).all())
    if matrix.kind is MatrixOp.SOLUTION:
        product = weights.reshape(matrix.right.shape) @ matrix.right.T
        is_finite = bool(np.isfinite(product).all())
        return is_finite and is_dense_semidefinite(product + product.T, PENCIL_ALLOWANCE)
    return bool((weights <= 0.0).all())
