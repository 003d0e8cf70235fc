"""Weighted sums of nodes, and when one is a multiple of another."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from bbbx.base._tolerances import DISTINCT_CONSTANT, FEW_ROUNDINGS


class Sum(NamedTuple):
    """constant + Σ coefficient·node. The coefficients are finite, but the constant may not be."""

    terms: dict[int, float]
    constant: float
    #: The exact sum of the constant's parts less `constant`.
    remainder: float = 0.0
    #: The size of the least of those parts that is not zero.
    finest: float = math.inf


def split_total(numbers: Sequence[float]) -> tuple[float, float]:
    """The float nearest to the exact sum, and what it leaves. So 1e20 + 1 − 1e20 is 1."""
    if len(numbers) < 2 or not math.isfinite(sum(map(abs, numbers))):
        return sum(numbers, 0.0), 0.0
    total = math.fsum(numbers)
    return total, math.fsum([*numbers, -total])


def sum_with(terms: dict[int, float], constants: list[tuple[float, float]]) -> Sum:
    """The sum of some terms, and of constants that are each a weight times a value."""
    parts = [weight * value for weight, value in constants]
    errors = [
        float(Fraction(weight) * Fraction(value) - Fraction(part))
        for (weight, value), part in zip(constants, parts, strict=True)
        if abs(weight) != 1.0 and abs(value) != 1.0 and 0.0 < abs(part) < math.inf
    ]
    finest = min((abs(part) for part in parts if part), default=math.inf)
    return Sum(terms, *split_total(parts + errors), finest)


def cancel(numbers: Sequence[float], finest: float) -> bool:
    """Whether finite numbers add up to zero but for rounding, which could not hide `finest`.

    In 1e9·(k − 1e9) + 0.5 the fixed charge is below the rounding of the constant, yet it is real.
    """
    doubt = FEW_ROUNDINGS * sum(map(abs, numbers))
    return math.isfinite(doubt) and abs(sum(numbers)) <= doubt <= finest / DISTINCT_CONSTANT


def ratio(a: Sum, b: Sum) -> float | None:
    """The r for which a − r·b is constant, up to rounding."""
    if not b.terms or a.terms.keys() != b.terms.keys() or 0.0 in b.terms.values():
        return None
    first, *others = (a.terms[node] / coefficient for node, coefficient in b.terms.items())
    alike = all(abs(other - first) <= FEW_ROUNDINGS * abs(first) for other in others)
    return first if alike and 0.0 < abs(first) < math.inf else None


def multiple(a: Sum, b: Sum) -> float | None:
    """The r for which a = r·b, up to rounding."""
    r = ratio(a, b)
    if r is None:
        return None
    return r if cancel([a.constant, -r * b.constant], min(a.finest, abs(r) * b.finest)) else None
