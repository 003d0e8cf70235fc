"""Rows that the terms imply, but their estimators do not.

Each is an identity between products. The reformulation-linearisation technique (RLT, Sherali and
Adams) multiplies a linear row by a variable. A product of sums is also stated term by term.
"""

from collections import Counter

from bbbx.operators._operator import Op
from bbbx.relaxation._draft import ONE, Affine, Draft, Row, combine

_LONGEST = 100  # products in one identity
_MOST_NEW = 3000  # products, for each of the two kinds
_FAR = 1e3  # a sum whose constant is this many times its range would cancel if multiplied out


def _opened(draft: Draft, column: int) -> Affine:
    form, width = draft.sums.get(column), draft.upper[column] - draft.lower[column]
    if form is None or abs(form.get(ONE, 0.0)) > _FAR * width:
        return {column: 1.0}
    return form if all(draft.is_finite(j) for j in form if j != ONE) else {column: 1.0}


def disaggregate(draft: Draft, wanted: list[int]) -> None:
    """Multiply out the products of sums whose parts occur elsewhere too."""
    products = {}
    for op, z, a, b, _ in draft.terms.values():
        if op in (Op.MUL, Op.SQUARE) and wanted[z] and draft.is_finite(a) and draft.is_finite(b):
            left, right = _opened(draft, a), _opened(draft, b)
            if len(left) * len(right) <= _LONGEST:
                pairs = {(min(i, j), max(i, j)) for i in left for j in right if ONE not in (i, j)}
                products[z] = left, right, pairs
    uses = Counter(pair for _, _, pairs in products.values() for pair in pairs)
    most = len(draft.integer) + _MOST_NEW
    for z, (left, right, pairs) in products.items():
        lengths = [len(form.keys() - {ONE}) for form in (left, right)]
        shared = sum(uses[pair] > 1 for pair in pairs)
        is_worthwhile = shared >= (len(pairs) / 2 if min(lengths) == 1 else len(pairs))
        if is_worthwhile and len(left) * len(right) > 1 and len(draft.integer) < most:
            identity = combine([(1.0, draft.times(left, right)), (-1.0, {z: 1.0})])
            draft.add_row(identity, 0.0, 0.0, implied=True)


def multiply_rows(draft: Draft, wanted: list[int]) -> None:
    """RLT: multiply each linear row by the variables that already multiply much of it."""
    partners: dict[int, set[int]] = {}
    for op, z, a, b, _ in list(draft.terms.values()):
        if op in (Op.MUL, Op.SQUARE) and (z >= len(wanted) or wanted[z]) and max(a, b) < draft.size:
            partners.setdefault(a, set()).add(b)
            partners.setdefault(b, set()).add(a)
    candidates = []
    for row in draft.constraints:
        if not isinstance(row, Row) or row.defines >= 0 or row.implied:
            continue
        if 1 < len(row.entries) <= _LONGEST and max(row.entries) < draft.size:
            for y, count in Counter(y for j in row.entries for y in partners.get(j, ())).items():
                count += y in row.entries and draft.is_boolean(y)
                missing = len(row.entries) - count
                if missing <= (count // 2 if row.lower == row.upper else 0):
                    candidates.append((missing, y, row))
    most = len(draft.integer) + _MOST_NEW
    for missing, y, row in sorted(candidates, key=lambda candidate: candidate[:2]):
        if len(draft.integer) >= most and (missing or row.lower < row.upper):
            continue
        if row.lower == row.upper:
            total = {y: row.lower}
        else:  # McCormick's rows for this product are the row's, times the bounds of y
            column = draft.column_of(row.entries)
            draft.lower[column] = max(draft.lower[column], row.lower)
            draft.upper[column] = min(draft.upper[column], row.upper)
            total = {draft.product(column, y): 1.0}
        identity = combine([(1.0, draft.times(row.entries, {y: 1.0})), (-1.0, total)])
        draft.add_row(identity, 0.0, 0.0, implied=True)
