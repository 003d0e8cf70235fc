"""Write the linear program of an outer approximation, or hand its tangents on to another."""

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import LARGEST_BOUND
from bbbx.compiled._decorators import kernel
from bbbx.interval._nogoods import Nogoods
from bbbx.model._model import Model
from bbbx.outer._blocks import Extended
from bbbx.outer._conflicts import Conflicts
from bbbx.outer._nodes import State
from bbbx.outer._tangents import BlockTangents, least_values
from bbbx.relaxation._safe_bound import certificate_for
from bbbx.simplex._program import LinearProgram, append, empty_program, open_row, set_units

#: There is room for this many tangents for each block, and for this many more.
_TANGENTS, _SPARE = 12, 200
#: A refusal that rests on more bounds is not analysed.
_MOST_REASONS = 100


def state_for(extended: Extended, model: Model, tangents: BlockTangents, nogoods: Nogoods) -> State:
    """The model's linear rows, then the forms of its nonlinear ones. It has no tangent yet."""
    forms, first, size = extended.rows, model.nonlinear_rows, model.size
    rows, columns = model.linear_pattern
    order, linear = np.argsort(rows, kind="stable"), model.rows - first
    lengths = [*np.bincount(rows, minlength=linear).tolist(), *(len(f.coefficients) for f in forms)]
    count, entries, blocks = len(lengths), sum(lengths), len(extended.limits)
    longest = int(np.diff(extended.blocks.starts).max(initial=0)) + 2
    room = _TANGENTS * (len(extended.blocks.variables) + 2 * blocks) + _SPARE * longest
    lp = empty_program(size + blocks, count + _TANGENTS * blocks + _SPARE, entries + room, size)

    lp.start[1 : count + 1] = np.cumsum(lengths)
    lp.index[:entries] = np.append(columns[order], [j for f in forms for j in f.coefficients])
    values = [a for form in forms for a in form.coefficients.values()]
    lp.value[:entries] = np.append(model.linear_values[order], values)
    lp.row_lower[:count] = np.append(model.row_lower[first:], np.full(len(forms), -np.inf))
    lp.row_upper[:count] = np.append(model.row_upper[first:], [-form.constant for form in forms])
    lp.exact[:linear], lp.source[:count], lp.rows = True, np.arange(-count, 0), count

    costs = extended.objective.coefficients
    lp.cost[list(costs)] = list(costs.values())
    least, is_row = np.empty(blocks), ~np.isnan(extended.limits)
    least_values(tangents, least)
    least = np.where(np.abs(least) < LARGEST_BOUND, least, -np.inf)
    lp.lower[:] = np.append(tangents.lower, np.where(is_row, extended.limits, least))
    lp.upper[:] = np.append(tangents.upper, np.where(is_row, extended.limits, np.inf))
    lp.x[:size] = tangents.anchor
    set_units(lp)
    integers, tight = np.flatnonzero(model.integer), np.zeros(len(lp.y) + 1, np.int64)
    box, (caps, loss) = np.zeros((2, len(lp.x))), np.zeros((2, _MOST_REASONS))
    conflicts = Conflicts(nogoods, box[0], box[1], np.zeros(_MOST_REASONS, np.int64), caps, loss)
    proofs = certificate_for(len(lp.x)), certificate_for(len(lp.x))
    return State(
        lp,
        tangents,
        *proofs,
        conflicts,
        integers,
        model.integer | model.evaluator.nonlinear,
        np.zeros(blocks),
        count,
        tight,
    )


def carry_over(old: State, new: State) -> None:
    """Copy the tangents, the point and the basis. A row that was tight is known by its entries."""
    source, lp = old.program, new.program
    _copy_rows(source, old.permanent, lp)
    tight = _keys(source, old.permanent)[~source.row_basic[: old.permanent]]
    lp.row_basic[: new.permanent] = ~np.isin(_keys(lp, new.permanent), tight)
    lp.x[:], lp.basic[:] = source.x, source.basic
    set_units(lp)


@kernel
def _copy_rows(source: LinearProgram, first: int, lp: LinearProgram) -> None:
    for i in range(first, source.rows):
        start, end = source.start[i], source.start[i + 1]
        if open_row(lp, source.source[i], end - start, source.row_lower[i], source.row_upper[i]):
            for e in range(start, end):
                append(lp, source.index[e], source.value[e])
            lp.row_basic[lp.rows], lp.age[lp.rows] = source.row_basic[i], source.age[i]
            lp.rows += 1


@kernel
def row_count(lp: LinearProgram) -> int:
    """What a kernel assigns to a record's number, Python does not see."""
    return lp.rows


def _keys(lp: LinearProgram, rows: int) -> Floats:
    """A number for each of the first rows, which two rows are unlikely to share."""
    entries, row = slice(lp.start[rows]), np.repeat(np.arange(rows), np.diff(lp.start[: rows + 1]))
    keys = np.bincount(row, lp.value[entries] * np.sin(1.0 + lp.index[entries]), rows)
    return np.abs(keys) + np.minimum(np.abs(lp.row_lower[:rows]), np.abs(lp.row_upper[:rows]))
