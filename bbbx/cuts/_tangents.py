"""Tangent planes of the convex rows, and perspective cuts made from them."""

from collections.abc import Iterator

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.cuts._coefficients import take_up
from bbbx.cuts._outward import Sums
from bbbx.cuts._probing import Implications, truth
from bbbx.cuts._rows import Rows, first_of_each, spans, starts_of
from bbbx.cuts._slacks import sure_slacks
from bbbx.interval._forward import enclose
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.presolve._prepare import PresolvedModel
from bbbx.tape._program import Program

#: A literal this near to false or true gives no cut.
_DECIDED = 1e-3
#: The steps of Newton's method towards a row's boundary.
_STEPS = 5
#: The most operations that one step spends on the tapes.
_WORK = 1_000_000


class RowTangents:
    """Plane k lies below the convex function `sign[k]`·(function `function[k]`).

    Each plane may touch at a point of its own, which is given entry by entry. The value and the
    slopes there are enclosed in intervals, so a function that runs through XLA gets no plane.
    """

    def __init__(self, presolved: PresolvedModel, caps: Floats) -> None:
        model = self._model = presolved.model
        self._caps = caps
        rows = slice(model.nonlinear_rows)
        limits = np.concatenate([model.row_upper[rows], -model.row_lower[rows]])
        proved = np.concatenate([presolved.convex_side[1:], presolved.concave_side[1:]])
        programs = model.evaluator.value_program, model.evaluator.jacobian_program
        readable = not any(program.callback for program in programs)
        sides = np.flatnonzero(proved & np.isfinite(limits) & readable)
        self._function = np.tile(np.arange(model.nonlinear_rows), 2)[sides] + 1
        self._sign = np.where(sides < model.nonlinear_rows, 1.0, -1.0)
        self._limit = limits[sides]
        functions, columns = model.evaluator.jacobian_pattern
        starts = starts_of(functions, model.nonlinear_rows + 1)
        self._plane, self._entry = spans(starts[self._function], np.diff(starts)[self._function])
        self._column = columns[self._entry]
        self._batch = _batches(self._plane, self._column, len(sides))

    def at(self, x: Floats) -> Rows:
        """Every plane at one point. One that is undefined there is empty, with no limit."""
        if not len(self._function):
            return Rows.none()
        x = np.clip(x, self._model.lower, self._model.upper)
        return self._planes(x[self._column], *self._enclose(x))

    def perspective_cuts(self, x: Floats, planes: Rows, implications: Implications) -> Rows:
        """Cut off x where a literal ℓ switches a row off. `planes` are the tangents at x.

        Read x as ℓ·(a point that is off) + (1 − ℓ)·(a point that is on). The tangent at the latter,
        with the slack that it has when off taken up, supports the hull of the two cases.
        """
        slacks = sure_slacks(planes, implications)
        share = truth(slacks.literal, x)
        slacks = slacks.at((share > _DECIDED) & (share < 1.0 - _DECIDED))
        slacks = slacks.at(first_of_each(slacks.row, -slacks.slack * truth(slacks.literal, x)))
        if not len(slacks.row):
            return Rows.none()
        off = np.full(planes.size, -1)
        off[slacks.row] = slacks.literal
        cuts = self._supporting(x, *self._points_on(x, off[self._plane], implications), off >= 0)
        slacks = sure_slacks(cuts, implications)
        depth = slacks.slack * truth(slacks.literal, x)
        return take_up(cuts, slacks.at(first_of_each(slacks.row, -depth)), implications.caps)

    def _points_on(self, x: Floats, off: Ints, implications: Implications) -> tuple[Floats, Mask]:
        """Each entry's value when its literal is false, and whether the literal leaves it free."""
        column, literal = self._column, np.maximum(off, 0)
        upper, lower = (implications.caps_under(literal, 2 * column + side) for side in (0, 1))
        narrowed = (upper < implications.caps[2 * column]) | (
            lower < implications.caps[2 * column + 1]
        )
        share, point = np.minimum(truth(literal, x), 1.0 - _DECIDED), x[column]
        point = (point - share * np.clip(point, -lower, upper)) / (1.0 - share)
        point = np.clip(point, -implications.caps[2 * column + 1], implications.caps[2 * column])
        return point, ~narrowed & ~self._model.integer[column]

    def _supporting(self, x: Floats, point: Floats, free: Mask, wanted: Mask) -> Rows:
        """The wanted planes, after the free entries have moved onto their rows' boundaries."""
        model, plane, column = self._model, self._plane, self._column
        curved = np.bincount(plane, free & model.evaluator.nonlinear[column], len(wanted)) > 0
        lower, upper = model.lower[column], model.upper[column]
        point = np.clip(point, lower, upper)
        for _ in range(_STEPS if (curved & wanted).any() else 0):
            values, slopes = np.full(len(wanted), np.nan), np.zeros(len(point))
            for at, planes, entries in self._runs(x, point, wanted):
                values[planes] = model.evaluator.values(at)[self._function[planes]]
                slopes[entries] = model.evaluator.jacobian(at)[self._entry[entries]]
            steepness = np.bincount(plane, free * slopes**2, len(wanted))
            length = np.where(curved, (values - self._sign * self._limit) / steepness, 0.0)
            move = np.nan_to_num(length[plane] * slopes * free, posinf=0.0, neginf=0.0)
            point = np.clip(point - move, lower, upper)
        values, slopes = np.full(len(wanted), np.nan), np.zeros((2, len(point)))
        for at, planes, entries in self._runs(x, point, wanted):
            least, between = self._enclose(at)
            values[planes], slopes[:, entries] = least[planes], between[:, entries]
        found = self._planes(point, values, slopes)
        return found.take(np.isfinite(found.limit))

    def _runs(self, x: Floats, point: Floats, wanted: Mask) -> Iterator[tuple[Floats, Mask, Mask]]:
        """For each batch, a point at which all its planes touch, and its planes and entries."""
        x = x.copy()
        cost = 1000 + len(x) + len(point) + len(self._model.evaluator.jacobian_program.code)
        for batch in np.unique(self._batch[wanted])[: _WORK // cost]:
            planes = wanted & (self._batch == batch)
            entries = planes[self._plane]
            x[self._column[entries]] = point[entries]
            yield x, planes, entries

    def _enclose(self, x: Floats) -> tuple[Floats, Floats]:
        """At x, the least value of each plane's convex function, and both ends of each slope."""
        evaluator, sign = self._model.evaluator, self._sign
        values = _outputs(evaluator.value_program, x)[:, self._function] * sign
        slopes = _outputs(evaluator.jacobian_program, x)[:, self._entry] * sign[self._plane]
        return values.min(axis=0), np.sort(slopes, axis=0)

    def _planes(self, point: Floats, values: Floats, slopes: Floats) -> Rows:
        """value + slope·(x − point) ≤ limit."""
        limit = Sums.of(self._limit).plus(np.arange(len(values)), -values)
        places = self._plane, self._column
        return Rows.around(places, (slopes[0], slopes[1]), limit, self._caps, point)


def _outputs(program: Program, x: Floats) -> Floats:
    """The low and the high ends of a program's outputs at a point: NaN if one may be undefined."""
    (low, high, flags), at = enclose(program, x, x), program.outputs
    return np.where(flags[at] & MAYBE_NAN, np.nan, [low[at], high[at]])


def _batches(plane: Ints, column: Ints, count: int) -> Ints:
    """Number the planes so that those with one number share no variable, and need one run."""
    taken: dict[int, int] = {}  # for each variable, its planes' numbers as the bits of an integer
    starts, batch = starts_of(plane, count), np.zeros(count, np.int64)
    for k in range(count):
        variables, used = column[starts[k] : starts[k + 1]].tolist(), 0
        for j in variables:
            used |= taken.get(j, 0)
        lowest = ~used & (used + 1)
        batch[k] = lowest.bit_length()
        for j in variables:
            taken[j] = taken.get(j, 0) | lowest
    return batch
