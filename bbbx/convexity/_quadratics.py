"""Sums of products of affine functions, multiplied out."""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._tolerances import FEW_ROUNDINGS, NARROW_ANGLE
from bbbx.convexity._matrices import Symmetric, is_semidefinite

#: A quadratic with more entries than this is not multiplied out.
_MOST_ENTRIES = 4_000_000


class Product(NamedTuple):
    """weight·left·right, with each side given by its coefficients."""

    weight: float
    left: dict[int, float]
    right: dict[int, float]

    @property
    def is_long_square(self) -> bool:
        return self.weight > 0.0 and len(self.left) > 1 and self.left == self.right

    @property
    def is_nearly_square(self) -> bool:
        """Whether the factors are almost parallel, but differ by more than their rounding."""
        left, right = self.left, self.right
        first = max(left, key=lambda j: abs(left[j]), default=None)
        if first is None or not (left[first] and right.get(first)):
            return False
        pairs = [
            (left.get(j, 0.0) / left[first], right.get(j, 0.0) / right[first]) for j in left | right
        ]
        differ = any(abs(a - b) > FEW_ROUNDINGS * abs(a) for a, b in pairs)
        return differ and all(abs(a - b) <= NARROW_ANGLE for a, b in pairs)


def hessian_of(products: list[Product]) -> Symmetric | None:
    if sum(len(left) * len(right) for _, left, right in products) > _MOST_ENTRIES:
        return None
    short, long = [], []
    for weight, left, right in products:
        if len(left) * len(right) <= 40:
            short += [(i, j, weight * a * b) for i, a in left.items() for j, b in right.items()]
        else:
            values = weight * np.outer(list(left.values()), list(right.values())).ravel()
            places = np.repeat(list(left), len(right)), np.tile(list(right), len(left))
            long.append(np.column_stack([*places, values]))
    first, second, values = np.concatenate([np.reshape(short, (-1, 3)), *long]).T
    return Symmetric.between(first.astype(np.int64), second.astype(np.int64), values)


def allowance_for(products: list[Product]) -> float:
    """Multiplying out 1e20·(x + y)² − x·y loses the x·y, so with such squares we need a margin."""
    long = (product for product in products if min(len(product.left), len(product.right)) > 1)
    return -1.0 if any(one.is_long_square or one.is_nearly_square for one in long) else 1.0


def centred(products: list[Product], one: int) -> list[Product]:
    """The same products about a point where many factors vanish. Variable `one` is the number 1.

    Multiplied out about the origin, (x − 1e9)·(x − 1e9 − 1) could not be told from a square.
    """
    centre = {one: 1.0}
    squared = (p for p in products if p.left.keys() - {one} and p.right.keys() - {one})
    for factor in sorted((side for p in squared for side in (p.left, p.right)), key=len):
        if free := [j for j, a in factor.items() if a and j not in centre]:
            value = sum(a * centre.get(j, 0.0) for j, a in factor.items())
            centre |= dict.fromkeys(free, 0.0) | {free[0]: -value / factor[free[0]]}

    def moved(factor: dict[int, float]) -> dict[int, float]:
        parts = [a * centre.get(j, 0.0) for j, a in factor.items()]
        value, slopes = sum(parts), {j: a for j, a in factor.items() if j != one}
        vanishes = abs(value) <= FEW_ROUNDINGS * sum(map(abs, parts)) < math.inf
        return slopes if vanishes else slopes | {one: value}

    return [Product(weight, moved(left), moved(right)) for weight, left, right in products]


def is_convex(products: list[Product]) -> bool:
    rest = [product for product in products if not product.is_long_square]
    for part in (rest, products) if len(rest) < len(products) else (products,):
        hessian = hessian_of(part)
        if hessian is not None and is_semidefinite(hessian, allowance_for(part)):
            return True
    return False
