"""Sums and products together with their rounding errors, which are themselves float64 numbers."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from bbbx.compiled._decorators import inlined, routine


@intrinsic
def fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with one rounding. So fused(a, b, −a·b) is the rounding error of the product."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@inlined
def sum_error(a: float, b: float) -> float:
    """The exact a + b less the rounded one (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return (a - (total - part)) + (b - part)


@routine
def add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """Add a·b to the number `total + error`, at twice the precision (Ogita, Rump and Oishi)."""
    product = a * b
    return total + product, error + (sum_error(total, product) + fused(a, b, -product))
