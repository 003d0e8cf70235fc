"""The evaluator for what the tape cannot hold: XLA computes, behind the same programs."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from bbbx.base._arrays import Floats, Pattern
from bbbx.base._errors import InputError, NoDerivative
from bbbx.base._fork import require_xla
from bbbx.base._tolerances import RETRACED_DIFFERENCE, RETRACED_SHARE
from bbbx.compiled._deadline import Clock
from bbbx.model._model import Evaluator
from bbbx.model._outline import Outline
from bbbx.tape._callback import calling
from bbbx.tape._program import Program
from bbbx.tracing.evaluators import _coloured
from bbbx.tracing.evaluators._coloured import Way
from bbbx.tracing.evaluators._cost import CALL, Cost, cost_of
from bbbx.tracing.evaluators._plan import NO_DERIVATIVE
from bbbx.tracing.evaluators._singular import guarded
from bbbx.tracing.evaluators._sparsity import Sparsity
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._afresh import remembering
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import NO_DEADLINE, DerivativeRules, TracedFunction, only, pieces

#: A batch has at most this many points, this much work, and this many entries in one array.
_CHUNK, _CHUNK_WORK, _CHUNK_ENTRIES = 64, 5_000_000, 2_000_000
_WORK_OF_COMPILE = 300_000_000
#: Up to this many products in forward mode are quicker than one through diffrax's checkpoints.
_MOST_FORWARD = 128
#: With more nonlinear variables than this, a dense quasi-Newton matrix is dear as well.
MOST_SECANT_VARIABLES = 500
#: These halve the time of a compile, and the code is as quick.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def _compiled(lowered: Any) -> Any:
    try:
        return lowered.compile(_QUICK_COMPILE)
    except jax.errors.JaxRuntimeError:  # not every release need have the options
        return lowered.compile()


def _flat(jaxpr: ClosedJaxpr, shapes: list[tuple[int, ...]], x: Any, args: Sequence[Any]) -> Any:
    return jnp.concatenate(list(map(jnp.ravel, jaxpr_as_fun(jaxpr)(*pieces(x, shapes), *args))))


def singular_effects(trace: TracedFunction) -> Callable[..., Floats] | None:
    """(x, args) ↦ all functions as JAX computes them, and below them as `guarded` does."""
    if (jaxpr := guarded(trace)) is None:
        return None

    def both(x: Any, args: Sequence[Any]) -> Any:
        return jnp.stack([_flat(j, trace.input_shapes, x, args) for j in (trace.jaxpr, jaxpr)])

    shapes = [jax.ShapeDtypeStruct(*slot) for slot in trace.slots]
    with eagerly():
        compiled = _compiled(jax.jit(both).lower(np.empty(trace.size), shapes))

    def effects(x: Floats, args: Sequence[np.ndarray]) -> Floats:
        with eagerly():
            return np.asarray(compiled(x, list(args)))

    return effects


class XlaFunctions:
    """Some of a trace's functions and their derivatives, each compiled once for all args."""

    def __init__(self, trace: TracedFunction, structure: Sparsity) -> None:
        self.trace, self.structure = trace, structure
        self._compiled: dict[str, Way] = {}
        self._untraceable: dict[str, str] = {}  # the reason, so that a black box is traced once
        # A rule may call a function of which JAX remembers an earlier trace.
        self._key = object() if _calls.has_own_rule(trace.jaxpr.jaxpr) else None

    def _values(
        self,
        x: Any,
        args: Sequence[Any],
        clock: Clock = NO_DEADLINE,
        rules: DerivativeRules = DerivativeRules.AS_GIVEN,
    ) -> Any:
        return self.trace.flat(x, args, rules, clock)[self.structure.functions]

    def _guarded_values(self, x: Any, args: Sequence[Any]) -> Any:
        jaxpr = guarded(self.trace)
        assert jaxpr is not None
        return _flat(jaxpr, self.trace.input_shapes, x, args)[self.structure.functions]

    def _forms(self, clock: Clock) -> list[_coloured.Function]:
        """The functions as they are, and for a mix of modes, with forward rules throughout."""
        has_reverse_rule = "custom_vjp_call" in _calls.primitives(self.trace.jaxpr.jaxpr)
        plain = partial(self._values, clock=clock)
        return (
            [plain, partial(plain, rules=DerivativeRules.FORWARD)] if has_reverse_rule else [plain]
        )

    def _compile(
        self, name: str, inputs: Any, ways: Callable[[], Iterable[Way]], clock: Clock
    ) -> Way:
        """The first way that JAX can trace, for inputs of this shape. It is kept under the name."""
        if name in self._compiled:
            return self._compiled[name]
        if name in self._untraceable:
            raise NoDerivative(self._untraceable[name])
        require_xla()
        shapes = [jax.ShapeDtypeStruct(*slot) for slot in self.trace.slots]
        failures = []
        for way in ways():
            try:
                with eagerly(), remembering(self._key):
                    lowered = jax.jit(way.function).lower(np.empty(inputs), shapes)
                    clock.check()
                    return self._compiled.setdefault(
                        name, way._replace(function=_compiled(lowered))
                    )
            except jax.errors.JaxRuntimeError:
                raise
            except (*NO_DERIVATIVE, RuntimeError) as error:  # the last is equinox's way to say so
                failures.append(error)
        self._untraceable[name] = (
            "JAX cannot differentiate the problem's functions together, in forward or in reverse "
            "mode. Give the part that it names a derivative with jax.custom_jvp. "
            f"JAX said: {failures[0]}"
        )
        raise NoDerivative(self._untraceable[name]) from failures[0]

    @cached_property
    def _jaxpr(self) -> Jaxpr:
        return only(self.trace.jaxpr, self.trace.holding(self.structure.functions)).jaxpr

    @cached_property
    def cost(self) -> Cost:
        return cost_of(self._jaxpr)

    @cached_property
    def hessian_is_dear(self) -> bool:
        """The second derivatives of a loop take many times as long to compile as the first."""
        structure = self.structure
        if structure.degree.max() <= 2 or structure.nonlinear.sum() > MOST_SECANT_VARIABLES:
            return False
        return not _calls.primitives(self._jaxpr).isdisjoint({"scan", "while"})

    @cached_property
    def chunk(self) -> int:
        """How many points `batch` takes."""
        most = min(_CHUNK_WORK / (1 + self.cost.work), _CHUNK_ENTRIES / self.cost.largest)
        return int(np.clip(most, 1, _CHUNK))

    def values(self, guards: bool) -> Way:
        """With `guards`, a singular matrix gives no rounding errors."""
        way = Way(self._guarded_values if guards else self._values, slice(None))
        return self._compile(f"values {guards}", self.trace.size, lambda: [way], NO_DEADLINE)

    def batch(self, guards: bool) -> Way:
        """The values at each of `chunk` points. A callback may accept them only one by one."""
        values: Any = self._guarded_values if guards else self._values

        def each(points: Any, args: Sequence[Any]) -> Any:
            return jax.lax.map(lambda x: values(x, args), points)

        def together(points: Any, args: Sequence[Any]) -> Any:
            return jax.vmap(lambda x: values(x, args))(points)

        ways = [Way(together, slice(None)), Way(each, slice(None))]
        inputs = self.chunk, self.trace.size
        return self._compile(f"batch {guards}", inputs, lambda: ways, NO_DEADLINE)

    def jacobian(self, clock: Clock = NO_DEADLINE) -> Way:
        """The values, and after them the Jacobian's entries."""
        shape, pattern = (len(self.structure.functions), self.trace.size), self.structure.jacobian

        def ways() -> Iterable[Way]:
            if any(map(_calls.is_checkpointed_loop, _calls.equations(self._jaxpr))):
                plain = partial(self._values, clock=clock, rules=DerivativeRules.PLAIN_LOOPS)
                forward, _ = _coloured.jacobians(plain, pattern, shape)
                if forward.products <= _MOST_FORWARD:
                    yield forward
            for function in self._forms(clock):
                forward, reverse = _coloured.jacobians(function, pattern, shape)
                yield from sorted([reverse, forward], key=lambda way: way.products)

        return self._compile("jacobian", self.trace.size, ways, clock)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return self.structure.hessian()

    def hessian(self, clock: Clock = NO_DEADLINE) -> Way:
        size, pattern = self.trace.size, self.hessian_pattern

        def ways() -> Iterable[Way]:
            return (w for f in self._forms(clock) for w in _coloured.hessians(f, pattern, size))

        return self._compile("hessian", size + len(self.structure.functions), ways, clock)


class _Calls:
    """Calls into XLA at given args. The latest values and Jacobian are kept."""

    def __init__(
        self, functions: XlaFunctions, args: Sequence[np.ndarray], outline: Outline | None
    ) -> None:
        self._outline = outline
        self.functions, self.count = functions, len(functions.structure.functions)
        with eagerly():
            self.args = [jax.device_put(array) for array in args]
        self.work = 0
        #: A point, and its values, which the Jacobian's entries may follow.
        self.latest = b"", np.empty(0)
        #: What has been spent on Jacobians that were not asked for, and on the latest of them.
        self._wasted = self._unclaimed = 0

    @property
    def guards(self) -> bool:
        """Whether a matrix may be singular that the outline does not know."""
        is_known = self._outline is not None and self._outline.knows_all_limits
        return not is_known and guarded(self.functions.trace) is not None

    def call(self, way: Way, inputs: Floats) -> Floats:
        require_xla()
        with eagerly():
            return np.asarray(way.function(inputs.copy(), self.args)).ravel()[way.places]

    def _counted(self, way: Way, inputs: Floats, passes: int) -> Floats:
        """`passes` is the cost of one product, as a multiple of that of the values."""
        results = self.call(way, inputs)
        self.work += int(
            CALL + self.functions.cost.work * (1 + passes * way.products) + len(results)
        )
        return results

    def _visit(self, way: Way, x: Floats) -> None:
        results = self._counted(way, x, 3)
        if way.products and self.guards:
            values = self._counted(self.functions.values(guards=True), x, 3)
            results = np.concatenate([values, results[self.count :]])
        if self._outline and self._outline.matrices:
            values = self._outline.at_limits(x[None], results[None, : self.count])[0]
            results = np.concatenate([values, results[self.count :]])
        self.latest = x.tobytes(), results

    def values(self, x: Floats) -> Floats:
        """The Jacobian is mostly wanted next, so it comes along until that has proved wasteful."""
        if x.tobytes() != self.latest[0]:
            if self._wasted < _WORK_OF_COMPILE:
                before = self.work
                self.jacobian(x)
                self._unclaimed = self.work - before - int(CALL + self.functions.cost.work)
                self._wasted += self._unclaimed
            else:
                self._visit(self.functions.values(self.guards), x)
        return self.latest[1][: self.count]

    def jacobian(self, x: Floats) -> Floats:
        if x.tobytes() != self.latest[0] or len(self.latest[1]) == self.count:
            self._visit(self.functions.jacobian(), x)
        else:
            self._wasted -= self._unclaimed
        self._unclaimed = 0
        return self.latest[1][self.count :]

    def hessian(self, inputs: Floats) -> Floats:
        return self._counted(self.functions.hessian(), inputs, 6)


class XlaEvaluator(Evaluator):
    """An evaluator whose programs call back into Python, which runs XLA.

    Each program is compiled when it is first run. An exception cannot pass through compiled code.
    So a callback keeps it for `raise_pending`, and until then every program gives NaN at once.
    """

    def __init__(
        self, functions: XlaFunctions, args: Sequence[np.ndarray], outline: Outline | None = None
    ) -> None:
        self._functions, self._calls = functions, _Calls(functions, args, outline)
        self.outline = outline
        self._pending: list[BaseException] = []
        structure, size = functions.structure, functions.trace.size
        self.degree, self.nonlinear = structure.degree.copy(), structure.nonlinear.copy()
        self.jacobian_pattern, entries = structure.jacobian, len(structure.jacobian.rows)
        self.hessian_is_dear = functions.hessian_is_dear
        self.value_program = self._program(self._calls.values, size, len(self.degree))
        self.jacobian_program = self._program(self._calls.jacobian, size, entries)

    def compile_derivatives(self, clock: Clock) -> None:
        self._functions.jacobian(clock)
        self._functions.hessian(clock)

    @cached_property
    def hessian_program(self) -> Program:
        inputs, outputs = len(self.nonlinear) + len(self.degree), len(self.hessian_pattern.rows)
        return self._program(self._calls.hessian, inputs, outputs)

    @property
    def hessian_pattern(self) -> Pattern:
        return self._functions.hessian_pattern

    @property
    def off_tape(self) -> dict[int, str]:
        return dict(enumerate(self._functions.structure.causes))

    @property
    def value_work(self) -> int:
        return int(self._functions.cost.work + CALL / self._functions.chunk)

    @property
    def callback_work(self) -> int:
        return self._calls.work

    def values_at(self, points: Floats) -> Floats:
        points, chunk = np.asarray(points, np.float64), self._functions.chunk
        out = np.empty((len(points), len(self.degree)))
        for start in range(0, len(points), chunk):
            places = np.minimum(np.arange(start, start + chunk), len(points) - 1)
            found = self._calls.call(self._functions.batch(self._calls.guards), points[places])
            out[places] = found.reshape(chunk, -1)
        return self.outline.at_limits(points, out) if self.outline else out

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()

    def _program(self, function: Callable[[Floats], Floats], inputs: int, outputs: int) -> Program:
        return calling(function, inputs, outputs, self._pending)

    def __reduce__(self) -> tuple[Any, ...]:
        args = [np.asarray(array) for array in self._calls.args]
        sample = np.split(self.value_program.registers.copy(), [self.value_program.inputs])
        functions = self._functions
        return _restore, (functions.trace, functions.structure, args, self.outline, *sample)


def _restore(
    trace: TracedFunction,
    structure: Sparsity,
    args: list[np.ndarray],
    outline: Outline | None,
    x: Floats,
    values: Floats,
) -> XlaEvaluator:
    """The functions have been traced again here, so see that they still give the latest values."""
    evaluator = XlaEvaluator(XlaFunctions(trace, structure), args, outline)
    known = np.isfinite(values)
    if known.any() and not np.allclose(
        evaluator.values(x)[known], values[known], rtol=RETRACED_SHARE, atol=RETRACED_DIFFERENCE
    ):
        raise InputError(
            "the functions give other values there than in the caller. They may read a global or "
            "a context variable that only the caller has set: pass its value in args"
        )
    return evaluator
