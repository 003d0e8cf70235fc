"""The signs that linear rows imply, in rational arithmetic.

x ≥ y − 1 and y ≥ 1 make x ≥ 0, but outward rounding leaves x ≥ −1e-15, on which x³ is not convex.
No tolerance can tell that from a true bound of −1e-15 on a variable in small units.
"""

import math
from fractions import Fraction

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.model._model import Model

#: The longest chain of rows that is followed, and the most entries in all those rows.
_LONGEST_CHAIN, _MOST_ENTRIES = 4, 20_000

#: (j, 1) caps x_j, and (j, -1) caps −x_j. An end that has no cap is left out.
Caps = dict[tuple[int, int], Fraction]


def exact_signs(model: Model, lower: Floats, upper: Floats, wanted: Mask) -> tuple[Mask, Mask]:
    """Which variables are proved never negative, and which never positive, within a box."""
    caps: Caps = {
        (j, side): Fraction(cap)
        for side, bound in ((1, upper), (-1, -lower))
        for j, cap in enumerate(bound.tolist())
        if math.isfinite(cap)
    }
    for inequalities in reversed(_layers(model, wanted)):
        for terms, limit in inequalities:
            _narrow(caps, terms, limit)
    never_negative, never_positive = (
        np.array([caps.get((j, side), 1) <= 0 for j in range(model.size)]) for side in (-1, 1)
    )
    return never_negative, never_positive


def _layers(model: Model, wanted: Mask) -> list[list[tuple[dict[int, Fraction], Fraction]]]:
    """The inequalities a·x ≤ limit that are within one link of the wanted variables, two, …"""
    (rows, columns), values = model.linear_pattern, model.linear_values
    layers, reached, entries = [], wanted.copy(), 0
    for _ in range(_LONGEST_CHAIN):
        near = np.unique(rows[reached[columns]])
        inside = np.isin(rows, near)
        reached[columns[inside]], entries = True, entries + inside.sum()
        if entries > _MOST_ENTRIES or not np.isfinite(values[inside]).all():
            break
        layer = []
        for row in near.tolist():
            at, i = slice(*np.searchsorted(rows, [row, row + 1])), model.nonlinear_rows + row
            pairs = list(zip(columns[at].tolist(), values[at].tolist(), strict=True))
            for sign, limit in ((1, model.row_upper[i]), (-1, -model.row_lower[i])):
                if math.isfinite(limit):
                    layer.append(({j: Fraction(sign * a) for j, a in pairs if a}, Fraction(limit)))
        layers.append(layer)
    return layers


def _narrow(caps: Caps, terms: dict[int, Fraction], limit: Fraction) -> None:
    """Each term has the room that the least of the others leaves."""
    sides = {j: 1 if a > 0 else -1 for j, a in terms.items()}
    spare = {j: abs(a) * caps[j, -sides[j]] for j, a in terms.items() if (j, -sides[j]) in caps}
    room = limit + sum(spare.values())
    for j, a in terms.items():
        if len(spare) - (j in spare) == len(terms) - 1:
            cap = (room - spare.get(j, 0)) / abs(a)
            caps[j, sides[j]] = min(cap, caps.get((j, sides[j]), cap))
