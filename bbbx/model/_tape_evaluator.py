"""The evaluator whose programs are tapes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask, Pattern
from bbbx.model._model import Evaluator
from bbbx.operators._catalogue import OPERATORS
from bbbx.tape._program import Program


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


def always_nan(program: Program) -> Mask:
    """The outputs that a NaN among the constants reaches, whatever the inputs are."""
    if program.callback:
        return np.zeros(len(program.outputs), bool)
    spoiled = [False] * program.inputs + np.isnan(program.registers[program.inputs :]).tolist()
    absorbing = {operator.code for operator in OPERATORS if operator.absorbs_nan}
    for register, (op, a, b, _) in enumerate(program.code.tolist(), program.first):
        spoiled[register] = op not in absorbing and (spoiled[a] or spoiled[b])
    return np.array(spoiled)[program.outputs]
