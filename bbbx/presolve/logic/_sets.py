"""Linear rows for the special ordered sets whose members are bounded.

Let Σ w·|x| ≤ M hold for some members, which are all zero unless a Boolean b is 1. Then the row
Σ w·|x| ≤ M·b says so. M comes from the members' bounds, or from a row such as Σ x = 1, with which
the relaxation of a piecewise-linear curve is its convex hull.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import FEASIBILITY, FEW_ROUNDINGS, LARGEST_BOUND, ULP
from bbbx.model._model import Model
from bbbx.operators._operator import Op
from bbbx.presolve._boxes import Box
from bbbx.presolve._postsolve import ABSENT
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve.logic._builder import ModelBuilder, bounded_model

_WIDEST_WEIGHTS = 1e4  # the largest over the smallest, where they come from bounds
_BOX_HANDICAP = 0.99  # a row wins a tie, since its M is not blurred by the tolerance


class _Budget(NamedTuple):
    """Σ weights·|x| ≤ most, over the members of a set."""

    weights: Floats
    most: float


def link_sets(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """Put linear rows in place of the indicator rows of the bounded sets."""
    tight, column = Box(presolved.lower, presolved.upper), presolved.postsolve.columns
    sizes = np.maximum(-tight.lower, tight.upper)
    bounded = [
        each
        for each in context.instance.layout.encoding.sets
        if ABSENT not in column[[*each.members, *each.booleans]]
        and sizes[column[each.members]].max() < LARGEST_BOUND
    ]
    if not bounded or presolved.model.evaluator.value_program.callback:
        return presolved
    builder = ModelBuilder(model := bounded_model(presolved))
    graph, booleans = builder.graph, {column[j] for each in bounded for j in each.booleans}
    # A Boolean that presolve has fixed no longer shows in its rows, which are then affine and stay.
    builder.functions = [f for f in builder.functions if booleans.isdisjoint(graph.beneath(f.node))]
    rows = _LinearRows(model, tight)
    for each in bounded:
        members = column[each.members]
        signs = np.where(model.lower[members] >= 0.0, 1.0, -1.0 * (model.upper[members] <= 0.0))
        budget = _best_budget(each.width, sizes[members], rows.budgets(members, signs))
        columns = [j if s else _magnitude(builder, j) for j, s in zip(members, signs, strict=True)]
        factors = np.where(signs, signs, 1.0) * budget.weights
        for boolean, value, places in each.exclusions():
            reach = np.zeros(len(members))
            reach[places] = (budget.weights * sizes[members])[places]
            of_box = np.convolve(reach, np.ones(each.width)).max() * (1.0 + FEW_ROUNDINGS)
            most = min(budget.most, float(of_box))
            builder.add_row(
                [*(columns[k] for k in places), column[boolean]],
                [*factors[places], most if value else -most],
                -math.inf,
                most * value,
            )
    builder.has_cases = True
    return builder.finish(presolved, context)


def _magnitude(builder: ModelBuilder, variable: int) -> int:
    """A new variable that is at least the size of one that takes both signs."""
    size = builder.graph.apply(Op.ABS, int(variable))
    most = max(-builder.lower[variable], builder.upper[variable])
    added = builder.variable_of[builder.leaf(0.0, most, integer=False, definition=size)]
    for sign in (1.0, -1.0):
        builder.add_row([variable, added], [sign, -1.0], -math.inf, 0.0)
    return added


def _best_budget(width: int, sizes: Floats, of_rows: Iterator[_Budget]) -> _Budget:
    """The one of which the members, each at its largest, would use up the most."""
    largest = float(sizes.max()) or 1.0
    best = _Budget(largest / np.maximum(sizes, largest / _WIDEST_WEIGHTS), math.inf)
    best_share = _BOX_HANDICAP * (best.weights @ sizes) / (width * largest)
    for budget in of_rows:
        if (share := (budget.weights @ sizes) / (budget.most + FEASIBILITY)) > best_share:
            best, best_share = budget, share
    return best


class _LinearRows:
    """The linear rows of a model, on a box."""

    def __init__(self, model: Model, box: Box) -> None:
        from scipy.sparse import csr_array  # slow to import, and most models have no set

        first = model.nonlinear_rows
        self._limits = {1.0: model.row_upper[first:], -1.0: -model.row_lower[first:]}
        shape = model.rows - first, model.size
        self._matrix = csr_array((model.linear_values, tuple(model.linear_pattern)), shape)
        self._matrix.eliminate_zeros()
        self._by_column, self._box = self._matrix.tocsc(), box

    def budgets(self, members: Ints, signs: Floats) -> Iterator[_Budget]:
        """From each row that limits the size of every member."""
        part = self._by_column[:, members].tocsr()
        for row in np.flatnonzero(np.diff(part.indptr) == len(members)).tolist():
            weights = part[[row]].toarray()[0] * signs
            side = math.copysign(1.0, weights[0])
            if (side * weights > 0.0).all():
                most = self._room(row, side, members)
                if FEASIBILITY < most < LARGEST_BOUND:
                    yield _Budget(side * weights, most)

    def _room(self, row: int, side: float, members: Ints) -> float:
        """What one side of a row leaves for the members, with the others at their least."""
        entries = slice(*self._matrix.indptr[row : row + 2])
        columns, values = self._matrix.indices[entries], side * self._matrix.data[entries]
        ends = np.where(values > 0.0, self._box.lower[columns], self._box.upper[columns])
        least, limit = (values * ends)[~np.isin(columns, members)], self._limits[side][row]
        if not (np.isfinite(least).all() and math.isfinite(limit)):
            return math.inf
        rounding = (len(least) + 1) * ULP * (np.abs(least).sum() + abs(limit)) if least.any() else 0
        return float(limit - least.sum() + rounding)
