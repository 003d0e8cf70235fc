"""Sums and products together with their rounding errors, which are themselves float64 numbers."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from bbbx.compiled._decorators import routine


@intrinsic
def fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with one rounding."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@routine
def add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """Add a·b to the number `total + error`, at twice the precision (Ogita, Rump and Oishi)."""
    product = a * b
    result = total + product
    part = result - total
    return result, error + ((total - (result - part)) + (product - part) + fused(a, b, -product))
