"""The evaluator for what the tape cannot hold: XLA computes, behind the same programs."""

import ctypes
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np

from bbbx.base._arrays import Floats, Pattern
from bbbx.base._errors import InputError
from bbbx.base._tolerances import RETRACED_DIFFERENCE, RETRACED_SHARE
from bbbx.compiled._deadline import Clock
from bbbx.model._model import Evaluator
from bbbx.tape._program import Program
from bbbx.tracing.evaluators import _coloured
from bbbx.tracing.evaluators._coloured import Way
from bbbx.tracing.evaluators._plan import NO_DERIVATIVE
from bbbx.tracing.evaluators._sparsity import Structure
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._float64 import float64
from bbbx.tracing.lowering._jaxpr import TracedFunction


class XlaFunctions:
    """Some of a trace's functions and their derivatives, each compiled once for all args."""

    def __init__(self, trace: TracedFunction, structure: Structure) -> None:
        self.trace, self.structure = trace, structure
        self._compiled: dict[str, Way] = {}

    def _values(self, x: Any, args: Sequence[Any], clock: Clock, forwards: bool = False) -> Any:
        return self.trace.flat(x, args, forwards, clock)[self.structure.functions]

    def _forms(self, clock: Clock) -> list[_coloured.Function]:
        """The functions as they are, and for a mix of modes, with forward rules throughout."""
        has_reverse_rule = "custom_vjp_call" in _calls.primitives(self.trace.jaxpr.jaxpr)
        plain = partial(self._values, clock=clock)
        return [plain, partial(plain, forwards=True)] if has_reverse_rule else [plain]

    def _compile(self, name: str, inputs: int, ways: Iterable[Way], clock: Clock) -> Way:
        """The first way that JAX can differentiate. It is kept under the name."""
        if name in self._compiled:
            return self._compiled[name]
        shapes = [jax.ShapeDtypeStruct(*slot) for slot in self.trace.slots]
        failures = []
        for function, places in ways:
            try:
                with float64():
                    lowered = jax.jit(function).lower(np.empty(inputs), shapes)
                    clock.check()
                    return self._compiled.setdefault(name, Way(lowered.compile(), places))
            except NO_DERIVATIVE as error:
                failures.append(error)
        raise InputError(
            "JAX cannot differentiate the problem's functions together, in forward or in reverse "
            "mode. Give the part that it names a derivative with jax.custom_jvp. "
            f"JAX said: {failures[0]}"
        ) from failures[0]

    def values(self, clock: Clock) -> Way:
        way = Way(partial(self._values, clock=clock), slice(None))
        return self._compile("values", self.trace.size, [way], clock)

    def jacobian(self, clock: Clock) -> Way:
        shape, pattern = (len(self.structure.functions), self.trace.size), self.structure.jacobian
        ways = (way for f in self._forms(clock) for way in _coloured.jacobians(f, pattern, shape))
        return self._compile("jacobian", self.trace.size, ways, clock)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return self.structure.hessian()

    def hessian(self, clock: Clock) -> Way:
        size, pattern = self.trace.size, self.hessian_pattern
        ways = (way for f in self._forms(clock) for way in _coloured.hessians(f, pattern, size))
        return self._compile("hessian", size + len(self.structure.functions), ways, clock)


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
        values, jacobian = functions.values(clock), functions.jacobian(clock)
        self.value_program = self._program(values, size, len(self.degree))
        self.jacobian_program = self._program(jacobian, size, len(structure.jacobian.rows))

    def with_hessian(self, clock: Clock) -> Self:
        """Compile the Hessian now."""
        self._functions.hessian(clock)
        return self

    @property
    def hessian_program(self) -> Program:
        if self._hessian is None:
            inputs, outputs = len(self.nonlinear) + len(self.degree), len(self.hessian_pattern.rows)
            self._hessian = self._program(self._functions.hessian(Clock()), inputs, outputs)
        return self._hessian

    @property
    def hessian_pattern(self) -> Pattern:
        return self._functions.hessian_pattern

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()

    def _program(self, compiled: Way, inputs: int, outputs: int) -> Program:
        registers = np.concatenate([np.zeros(inputs), np.full(outputs, np.nan)])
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
        sample = np.split(self.value_program.registers.copy(), [self.value_program.inputs])
        return _restore, (self._functions.trace, self._functions.structure, args, *sample)


def _restore(
    trace: TracedFunction, structure: Structure, args: list[np.ndarray], x: Floats, values: Floats
) -> XlaEvaluator:
    """The functions have been traced again here, so see that they still give the latest values."""
    evaluator = XlaEvaluator(XlaFunctions(trace, structure), args, Clock())
    known = np.isfinite(values)
    if known.any() and not np.allclose(
        evaluator.values(x)[known], values[known], rtol=RETRACED_SHARE, atol=RETRACED_DIFFERENCE
    ):
        raise InputError(
            "the functions give other values there than in the caller. They may read a global or "
            "a context variable that only the caller has set: pass its value in args"
        )
    return evaluator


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
