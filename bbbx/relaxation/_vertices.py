"""Find the continuous variables in [0, 1] that may as well be Booleans.

If a variable is in one inequality alone, or only in the objective, and that is affine in it, then
one of its two bounds does at least as well as any value between them.
"""

from collections.abc import Iterable

from bbbx.operators._operator import Op
from bbbx.relaxation._builder import FactorableBuilder, LiftedRow, LiftedTerm
from bbbx.relaxation._wanted import BOTH, sides_of


def _read_by(constraint: LiftedRow | LiftedTerm) -> Iterable[int]:
    if isinstance(constraint, LiftedRow):
        return constraint.entries.keys() - {constraint.defines}
    return constraint.a, constraint.b, constraint.c


def mark_booleans(builder: FactorableBuilder) -> None:
    """The builder must show all that the functions do with the variables, and none may be NaN."""
    homes: dict[int, set[int]] = {}  # the rows that hold each column; −1 stands for any other use
    used = {j for row in builder.constraints for j in _read_by(row)}
    operands = {
        j for term in builder.terms.values() for j in _read_by(term)
    } | builder.objective.keys()
    # The rows go first, so that a product's rows are known when its factors inherit them.
    for place, row in sorted(
        enumerate(builder.constraints), key=lambda pair: isinstance(pair[1], LiftedTerm)
    ):
        if isinstance(row, LiftedRow):
            is_objective = (
                row.defines >= 0 and row.defines in builder.objective and row.defines not in used
            )
            is_one_sided = row.defines < 0 and sides_of(row) != BOTH
            for column in _read_by(row):
                homes.setdefault(column, set()).add(place if is_objective or is_one_sided else -1)
            continue
        is_bilinear = (
            row.op == Op.MUL and max(row.a, row.b) < builder.size and row.z not in operands
        )
        for column in _read_by(row):
            homes.setdefault(column, set()).update(homes.get(row.z, {-1}) if is_bilinear else {-1})
    for j in range(builder.size):
        is_unit = (builder.lower[j], builder.upper[j]) == (0.0, 1.0) and j not in builder.objective
        builder.integer[j] |= is_unit and len(homes.get(j, ())) == 1 and -1 not in homes[j]
