"""Sums of products of affine functions, multiplied out."""

from typing import NamedTuple

import numpy as np

from bbbx.presolve._matrices import Symmetric, is_semidefinite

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
    return -1.0 if any(product.is_long_square for product in products) else 1.0


def is_convex(products: list[Product]) -> bool:
    rest = [product for product in products if not product.is_long_square]
    for part in (rest, products) if len(rest) < len(products) else (products,):
        hessian = hessian_of(part)
        if hessian is not None and is_semidefinite(hessian, allowance_for(part)):
            return True
    return False
