"""Find the continuous variables in [0, 1] that may as well be Booleans.

If a variable is in one inequality alone, or only in the objective, and that is affine in it, then
one of its two bounds does at least as well as any value between them.
"""

from collections.abc import Iterable

from bbbx.operators._operator import Op
from bbbx.relaxation._draft import Draft, Row, Term
from bbbx.relaxation._wanted import BOTH, sides_of


def _read_by(constraint: Row | Term) -> Iterable[int]:
    if isinstance(constraint, Row):
        return constraint.entries.keys() - {constraint.defines}
    return constraint.a, constraint.b, constraint.c


def mark_booleans(draft: Draft) -> None:
    """The draft must show all that the functions do with the variables, and none may be NaN."""
    homes: dict[int, set[int]] = {}  # the rows that hold each column; −1 stands for any other use
    used = {j for row in draft.constraints for j in _read_by(row)}
    operands = {j for term in draft.terms.values() for j in _read_by(term)} | draft.objective.keys()
    # The rows go first, so that a product's rows are known when its factors inherit them.
    for place, row in sorted(
        enumerate(draft.constraints), key=lambda pair: isinstance(pair[1], Term)
    ):
        if isinstance(row, Row):
            is_objective = (
                row.defines >= 0 and row.defines in draft.objective and row.defines not in used
            )
            is_one_sided = row.defines < 0 and sides_of(row) != BOTH
            for column in _read_by(row):
                homes.setdefault(column, set()).add(place if is_objective or is_one_sided else -1)
            continue
        is_bilinear = row.op == Op.MUL and max(row.a, row.b) < draft.size and row.z not in operands
        for column in _read_by(row):
            homes.setdefault(column, set()).update(homes.get(row.z, {-1}) if is_bilinear else {-1})
    for j in range(draft.size):
        is_unit = (draft.lower[j], draft.upper[j]) == (0.0, 1.0) and j not in draft.objective
        draft.integer[j] |= is_unit and len(homes.get(j, ())) == 1 and -1 not in homes[j]
