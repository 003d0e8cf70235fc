"""A problem's values at a point, as the user's own code computes them and not as the tape does."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bbbx.base._arrays import Floats
from bbbx.problem._arguments import Signature
from bbbx.problem._layout import Layout
from bbbx.tracing.lowering._float64 import float64
from bbbx.tracing.lowering._jaxpr import TracedFunction, only, pieces
from bbbx.tracing.lowering._rounding import rounding_of

#: (x, arrays of args) ↦ the minimised objective, then the traced constraints.
Values = Callable[[Floats, Sequence[np.ndarray]], Floats]

# Points are checked a few times in a solve, so compiling quickly matters more than running so.
_QUICK_COMPILE: Any = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA's older code generator takes half the time. Not every release need have the option.
_QUICKER_COMPILE: Any = _QUICK_COMPILE | {"xla_cpu_use_fusion_emitters": False}


def own_values(
    functions: Sequence[Any],
    trace: TracedFunction,
    layout: Layout,
    signature: Signature,
    sign: float,
) -> Values:
    """The values of these functions, whose trace this is.

    Those of an .nl file run in NumPy. Others are compiled, which changes only last digits. But
    where a last digit may decide a jump, they are called as the user would call them.
    """
    encoding, cut = layout.encoding, partial(pieces, shapes=layout.encoding.shapes)

    def calling(callees: Sequence[Any], array: Callable[[Any], Any]) -> Values:
        def values_at(x: Floats, args: Sequence[np.ndarray]) -> Floats:
            with np.errstate(all="ignore"), float64():
                # Each function gets arrays of its own, in case it changes them.
                results = [
                    callee(layout.fill(cut(array(x))), *signature.fill(list(map(array, args))))
                    for callee in callees
                ]
                results += [encoding.inequalities(cut(x)), encoding.equalities(cut(x))]
            leaves = jax.tree_util.tree_leaves(results)
            values = np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in leaves])
            values[0] *= sign
            return values

        return values_at

    if all(hasattr(function, "numpy") for function in functions):
        return calling([function.numpy for function in functions], np.array)
    if not rounding_of(trace).before_jump:
        return _in_xla(trace)
    return _plainly([calling(functions, np.array), calling(functions, jnp.array)], trace)


def _plainly(calls: Sequence[Values], trace: TracedFunction) -> Values:
    """The values from the first of these calls that the functions accept, or else compiled.

    A function that uses `x.at[…]`, for one, cannot be called on NumPy's arrays.
    """
    compiled = cache(lambda: _in_xla(trace))

    def plainly(x: Floats, args: Sequence[np.ndarray]) -> Floats:
        for call in calls:
            with float64(), jax.core.eval_context(), suppress(Exception):
                values = call(x, args)
                if len(values) == trace.functions:
                    return values
        return compiled()(x, args)

    return plainly


def _in_xla(trace: TracedFunction) -> Values:
    function = jaxpr_as_fun(only(trace.jaxpr, [True] * len(trace.output_shapes)))

    def flat(x: Any, args: Sequence[Any]) -> Any:
        outputs = function(*pieces(x, trace.input_shapes), *args)
        return jax.lax.concatenate([output.reshape(-1) for output in outputs], 0)

    shapes = [jax.ShapeDtypeStruct(*slot) for slot in trace.slots]
    with float64():
        lowered = jax.jit(flat).lower(np.empty(trace.size), shapes)
        try:
            compiled = lowered.compile(_QUICKER_COMPILE)
        except jax.errors.JaxRuntimeError:
            compiled = lowered.compile(_QUICK_COMPILE)

    def in_xla(x: Floats, args: Sequence[np.ndarray]) -> Floats:
        with float64(), jax.core.eval_context():
            return np.asarray(compiled(x, list(args)))

    return in_xla
