"""A lifted problem being written: columns, linear rows, and one term for each operation.

The model's variables are the first columns. Every other column is defined by one row or one term
in earlier columns, and two columns with the same definition are one.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from bbbx.base._tolerances import LARGEST_AUXILIARY
from bbbx.model._model import Model
from bbbx.operators._catalogue import JUMPS
from bbbx.operators._operator import Op

#: Σ coefficient·column. The key `ONE` holds the constant.
Affine = dict[int, float]
ONE = -1
#: A product of columns, each with its exponent.
Monomial = tuple[tuple[int, float], ...]

_KEEP_INTEGERS = (Op.MUL, Op.SQUARE, Op.ABS, Op.MAX, Op.MIN, Op.SELECT)


class LiftedRow(NamedTuple):
    entries: Affine
    lower: float
    upper: float
    #: The column that it defines, which is among its entries; or −1.
    defines: int = -1
    #: Whether the other rows and terms imply it. It only tightens the relaxation.
    implied: bool = False
    #: Whether its coefficients are as given, and have not been rounded.
    exact: bool = False


class LiftedTerm(NamedTuple):
    """z = op(a, b, c). An operand that the operation does not use repeats a."""

    op: int
    z: int
    a: int
    b: int
    c: int


def combine(parts: Iterable[tuple[float, Affine]]) -> Affine:
    """Σ weight·form. Coefficients that meet are added exactly, so that none is lost."""
    shares: dict[int, list[tuple[float, float]]] = {}
    for weight, form in parts:
        for column, coefficient in form.items():
            shares.setdefault(column, []).append((weight, coefficient))
    total = {column: _dot(pairs) for column, pairs in shares.items()}
    return {column: coefficient for column, coefficient in total.items() if coefficient}


def _dot(pairs: list[tuple[float, float]]) -> float:
    products = [a * b for a, b in pairs]
    total, size = sum(products), sum(map(abs, products))
    if (abs(total) == size and len(pairs) <= 2) or not math.isfinite(size):
        return total
    if all(abs(a) == 1.0 or abs(b) == 1.0 for a, b in pairs):
        return math.fsum(products)
    return float(sum(Fraction(a) * Fraction(b) for a, b in pairs))


class FactorableBuilder:
    def __init__(self, model: Model, lower: Iterable[float], upper: Iterable[float]) -> None:
        self.size = model.size
        self.lower, self.upper = list(map(float, lower)), list(map(float, upper))
        self.integer: list[bool] = model.integer.tolist()
        #: The rows and the terms, each after the definitions of its columns.
        self.constraints: list[LiftedRow | LiftedTerm] = []
        #: The definitions of the columns that are affine in others, and of those that are terms.
        self.sums: dict[int, Affine] = {}
        self.terms: dict[int, LiftedTerm] = {}
        self.objective: Affine = {}
        self._known: dict[object, int] = {}
        self._monomials: dict[int, Monomial] = {}

    def column(self, low: float = -math.inf, high: float = math.inf, integer: bool = False) -> int:
        """A column with no definition."""
        self.lower.append(min(low, LARGEST_AUXILIARY) if high == math.inf else low)
        self.upper.append(max(high, -LARGEST_AUXILIARY) if low == -math.inf else high)
        self.integer.append(integer)
        return len(self.integer) - 1

    def constant(self, value: float) -> int:
        if value not in self._known:
            ends = (-math.inf, math.inf) if math.isnan(value) else (value, value)
            self._known[value] = self.column(*ends, integer=value.is_integer())
        return self._known[value]

    def is_boolean(self, column: int) -> bool:
        return self.integer[column] and self.lower[column] >= 0.0 and self.upper[column] <= 1.0

    def is_finite(self, column: int) -> bool:
        """Whether a column is a number at every feasible point, and no pole."""
        return column < self.size or self.upper[column] - self.lower[column] < math.inf

    def add_row(
        self, form: Affine, lower: float, upper: float, implied: bool = False, exact: bool = False
    ) -> None:
        """lower ≤ form ≤ upper. A row with a number that is not finite is left out."""
        if all(map(math.isfinite, form.values())):
            constant, entries = form.get(ONE, 0.0), {j: a for j, a in form.items() if j != ONE}
            self.constraints.append(
                LiftedRow(entries, lower - constant, upper - constant, -1, implied, exact)
            )

    def column_of(self, form: Affine) -> int:
        """The column that equals an affine form."""
        if not form.keys() - {ONE}:
            return self.constant(form.get(ONE, 0.0))
        if list(form.values()) == [1.0]:
            return next(iter(form))
        key = frozenset(form.items())
        if key not in self._known:
            whole = all(a.is_integer() and (j == ONE or self.integer[j]) for j, a in form.items())
            new = self._known[key] = self.column(integer=whole)
            if all(map(math.isfinite, form.values())):
                entries = {j: a for j, a in form.items() if j != ONE} | {new: -1.0}
                constant, self.sums[new] = form.get(ONE, 0.0), form
                exact = len(entries) == 2 and set(map(abs, entries.values())) == {1.0}
                self.constraints.append(LiftedRow(entries, -constant, -constant, new, exact=exact))
        return self._known[key]

    def multiple_of(self, form: Affine) -> tuple[float, int]:
        """A factor and a column whose product is the form, so that multiples share a column."""
        slopes = [a for j, a in sorted(form.items()) if j != ONE]
        if not slopes or not math.isfinite(slopes[0]):
            return 1.0, self.column_of(form)
        factor = slopes[0] if len(set(map(abs, slopes))) == 1 else math.copysign(1.0, slopes[0])
        return factor, self.column_of({j: a / factor for j, a in form.items()})

    def term(self, op: int, a: int, b: int | None = None, c: int | None = None) -> int:
        key = op, a, a if b is None else b, a if c is None else c
        if key not in self._known:
            whole = op in JUMPS or (op in _KEEP_INTEGERS and all(self.integer[j] for j in key[1:]))
            z = self._known[key] = self.column(integer=whole)
            if op == Op.MUL and self.is_boolean(a) and self.is_boolean(key[2]):
                self.lower[z], self.upper[z] = 0.0, 1.0
            self.terms[z] = LiftedTerm(op, z, *key[1:])
            self.constraints.append(self.terms[z])
        return self._known[key]

    def monomial(self, column: int) -> Monomial:
        return self._monomials.get(column) or ((column, 1.0),)

    def _product_key(self, a: int, b: int) -> Monomial:
        exponents = dict(self.monomial(a))
        for base, exponent in self.monomial(b):
            before = exponents.get(base, 0.0)
            is_idempotent = self.is_boolean(base) and exponent > 0.0 and before >= 0.0
            exponents[base] = 1.0 if is_idempotent else before + exponent
        return tuple(sorted(exponents.items()))

    def product(self, a: int, b: int) -> int:
        """The column of a·b. Powers of one base are merged."""
        key = self._product_key(a, b)
        if len(key) == 1:
            return self.power(*key[0])
        if key not in self._known:
            if a == b:
                z = self.term(Op.SQUARE, a)
            elif len(key) < len(self.monomial(a)) + len(self.monomial(b)):
                z = self.power(*key[0])
                for factor in key[1:]:
                    z = self.product(z, self.power(*factor)) if factor[1] else z
            else:
                z = self.term(Op.MUL, *sorted((a, b)))
            self._known[key] = z
            self._monomials.setdefault(z, key)
        return self._known[key]

    def times(self, left: Affine, right: Affine) -> Affine:
        """The product of two forms, multiplied out."""
        return combine(
            (p, {j if i == ONE else i if j == ONE else self.product(i, j): q})
            for i, p in left.items()
            for j, q in right.items()
        )

    def power(self, base: int, exponent: float) -> int:
        if exponent == 0.0:
            return self.constant(1.0)
        if exponent == 1.0 or (exponent > 0.0 and self.is_boolean(base)):
            return base
        if exponent == 2.0:
            z = self.term(Op.SQUARE, base)
        else:
            z = self.term(Op.POW, base, self.constant(exponent))
        self._known[((base, exponent),)], self._monomials[z] = z, ((base, exponent),)
        return z
