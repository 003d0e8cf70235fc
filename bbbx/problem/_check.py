"""A problem's values at a point, as the user's own code computes them and not as the tape does."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats, read_only
from bbbx.problem._arguments import Signature
from bbbx.problem._immutable import immutable
from bbbx.problem._layout import Layout
from bbbx.tracing.evaluators._stepwise import compiles_at_each_call, stepwise
from bbbx.tracing.lowering._afresh import remembering
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import TracedFunction, pieces
from bbbx.tracing.lowering._rounding import rounding_of

Array = Callable[[Any], Any]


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
            return _flat(stepwise(trace.used, *pieces(x, trace.input_shapes), *args))

    @cached_property
    def _is_dear(self) -> bool:
        return compiles_at_each_call(self._trace.jaxpr.jaxpr, self._trace.is_remembered)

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
