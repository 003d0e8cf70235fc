"""A traced function, and its derivatives as JAX's autodiff gives them."""

import math
import operator
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr

from bbbx.compiled._deadline import Clock
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._afresh import afresh
from bbbx.tracing.lowering._digest import digest
from bbbx.tracing.lowering._float64 import float64, forget_float32
from bbbx.tracing.lowering._small_systems import quicker_form

_MISLEADING = _calls.CUSTOM | {"stop_gradient"}
NO_DEADLINE = Clock()

#: An array, and whether it depends on the variables.
Marked = tuple[Any, bool]


class DerivativeRules(Enum):
    """What becomes of the functions that have only a reverse rule."""

    AS_GIVEN = auto()
    #: They get a forward rule, made of passes in reverse.
    FORWARD = auto()
    #: diffrax's loops lose the rule, which is slow to trace and to run, and keep forward mode.
    PLAIN_LOOPS = auto()


class Slot(NamedTuple):
    """The type of an array that is traced."""

    shape: tuple[int, ...]
    dtype: Any


def trace(function: Callable[..., Any], inputs: Sequence[Any]) -> ClosedJaxpr:
    """Trace a function in float64, on inputs of these shapes and dtypes."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs]
    with float64():
        # JAX would answer from memory for a function object that it has traced before.
        return jax.make_jaxpr(lambda *arrays: function(*arrays))(*shapes)


def pieces(vector: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cut a flat vector into arrays of these shapes."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(vector[start:stop].reshape(shape))
        start = stop
    return parts


def only(closed: ClosedJaxpr, outputs: Sequence[bool] | None = None) -> ClosedJaxpr:
    """A jaxpr with some of the outputs, or all, and only the equations that those need."""
    used = [True] * len(closed.out_avals) if outputs is None else list(outputs)
    with float64():
        jaxpr, _ = dce_jaxpr(closed.jaxpr, used, instantiate=True)
    return ClosedJaxpr(jaxpr, closed.consts)


def interpret(
    closed: ClosedJaxpr,
    inputs: Sequence[Any],
    equation: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    datum: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """A jaxpr's outputs, where these functions give each equation's results and each constant."""
    jaxpr = closed.jaxpr
    given = *map(datum, closed.consts), *inputs
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [datum(atom.val) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, equation(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def retraced(
    eqn: JaxprEqn, runner: Callable[[ClosedJaxpr], Callable[..., Any] | None]
) -> dict[str, Any]:
    """An equation's parameters, in which each jaxpr that has a runner is traced from that."""

    def changed(parameter: Any) -> Any:
        if isinstance(parameter, ClosedJaxpr) and (run := runner(parameter)):
            return jax.make_jaxpr(run)(*parameter.in_avals)
        parts = list(map(changed, parameter)) if isinstance(parameter, tuple) else []
        if not parts or all(map(operator.is_, parts, parameter)):
            return parameter
        return type(parameter)(*parts) if hasattr(parameter, "_fields") else tuple(parts)

    return {key: changed(value) for key, value in eqn.params.items()}


def replay(
    closed: ClosedJaxpr,
    *inputs: Any,
    rules: DerivativeRules = DerivativeRules.AS_GIVEN,
    clock: Clock = NO_DEADLINE,
) -> list[Any]:
    """Evaluate a jaxpr so that autodiff gives the derivative of its values.

    That leaves out a user's `stop_gradient`, and the custom rules that give way. Calls are
    inlined, since JAX is slow to differentiate them, but `solve` needs its own `stop_gradient`.
    """

    def runner(inner: ClosedJaxpr) -> Callable[..., Any] | None:
        may_mislead = _calls.primitives(inner.jaxpr) & _MISLEADING
        return partial(replay, inner, rules=rules) if may_mislead else None

    def equation(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        clock.check()
        name, params = eqn.primitive.name, eqn.params
        is_call = name in _calls.CALLS and _calls.linalg_name(eqn) != "solve"
        if quicker := quicker_form(eqn):
            return quicker(*operands)
        if is_call or (name in _calls.CUSTOM and _loses_rule(eqn, rules)):
            return replay(_calls.body(eqn), *operands, rules=rules, clock=clock)
        if name == "stop_gradient" and not _calls.is_harmless(eqn):
            return operands
        if name == "custom_vjp_call":  # its rule is Python code that expects JAX arrays
            operands = list(map(jnp.asarray, operands))
        if name in _calls.CONTROL:
            params = retraced(eqn, runner)
        apply = partial(_calls.bind, eqn, params)
        reverse_only = rules is DerivativeRules.FORWARD and name == "custom_vjp_call"
        return (_with_forward_rule(apply) if reverse_only else apply)(*operands)

    return interpret(closed, inputs, equation)


def _loses_rule(eqn: JaxprEqn, rules: DerivativeRules) -> bool:
    is_plain = rules is DerivativeRules.PLAIN_LOOPS and _calls.is_checkpointed_loop(eqn)
    return is_plain or _calls.rule_gives_way(eqn)


def _with_forward_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each entry of J·v is (Jᵀ·e)·v for a unit vector e, which takes a pass in reverse."""

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(*values: Any) -> Any:
            given = dict(zip(moving, values, strict=True))
            return function(*(given.get(k, primal) for k, primal in enumerate(primals)))

        outputs, pull_back = jax.vjp(of_moving, *(primals[k] for k in moving))
        flat, unravel = ravel_pytree(outputs)
        places = jnp.arange(flat.size)
        rows = jax.lax.map(lambda i: pull_back(unravel((places == i).astype(flat.dtype))), places)
        pairs = zip(rows, (tangents[k] for k in moving), strict=True)
        products = [jnp.tensordot(row, v, v.ndim) for row, v in pairs]
        return outputs, unravel(sum(products, jnp.zeros_like(flat)))

    wrapped = jax.custom_jvp(lambda *operands: function(*operands))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


class TracedFunction:
    """The jaxpr of a map from the variables' arrays and those of args to float64 arrays.

    Its functions are the entries of those arrays, end to end. The first is the objective.
    A source that `may_change` reads data that need not be the same as when JAX last met it.
    """

    def __init__(
        self,
        source: Callable[..., Any],
        input_shapes: list[tuple[int, ...]],
        slots: list[Slot],
        may_change: bool = False,
    ) -> None:
        self._source, self.input_shapes, self.slots = source, input_shapes, slots
        inputs = [*(Slot(shape, np.float64) for shape in input_shapes), *slots]
        self._may_change, self._trace = may_change, partial(trace, source, inputs)
        if may_change:
            forget_float32()
        traced, self._key = afresh(self._trace) if may_change else (self._trace(), None)
        #: Whether JAX may remember a function that the source calls.
        self.is_remembered = self._key is not None
        # Derivatives are built later, by when the user may have written to these arrays.
        constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        self.jaxpr = ClosedJaxpr(traced.jaxpr, constants)
        self.output_shapes = [aval.shape for aval in self.jaxpr.out_avals]
        self.size = sum(map(math.prod, self.input_shapes))
        self.functions = sum(map(math.prod, self.output_shapes))
        self._gradients: dict[tuple[bool, ...], ClosedJaxpr] = {}
        self._hessians: dict[tuple[bool, ...], ClosedJaxpr] = {}

    @cached_property
    def used(self) -> ClosedJaxpr:
        """The jaxpr, less the equations that no function needs."""
        return only(self.jaxpr)

    def __reduce__(self) -> tuple[Any, ...]:
        # A jaxpr does not pickle, so it is traced again on the other side.
        return TracedFunction, (self._source, self.input_shapes, self.slots, self._may_change)

    @cached_property
    def key(self) -> object | None:
        """Under which key JAX remembers the inner functions as they were for this trace.

        None, the usual one, is preferred: under it, most operations are compiled already.
        """
        if self._key is None or (ours := digest(self.jaxpr)) is None:
            return self._key
        return None if digest(self._trace()) == ours else self._key

    def flat(
        self,
        x: Any,
        args: Sequence[Any],
        rules: DerivativeRules = DerivativeRules.AS_GIVEN,
        clock: Clock = NO_DEADLINE,
    ) -> jax.Array:
        """All functions at a flat x, for JAX to transform."""
        inputs = *pieces(x, self.input_shapes), *args
        outputs = replay(self.jaxpr, *inputs, rules=rules, clock=clock)
        return jnp.concatenate([jnp.ravel(output) for output in outputs])

    def holding(self, functions: np.ndarray) -> tuple[bool, ...]:
        """For each output, whether it holds any of these functions."""
        chosen = np.zeros(self.functions, bool)
        chosen[functions] = True
        return tuple(bool(part.any()) for part in pieces(chosen, self.output_shapes))

    def gradient(self, outputs: tuple[bool, ...], clock: Clock) -> ClosedJaxpr:
        """(x, args, w) ↦ Jᵀw by reverse mode, with an array of weights for each chosen output."""
        if outputs not in self._gradients:
            function = only(self.jaxpr, outputs)
            variables, inputs = len(self.input_shapes), len(function.in_avals)

            def pull_back(*arrays: Any) -> Any:
                x, args, weights = arrays[:variables], arrays[variables:inputs], arrays[inputs:]
                _, transposed = jax.vjp(lambda *x: replay(function, *x, *args, clock=clock), *x)
                clock.check()
                return transposed(list(weights))

            traced = trace(pull_back, [*function.in_avals, *function.out_avals])
            self._gradients[outputs] = only(traced)
        return self._gradients[outputs]

    def hessian(self, outputs: tuple[bool, ...], clock: Clock) -> ClosedJaxpr:
        """(x, args, w, v) ↦ Σ w_i·∇²f_i·v, by forward mode over `gradient`."""
        if outputs not in self._hessians:
            gradient, variables = self.gradient(outputs, clock), len(self.input_shapes)

            def push_forward(*arrays: Any) -> Any:
                x, rest, v = arrays[:variables], arrays[variables:-variables], arrays[-variables:]
                return jax.jvp(lambda *x: replay(gradient, *x, *rest, clock=clock), x, v)[1]

            inputs = [*gradient.in_avals, *gradient.in_avals[:variables]]
            self._hessians[outputs] = trace(push_forward, inputs)
        return self._hessians[outputs]
