"""A problem's values at a point, as the user's own code computes them and not as the tape does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bbbx._arguments import Signature
from bbbx._arrays import Floats
from bbbx._layout import Layout
from bbbx.tape._float64 import float64
from bbbx.tape._trace import Trace, only, pieces

#: (x, arrays of args) ↦ the minimised objective, then the traced constraints.
Values = Callable[[Floats, Sequence[np.ndarray]], Floats]

# Points are checked a few times in a solve, so compiling quickly matters more than running so.
_QUICK_COMPILE: Any = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}


def own_values(
    functions: Sequence[Any], trace: Trace, layout: Layout, signature: Signature, sign: float
) -> Values:
    """The values of these functions, whose trace this is. Those of an .nl file run in NumPy."""
    if not all(hasattr(function, "numpy") for function in functions):
        return _in_xla(trace)

    def in_numpy(x: Floats, args: Sequence[np.ndarray]) -> Floats:
        inputs = layout.unflatten(x), *signature.fill(args)
        with np.errstate(all="ignore"):
            results = [function.numpy(*inputs) for function in functions]
        values = np.concatenate(
            list(map(np.ravel, jax.tree_util.tree_leaves(results))), dtype=float
        )
        values[0] *= sign
        return values

    return in_numpy


def _in_xla(trace: Trace) -> Values:
    function = jaxpr_as_fun(only(trace.jaxpr, [True] * len(trace.output_shapes)))

    def flat(x: Any, args: Sequence[Any]) -> Any:
        outputs = function(*pieces(x, trace.input_shapes), *args)
        return jax.lax.concatenate([output.reshape(-1) for output in outputs], 0)

    shapes = [jax.ShapeDtypeStruct(*slot) for slot in trace.slots]
    with float64():
        compiled = jax.jit(flat).lower(np.empty(trace.size), shapes).compile(_QUICK_COMPILE)

    def in_xla(x: Floats, args: Sequence[np.ndarray]) -> Floats:
        with float64(), jax.core.eval_context():
            return np.asarray(compiled(x, list(args)))

    return in_xla
