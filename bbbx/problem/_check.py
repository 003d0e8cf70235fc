"""A problem's values at a point, as the user's own code computes them and not as the tape does."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from bbbx.base._arrays import Floats, read_only
from bbbx.problem._arguments import Signature
from bbbx.problem._immutable import immutable
from bbbx.problem._layout import Layout
from bbbx.tracing.lowering import _calls, _moves
from bbbx.tracing.lowering._afresh import remembering
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import TracedFunction, interpret, pieces
from bbbx.tracing.lowering._rounding import rounding_of

Array = Callable[[Any], Any]
#: These round in the same way everywhere, and NumPy needs no compile.
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "concatenate", "stack"}


class OwnValues:
    """The minimised objective and the traced constraints, of the functions whose trace this is.

    They are called without `jit`: compiled, they would round otherwise, and where terms cancel or a
    jump follows, that decides whether a point is feasible. Those of an .nl file run in NumPy.
    """

    def __init__(
        self,
        functions: Sequence[Any],
        trace: TracedFunction,
        layout: Layout,
        signature: Signature,
        sign: float,
    ) -> None:
        self._trace, self._layout, self._signature, self._sign = trace, layout, signature, sign
        self._is_from_file = all(hasattr(function, "numpy") for function in functions)
        self._errors: Any = np.geterr()  # the caller's, and not the search's
        #: Whether the operations that a call needs are compiled.
        self.is_warm = self._is_from_file
        self._functions = [f.numpy if self._is_from_file else f for f in functions]

    def __call__(self, x: Floats, args: Sequence[np.ndarray], may_call: bool = True) -> Floats:
        """Without `may_call`, the trace stands for the functions unless it has a jump."""
        self.is_warm, trace = True, self._trace
        with np.errstate(all="ignore"), eagerly():
            if self._is_from_file:
                return self._called(x, args, [np.array])
            if rounding_of(trace).before_jump or (may_call and not self._is_dear):
                # Some code runs only under a trace.
                with suppress(Exception), np.errstate(**self._errors), remembering(trace.key):
                    values = self._called(x, args, [_in_numpy, jnp.array])
                    if len(values) == trace.functions:
                        return values
            return _flat(interpret(trace.used, [*pieces(x, trace.input_shapes), *args], _step))

    @cached_property
    def _is_dear(self) -> bool:
        """Whether a plain call may compile: JAX does so for a loop whose body is a new closure.

        The same goes for a jitted function, unless JAX remembers having met it.
        """
        compiled = _calls.CONTROL if self._trace.is_remembered else _calls.CONTROL | {"jit"}
        equations = _calls.equations(self._trace.jaxpr.jaxpr)
        calls = (eqn for eqn in equations if eqn.primitive.name in compiled)
        return not all(_calls.is_in_jax(j) for eqn in calls for j in jaxprs_in_params(eqn.params))

    def _called(self, x: Floats, args: Sequence[np.ndarray], arrays: Sequence[Array]) -> Floats:
        encoding = self._layout.encoding
        parts = pieces(x, encoding.shapes)
        results = [self._call(function, x, args, arrays) for function in self._functions]
        values = _flat([*results, encoding.inequalities(parts), encoding.equalities(parts)])
        values[0] *= self._sign
        return values

    def _call(
        self, function: Any, x: Floats, args: Sequence[np.ndarray], arrays: Sequence[Array]
    ) -> Any:
        """On the first kind of array that the function accepts: `x.at[…]` needs JAX's."""
        layout, array = self._layout, arrays[0]
        try:
            given = layout.encoding.decode(pieces(x, layout.encoding.shapes))
            point = layout.tree.structure.unflatten(map(array, given))
            return function(point, *self._signature.fill(list(map(array, args))))
        except Exception:
            if len(arrays) == 1:
                raise
            return self._call(function, x, args, arrays[1:])


def _in_numpy(array: Any) -> Any:
    return immutable(read_only(np.asarray(array)))


def _flat(results: Any) -> Floats:
    leaves = jax.tree_util.tree_leaves(results)
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in leaves])


def _step(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run one operation by itself, as a call without `jit` does."""
    name = eqn.primitive.name
    if _calls.is_call(eqn) and name != "jit":
        return interpret(_calls.body(eqn), operands, _step)
    if name in _ARITHMETIC or name in _MOVES:
        out: Any = eqn.outvars[0].aval
        if out.dtype == np.float64:
            arrays = map(np.asarray, operands)
            if name in _ARITHMETIC:
                return [_ARITHMETIC[name](*arrays)]
            return [np.reshape(_moves.RULES[name](None, eqn, *arrays), out.shape)]
    return _calls.bind(eqn, eqn.params, *operands)
