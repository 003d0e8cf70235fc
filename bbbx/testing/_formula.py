"""Functions with small whole coefficients, which run in NumPy and in JAX and print as algebra."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.testing._shapes import SHAPES, STEEP


class Ridge(NamedTuple):
    """weight·shape(slopes·x + offset)."""

    shape: str
    weight: float
    slopes: tuple[float, ...]
    offset: float

    def widened(self) -> "Ridge":
        return self._replace(slopes=(*self.slopes, 0))

    def written(self) -> str:
        """Without its weight."""
        return SHAPES[self.shape][1].format(Formula(self.slopes, self.offset))


class WeightedProduct(NamedTuple):
    """weight times the product of some variables."""

    weight: float
    factors: tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    """constant + linear·x + the ridges + the monomials + the products of two ridges."""

    linear: tuple[float, ...]
    constant: float = 0.0
    ridges: tuple[Ridge, ...] = ()
    monomials: tuple[WeightedProduct, ...] = ()
    products: tuple[tuple[Ridge, Ridge], ...] = ()

    def __call__(self, x: Any) -> Any:
        """The value at x, or at each row of x."""
        return evaluate([self], x)[..., 0]

    def plus(self, amount: float) -> "Formula":
        return replace(self, constant=self.constant + float(amount))

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(
            tuple(a + b for a, b in zip(self.linear, other.linear, strict=True)),
            self.constant + other.constant,
            self.ridges + other.ridges,
            self.monomials + other.monomials,
            self.products + other.products,
        )

    def widened(self) -> "Formula":
        """The same function, of one more variable."""
        ridges = tuple(ridge.widened() for ridge in self.ridges)
        products = tuple((left.widened(), right.widened()) for left, right in self.products)
        return replace(self, linear=(*self.linear, 0), ridges=ridges, products=products)

    def steepness(self) -> Floats:
        """Roughly how large the slope in each variable is, a few units from the ridges' bottoms."""
        slopes = np.abs(np.array(self.linear, float))
        for ridge in self.ridges:
            slopes += (8 if ridge.shape in STEEP else 1) * np.abs(
                ridge.weight * np.array(ridge.slopes)
            )
        for left, right in self.products:
            slopes += (
                8 * abs(left.weight * right.weight) * np.abs([left.slopes, right.slopes]).sum(0)
            )
        return slopes

    def __str__(self) -> str:
        terms = [(ridge.weight, ridge.written()) for ridge in self.ridges]
        terms += [(a.weight * b.weight, f"{a.written()}·{b.written()}") for a, b in self.products]
        terms += [(m.weight, "·".join(f"x{j}" for j in m.factors)) for m in self.monomials]
        terms += [(weight, f"x{j}") for j, weight in enumerate(self.linear)]
        return _sum([*terms, (self.constant, "")])


def evaluate(formulas: Sequence[Formula], x: Any) -> Any:
    """The formulas' values, along a last axis. Like terms share an operation, to trace quickly."""
    xp, rows = x.__array_namespace__(), np.eye(len(formulas))
    linear, constants = zip(*((f.linear, f.constant) for f in formulas), strict=True)
    total = x @ np.array(linear, float).T + np.array(constants, float)
    ridges, monomials = defaultdict(list), defaultdict(list)
    for formula, row in zip(formulas, rows, strict=True):
        for shape, weight, slopes, offset in formula.ridges:
            ridges[shape].append((weight * row, slopes, offset))
        for weight, factors in formula.monomials:
            monomials[len(factors)].append((weight * row, factors))
    for shape, alike in ridges.items():
        weights, directions, offsets = (np.array(part, float) for part in zip(*alike, strict=True))
        total = total + SHAPES[shape][0](xp, x @ directions.T + offsets) @ weights
    for terms in monomials.values():
        weights, chosen = map(np.array, zip(*terms, strict=True))
        picked = [x @ pick.T for pick in np.eye(x.shape[-1])[chosen.T]]
        total = total + math.prod(picked[1:], start=picked[0]) @ weights
    for formula, row in zip(formulas, rows, strict=True):
        for pair in formula.products:
            a, b = (SHAPES[r.shape][0](xp, x @ np.array(r.slopes, float) + r.offset) for r in pair)
            total = total + (a * b)[..., None] * (pair[0].weight * pair[1].weight * row)
    return total


def _sum(terms: Sequence[tuple[float, str]]) -> str:
    written = [
        f"{weight:.9g}·{name}" if name else f"{weight:.9g}" for weight, name in terms if weight
    ]
    plain = [re.sub(r"^(-?)1·", r"\1", term) for term in written]
    return " + ".join(plain).replace("+ -", "- ") or "0"
