"""What the evaluators that splice the tapes of others have in common."""

from abc import abstractmethod
from functools import cached_property

from bbbx.base._arrays import Pattern
from bbbx.model._model import Evaluator
from bbbx.tape._program import Program


class SplicedEvaluator(Evaluator):
    """Its Hessian's program and pattern are built together, when either is first needed."""

    @abstractmethod
    def _hessian(self) -> tuple[Program, Pattern]: ...

    @cached_property
    def _second_derivatives(self) -> tuple[Program, Pattern]:
        return self._hessian()

    @property
    def hessian_program(self) -> Program:
        return self._second_derivatives[0]

    @property
    def hessian_pattern(self) -> Pattern:
        return self._second_derivatives[1]
