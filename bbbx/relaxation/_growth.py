"""Rows that compare how fast terms grow, where a range is infinite and no secant exists.

They show that a polynomial such as x⁴ − 3·x² + x·y + y² is bounded below, so that the linear
programs can find its variables finite ranges.
"""

import math

from bbbx.base._tolerances import EXPONENT_ROUNDING
from bbbx.operators._operator import Op
from bbbx.relaxation._draft import Draft


def compare_growth(draft: Draft, wanted: list[int]) -> None:
    powers: dict[int, dict[float, int]] = {}
    products = []
    for op, z, a, b, _ in draft.terms.values():
        is_wanted = z < len(wanted) and wanted[z]
        if not is_wanted or max(draft.upper[j] - draft.lower[j] for j in (a, b)) < math.inf:
            continue
        if op == Op.MUL:
            products.append((z, a, b))
        elif op == Op.SQUARE or (op == Op.POW and 1.0 < draft.lower[b] == draft.upper[b]):
            powers.setdefault(a, {})[2.0 if op == Op.SQUARE else draft.lower[b]] = z
    for z, a, b in products:
        if a in powers and b in powers and max(a, b) < draft.size:
            x, y = (powers[j].setdefault(2.0, draft.power(j, 2.0)) for j in (a, b))
            for sign in (2.0, -2.0):  # (a ± b)² ≥ 0
                draft.add_row({x: 1.0, y: 1.0, z: sign}, 0.0, math.inf, implied=True)
    for base, columns in powers.items():
        highest = max(columns)
        if highest % 2 == 0 or draft.lower[base] >= 0.0:
            for exponent in sorted(columns.keys() - {highest}):
                lower = columns[exponent]
                size = lower if draft.lower[lower] >= 0.0 else draft.term(Op.ABS, lower)
                raised = draft.power(size, highest / exponent)
                row = {columns[highest]: 1.0, raised: EXPONENT_ROUNDING - 1.0}
                draft.add_row(row, 0.0, math.inf, implied=True)
