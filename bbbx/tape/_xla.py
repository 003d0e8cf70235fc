"""The evaluator for what the tape cannot hold: XLA computes, behind the same programs."""

import ctypes
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np

from bbbx._errors import InputError
from bbbx._model import Evaluator, Pattern
from bbbx.tape import _calls, _products
from bbbx.tape._clock import Clock
from bbbx.tape._float64 import float64
from bbbx.tape._plan import NO_DERIVATIVE
from bbbx.tape._products import Way
from bbbx.tape._program import Program
from bbbx.tape._sparsity import Structure
from bbbx.tape._trace import Trace


class XlaFunctions:
    """Some of a trace's functions and their derivatives, each compiled once for all args."""

    def __init__(self, trace: Trace, structure: Structure) -> None:
        self.trace, self.structure = trace, structure

    def _values(self, x: Any, args: Sequence[Any], forwards: bool = False) -> jax.Array:
        return self.trace.flat(x, args, forwards)[self.structure.functions]

    def _forms(self) -> list[_products.Function]:
        """The functions as they are, and for a mix of modes, with forward rules throughout."""
        has_reverse_rule = "custom_vjp_call" in _calls.primitives(self.trace.jaxpr.jaxpr)
        forwards = partial(self._values, forwards=True)
        return [self._values, forwards] if has_reverse_rule else [self._values]

    def _compile(self, inputs: int, *ways: Way) -> Way:
        """The first way that JAX can differentiate."""
        shapes = [jax.ShapeDtypeStruct(*slot) for slot in self.trace.slots]
        failures = []
        for function, places in ways:
            try:
                with float64():
                    return Way(jax.jit(function).lower(np.empty(inputs), shapes).compile(), places)
            except NO_DERIVATIVE as error:
                failures.append(error)
        raise InputError(
            "JAX cannot differentiate the problem's functions together, in forward or in reverse "
            "mode. Give the part that it names a derivative with jax.custom_jvp. "
            f"JAX said: {failures[0]}"
        ) from failures[0]

    @cached_property
    def values(self) -> Way:
        return self._compile(self.trace.size, Way(self._values, slice(None)))

    @cached_property
    def jacobian(self) -> Way:
        shape = len(self.structure.functions), self.trace.size
        pattern = self.structure.jacobian
        ways = [way for form in self._forms() for way in _products.jacobians(form, pattern, shape)]
        return self._compile(self.trace.size, *ways)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return self.structure.hessian()

    @cached_property
    def hessian(self) -> Way:
        size, pattern = self.trace.size, self.hessian_pattern
        ways = [way for form in self._forms() for way in _products.hessians(form, pattern, size)]
        return self._compile(size + len(self.structure.functions), *ways)


class XlaEvaluator(Evaluator):
    """An evaluator whose programs call back into Python, which runs XLA.

    An exception cannot pass through compiled code. So a callback keeps it for `raise_pending`, and
    until then every program gives NaN at once.
    """

    def __init__(self, functions: XlaFunctions, args: Sequence[np.ndarray], clock: Clock) -> None:
        self._functions = functions
        with float64(), jax.core.eval_context():
            self._args = [jax.device_put(array) for array in args]
        self._pending: list[BaseException] = []
        self._hessian: Program | None = None
        structure, size = functions.structure, functions.trace.size
        self.degree, self.nonlinear = structure.degree.copy(), structure.nonlinear.copy()
        self.jacobian_pattern = structure.jacobian
        values, jacobian = clock.run(lambda: (functions.values, functions.jacobian))
        self.value_program = self._program(values, size, len(self.degree))
        self.jacobian_program = self._program(jacobian, size, len(structure.jacobian.rows))

    def with_hessian(self, clock: Clock) -> Self:
        """Compile the Hessian now."""
        clock.run(lambda: self._functions.hessian)
        return self

    @property
    def hessian_program(self) -> Program:
        if self._hessian is None:
            inputs, outputs = len(self.nonlinear) + len(self.degree), len(self.hessian_pattern.rows)
            self._hessian = self._program(self._functions.hessian, inputs, outputs)
        return self._hessian

    @property
    def hessian_pattern(self) -> Pattern:
        return self._functions.hessian_pattern

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()

    def _program(self, compiled: Way, inputs: int, outputs: int) -> Program:
        registers = np.zeros(inputs + outputs)
        work = partial(_evaluate, compiled, self._args, registers[:inputs], registers[inputs:])
        runner = _guarded(work, registers[inputs:], self._pending)
        next(runner)
        callback = ctypes.CFUNCTYPE(None)(runner.__next__)
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        code, results = np.empty((0, 4), np.int64), np.arange(inputs, inputs + outputs)
        program = Program(inputs, code, len(registers), registers, results, address)
        # The address must stay valid for as long as anything holds the program.
        weakref.finalize(program, id, callback)
        return program

    def __reduce__(self) -> tuple[Any, ...]:
        args = [np.asarray(array) for array in self._args]
        return _restore, (self._functions.trace, self._functions.structure, args)


def _restore(trace: Trace, structure: Structure, args: list[np.ndarray]) -> XlaEvaluator:
    return XlaEvaluator(XlaFunctions(trace, structure), args, Clock())


def _evaluate(compiled: Way, args: list[Any], inputs: np.ndarray, out: np.ndarray) -> None:
    with float64(), jax.core.eval_context():
        out[:] = np.asarray(compiled.function(inputs.copy(), args)).ravel()[compiled.places]


def _guarded(work: Callable[[], None], out: np.ndarray, pending: list[BaseException]) -> Any:
    """Do the work at each `next`, and keep what it raises.

    A Ctrl-C that came during compiled code is raised at the first Python instruction after it. In
    a function that is before any `try`, and ctypes would swallow it. A generator resumes inside.
    """
    while True:
        try:
            while True:
                yield
                if pending:
                    out.fill(np.nan)
                else:
                    work()
        except GeneratorExit:
            return
        except BaseException as error:
            pending[:] = pending or [error]
            out.fill(np.nan)
