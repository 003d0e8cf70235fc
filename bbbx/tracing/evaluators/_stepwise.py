"""A trace run one operation at a time, as a call without `jit` runs the function itself."""

from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from bbbx.tracing.lowering import _calls, _moves
from bbbx.tracing.lowering._jaxpr import interpret

#: These round in the same way everywhere, and NumPy needs no compile.
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "concatenate", "stack"}


def stepwise(closed: ClosedJaxpr, *inputs: Any) -> list[Any]:
    return interpret(closed, inputs, _step)


def _step(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if _calls.is_call(eqn) and name != "jit":
        return stepwise(_calls.body(eqn), *operands)
    if name in _ARITHMETIC or name in _MOVES:
        out: Any = eqn.outvars[0].aval
        if out.dtype == np.float64:
            arrays = map(np.asarray, operands)
            if name in _ARITHMETIC:
                return [_ARITHMETIC[name](*arrays)]
            return [np.reshape(_moves.RULES[name](None, eqn, *arrays), out.shape)]
    return _calls.bind(eqn, eqn.params, *operands)


def compiles_at_each_call(jaxpr: Jaxpr, is_remembered: bool) -> bool:
    """Whether a plain call may: JAX compiles a loop anew if its body is a new closure.

    The same goes for a jitted function, unless JAX `is_remembered` to have met it before.
    """
    compiled = _calls.CONTROL if is_remembered else _calls.CONTROL | {"jit"}
    calls = (eqn for eqn in _calls.equations(jaxpr) if eqn.primitive.name in compiled)
    return not all(_calls.is_in_jax(inner) for e in calls for inner in jaxprs_in_params(e.params))
