"""Compile a list of operators into one function that chooses among their values."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from bbbx.compiled._decorators import track
from bbbx.operators._operator import Operator

track(__name__)


def switch(operators: Sequence[Operator]) -> Callable[[int, float, float, float], float]:
    """(op, a, b, c) → the value of that operation, or NaN if it is none of these.

    Only kernels and routines may call it. It becomes one table of jumps in the caller's code.
    """
    by_code = {int(operator.code): operator for operator in operators}

    def interpreted(op: int, a: float, b: float, c: float) -> float:
        found = by_code.get(op)
        return found.value(*(a, b, c)[: found.arity]) if found else math.nan

    @intrinsic
    def compiled(typing_context: Any, op: Any, a: Any, b: Any, c: Any) -> Any:
        cases = {code: _typed(typing_context, operator) for code, operator in by_code.items()}

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            chosen, *operands = arguments
            start, end = builder.block, builder.append_basic_block("chosen")
            jump = builder.switch(chosen, end)
            results = [(operands[0].type(math.nan), start)]
            for code, (function, call) in cases.items():
                builder.position_at_end(builder.append_basic_block(f"operator_{code}"))
                jump.add_case(code, builder.block)
                value = context.get_function(function, call)(builder, operands[: len(call.args)])
                results.append((value, builder.block))
                builder.branch(end)
            builder.position_at_end(end)
            result = builder.phi(operands[0].type)
            for value, block in results:
                result.add_incoming(value, block)
            return result

        return types.float64(types.int64, types.float64, types.float64, types.float64), generate

    return interpreted if numba.config.DISABLE_JIT else compiled


def _typed(typing_context: Any, operator: Operator) -> tuple[Any, Any]:
    """Numba's type for an operator's value, and the signature of a call with floats."""
    function = typing_context.resolve_value_type(operator.value)
    floats = (types.float64,) * operator.arity
    return function, typing_context.resolve_function_type(function, floats, {})
