"""Tangent planes of the convex rows, and perspective cuts made from them."""

import numpy as np

from bbbx._arrays import Floats
from bbbx.cuts._coefficients import sure_slacks, take_up
from bbbx.cuts._probing import Facts, truth
from bbbx.cuts._rows import Rows, first_of_each, starts_of
from bbbx.presolve._prepare import Prepared

#: A function's value and derivatives are trusted to this share of the sizes of the plane's terms.
_ERROR = 1e-11
#: A literal this near to false or true gives no cut.
_DECIDED = 1e-3
#: The most operations that one round spends on the tapes.
_WORK = 5_000_000


class Tangents:
    """Plane k lies below the convex function `sign[k]`·(function `function[k]`)."""

    def __init__(self, prepared: Prepared) -> None:
        model = self._model = prepared.model
        rows = slice(model.nonlinear_rows)
        limits = np.concatenate([model.row_upper[rows], -model.row_lower[rows]])
        proved = np.concatenate([prepared.convex_side[1:], prepared.concave_side[1:]])
        sides = np.flatnonzero(proved & np.isfinite(limits))
        self._function = np.tile(np.arange(model.nonlinear_rows), 2)[sides] + 1
        self._sign = np.where(sides < model.nonlinear_rows, 1.0, -1.0)
        self._limit = limits[sides]
        functions, columns = model.evaluator.jacobian_pattern
        starts = starts_of(functions, model.nonlinear_rows + 1)
        entries = [np.arange(starts[i], starts[i + 1]) for i in self._function]
        self._entry = np.concatenate([np.zeros(0, np.int64), *entries])
        self._plane = np.repeat(np.arange(len(sides)), [len(part) for part in entries])
        self._column = columns[self._entry]
        self._starts = starts_of(self._plane, len(sides))

    def at(self, x: Floats) -> Rows:
        """Every plane at one point. One that is undefined there is empty, with no limit."""
        model = self._model
        x = np.clip(x, model.lower, model.upper)
        values, slopes = model.evaluator.values(x), model.evaluator.jacobian(x)
        return self._planes(x[self._column], values[self._function], slopes[self._entry])

    def _planes(self, point: Floats, values: Floats, slopes: Floats) -> Rows:
        count, slopes = len(values), slopes * self._sign[self._plane]
        terms = slopes * point
        limit = self._limit - self._sign * values + np.bincount(self._plane, terms, count)
        size = np.abs(self._limit) + np.abs(values) + np.bincount(self._plane, np.abs(terms), count)
        limit = np.where(np.isfinite(size), limit + _ERROR * size, np.inf)
        defined = np.isfinite(size)[self._plane]
        return Rows.of(self._plane[defined], self._column[defined], slopes[defined], limit)

    def perspective_cuts(self, x: Floats, planes: Rows, facts: Facts) -> Rows:
        """Cut off x where a literal ℓ switches a row off. `planes` are the tangents at x.

        Read x as ℓ·(a point that is off) + (1 − ℓ)·(a point that is on). The tangent at the latter,
        with the slack that it has when off taken up, supports the hull of the two cases.
        """
        slacks = sure_slacks(planes, facts)
        share = truth(slacks.literal, x)
        undecided = (share > _DECIDED) & (share < 1.0 - _DECIDED)
        slacks, share = slacks.at(undecided), share[undecided]
        best = first_of_each(slacks.row, -slacks.slack * share)
        model, evaluator = self._model, self._model.evaluator
        cost = model.size + len(evaluator.jacobian_program.code) + len(facts.literal)
        point, slopes = np.zeros(len(self._entry)), np.zeros(len(self._entry))
        values, starts = np.full(planes.size, np.nan), starts_of(planes.row, planes.size)
        ends = planes.ends
        for k in best[: _WORK // cost]:
            plane, literal = slacks.row[k], slacks.literal[k]
            on = _point_on(x, ends[starts[plane] : starts[plane + 1]], literal, share[k], facts)
            on = np.clip(on, model.lower, model.upper)
            own = slice(self._starts[plane], self._starts[plane + 1])
            point[own], slopes[own] = (
                on[self._column[own]],
                evaluator.jacobian(on)[self._entry[own]],
            )
            values[plane] = evaluator.values(on)[self._function[plane]]
        return lifted(self._planes(point, values, slopes), x, facts)


def _point_on(x: Floats, ends: np.ndarray, literal: int, share: float, facts: Facts) -> Floats:
    """Where x is when the literal is false, if it is at these ends when it is true."""
    caps, implied = facts.caps.copy(), facts.literal == literal
    caps[facts.end[implied]] = facts.cap[implied]
    variables, on = ends // 2, x.copy()
    off = np.where(ends % 2 == 0, caps[ends], -caps[ends])
    on[variables] = (x[variables] - share * off) / (1.0 - share)
    on[literal // 2] = 1 - literal % 2
    return np.clip(on, -facts.caps[1::2], facts.caps[0::2])


def lifted(rows: Rows, x: Floats, facts: Facts) -> Rows:
    """Each row with the slack taken up that cuts deepest at x."""
    rows = rows.take(np.isfinite(rows.limit))
    slacks = sure_slacks(rows, facts)
    depth = slacks.slack * truth(slacks.literal, x)
    return take_up(rows, slacks.at(first_of_each(slacks.row, -depth)))
