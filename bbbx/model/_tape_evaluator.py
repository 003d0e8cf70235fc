"""The evaluator whose programs are tapes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask, Pattern
from bbbx.model._model import Evaluator
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute_each

# The kinds of value, as the bits of a set.
FINITE, NAN, _PLUS_INFINITY, _MINUS_INFINITY, _ANY = 1, 2, 4, 8, 15
#: Beside an operand that is not finite, any number acts as one of these does.
_SPECIMENS = np.array([0.0, 0.5, 1.0, 2.0, 3.0, -0.5, -1.0, -2.0, -3.0, np.nan, np.inf, -np.inf])


class SparseProgram(NamedTuple):
    """A program whose outputs are the entries of a sparse matrix."""

    program: Program
    pattern: Pattern


class TapeEvaluator(Evaluator):
    """An evaluator made of ready programs. It needs no JAX, to run or to unpickle.

    `hessian` may be a function that builds it when first needed. If the Hessian is too large for
    a tape, that function gives another evaluator to borrow it from: only then does
    `hessian_program` have a callback in place of code.
    """

    def __init__(
        self,
        value_program: Program,
        jacobian: SparseProgram,
        hessian: SparseProgram | Evaluator | Callable[[], SparseProgram | Evaluator],
        degree: Ints,
        nonlinear: Mask,
        has_rounded_constants: bool = False,
        hessian_is_dear: bool = False,
    ) -> None:
        self.value_program = value_program
        self.jacobian_program, self.jacobian_pattern = jacobian
        self._hessian = hessian
        self._lender = hessian if isinstance(hessian, Evaluator) else None
        self.degree = degree
        self.nonlinear = nonlinear
        self.has_rounded_constants = has_rounded_constants
        self.hessian_is_dear = hessian_is_dear

    def _built_hessian(self) -> SparseProgram | Evaluator:
        if callable(self._hessian):
            self._hessian = self._hessian()
            self._lender = self._hessian if isinstance(self._hessian, Evaluator) else None
        return self._hessian

    @property
    def hessian_program(self) -> Program:
        source = self._built_hessian()
        return source.hessian_program if isinstance(source, Evaluator) else source[0]

    @property
    def hessian_pattern(self) -> Pattern:
        source = self._built_hessian()
        return source.hessian_pattern if isinstance(source, Evaluator) else source[1]

    @property
    def callback_work(self) -> int:
        return self._lender.callback_work if self._lender else 0

    def raise_pending(self) -> None:
        if self._lender:
            self._lender.raise_pending()

    def __getstate__(self) -> dict[str, Any]:
        self._built_hessian()
        return vars(self)


def possible_values(program: Program) -> Ints:
    """What each output of a tape can be, as far as its constants that are not finite decide."""
    constants = program.registers[program.inputs : program.first]
    if np.isfinite(constants).all():
        return np.full(len(program.outputs), _ANY)
    kinds = [FINITE] * program.inputs + _kinds(constants).tolist()
    for op, a, b, c in program.code.tolist():
        if op == Op.SELECT and program.inputs <= a < program.first:
            kinds.append(kinds[b if program.registers[a] else c])
        else:
            is_open = kinds[a] & kinds[b] & kinds[c] & FINITE
            kinds.append(_ANY if is_open else _results(op, kinds[a], kinds[b], kinds[c]))
    return np.array(kinds)[program.outputs]


def _kinds(values: Floats) -> Ints:
    infinite = np.where(values > 0.0, _PLUS_INFINITY, _MINUS_INFINITY)
    return np.where(np.isfinite(values), FINITE, np.where(np.isnan(values), NAN, infinite))


@functools.cache
def _results(op: int, *operands: int) -> int:
    choices = (_SPECIMENS[_kinds(_SPECIMENS) & kind != 0] for kind in operands)
    points = np.array(list(itertools.product(*choices)))
    out = np.empty((len(points), 1))
    execute_each(
        Program(3, np.array([[op, 0, 1, 2]]), 3, np.zeros(4), np.array([3]), 0), points, out
    )
    return int(np.bitwise_or.reduce(_kinds(out[:, 0])))
