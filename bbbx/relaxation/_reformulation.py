"""Rows that the terms imply, but their estimators do not.

Each is an identity between products. The reformulation-linearisation technique (RLT, Sherali and
Adams) multiplies a linear row by a variable. A product of sums is also stated term by term.
"""

import math
from collections import Counter

from bbbx.base._tolerances import EXPONENT_ROUNDING
from bbbx.operators._operator import Op
from bbbx.relaxation._builder import ONE, Affine, FactorableBuilder, LiftedRow, combine

_LONGEST = 100  # products in one identity
_MOST_NEW = 3000  # products, for each of the two kinds
_FAR = 1e3  # a sum whose constant is this many times its range would cancel if multiplied out


def _opened(builder: FactorableBuilder, column: int) -> Affine:
    form, width = builder.sums.get(column), builder.upper[column] - builder.lower[column]
    if form is None or abs(form.get(ONE, 0.0)) > _FAR * width:
        return {column: 1.0}
    return form if all(builder.is_finite(j) for j in form if j != ONE) else {column: 1.0}


def disaggregate(builder: FactorableBuilder, wanted: list[int]) -> None:
    """Multiply out the products of sums whose parts occur elsewhere too."""
    products = {}
    for op, z, a, b, _ in builder.terms.values():
        if (
            op in (Op.MUL, Op.SQUARE)
            and wanted[z]
            and builder.is_finite(a)
            and builder.is_finite(b)
        ):
            left, right = _opened(builder, a), _opened(builder, b)
            if len(left) * len(right) <= _LONGEST:
                pairs = {(min(i, j), max(i, j)) for i in left for j in right if ONE not in (i, j)}
                products[z] = left, right, pairs
    uses = Counter(pair for _, _, pairs in products.values() for pair in pairs)
    most = len(builder.integer) + _MOST_NEW
    for z, (left, right, pairs) in products.items():
        lengths = [len(form.keys() - {ONE}) for form in (left, right)]
        shared = sum(uses[pair] > 1 for pair in pairs)
        is_worthwhile = shared >= (len(pairs) / 2 if min(lengths) == 1 else len(pairs))
        if is_worthwhile and len(left) * len(right) > 1 and len(builder.integer) < most:
            identity = combine([(1.0, builder.times(left, right)), (-1.0, {z: 1.0})])
            builder.add_row(identity, 0.0, 0.0, implied=True)


def multiply_rows(builder: FactorableBuilder, wanted: list[int]) -> None:
    """RLT: multiply each linear row by the variables that already multiply much of it."""
    partners: dict[int, set[int]] = {}
    for op, z, a, b, _ in list(builder.terms.values()):
        if (
            op in (Op.MUL, Op.SQUARE)
            and (z >= len(wanted) or wanted[z])
            and max(a, b) < builder.size
        ):
            partners.setdefault(a, set()).add(b)
            partners.setdefault(b, set()).add(a)
    candidates = []
    for row in builder.constraints:
        if not isinstance(row, LiftedRow) or row.defines >= 0 or row.implied:
            continue
        if 1 < len(row.entries) <= _LONGEST and max(row.entries) < builder.size:
            for y, count in Counter(y for j in row.entries for y in partners.get(j, ())).items():
                count += y in row.entries and builder.is_boolean(y)
                missing = len(row.entries) - count
                if missing <= (count // 2 if row.lower == row.upper else 0):
                    candidates.append((missing, y, row))
    most = len(builder.integer) + _MOST_NEW
    for missing, y, row in sorted(candidates, key=lambda candidate: candidate[:2]):
        if len(builder.integer) >= most and (missing or row.lower < row.upper):
            continue
        if row.lower == row.upper:
            total = {y: row.lower}
        else:  # McCormick's rows for this product are the row's, times the bounds of y
            column = builder.column_of(row.entries)
            builder.lower[column] = max(builder.lower[column], row.lower)
            builder.upper[column] = min(builder.upper[column], row.upper)
            total = {builder.product(column, y): 1.0}
        identity = combine([(1.0, builder.times(row.entries, {y: 1.0})), (-1.0, total)])
        builder.add_row(identity, 0.0, 0.0, implied=True)


def compare_growth(builder: FactorableBuilder, wanted: list[int]) -> None:
    """Compare how fast terms grow, where a range is infinite and no secant exists.

    These rows show that a polynomial such as x⁴ − 3·x² + x·y + y² is bounded below, so that the
    linear programs can find its variables finite ranges.
    """
    powers: dict[int, dict[float, int]] = {}
    products = []
    for op, z, a, b, _ in builder.terms.values():
        is_wanted = z < len(wanted) and wanted[z]
        if not is_wanted or max(builder.upper[j] - builder.lower[j] for j in (a, b)) < math.inf:
            continue
        if op == Op.MUL:
            products.append((z, a, b))
        elif op == Op.SQUARE or (op == Op.POW and 1.0 < builder.lower[b] == builder.upper[b]):
            powers.setdefault(a, {})[2.0 if op == Op.SQUARE else builder.lower[b]] = z
    for z, a, b in products:
        if a in powers and b in powers and max(a, b) < builder.size:
            x, y = (powers[j].setdefault(2.0, builder.power(j, 2.0)) for j in (a, b))
            for sign in (2.0, -2.0):  # (a ± b)² ≥ 0
                builder.add_row({x: 1.0, y: 1.0, z: sign}, 0.0, math.inf, implied=True)
    for base, columns in powers.items():
        highest = max(columns)
        if highest % 2 == 0 or builder.lower[base] >= 0.0:
            for exponent in sorted(columns.keys() - {highest}):
                lower = columns[exponent]
                size = lower if builder.lower[lower] >= 0.0 else builder.term(Op.ABS, lower)
                raised = builder.power(size, highest / exponent)
                row = {columns[highest]: 1.0, raised: EXPONENT_ROUNDING - 1.0}
                builder.add_row(row, 0.0, math.inf, implied=True)
