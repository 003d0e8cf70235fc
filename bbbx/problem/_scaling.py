"""Row scaling: a row in small units is multiplied by a power of two, which rounds nothing.

The proofs, the cuts and the backends can then use one tolerance for all rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bbbx.base._arrays import Floats, Pattern
from bbbx.base._tolerances import FEASIBILITY, RESIDUE_SHARE, RESIDUE_STEPS
from bbbx.interval._sizes import Terms, values_at
from bbbx.model._model import Evaluator, Model
from bbbx.tape._assembler import Assembler
from bbbx.tape._callback import calling
from bbbx.tape._program import Program

#: A row of at least this size is left as it is.
_SMALL = 2.0**-6
_LARGEST_EXPONENT = 900


class RowScaling(NamedTuple):
    """For each constraint, by its origin: a factor, and a constant that is taken for 0."""

    scales: Floats
    residues: Floats

    @classmethod
    def of(cls, model: Model) -> Self:
        residues = _residues(model)
        return cls(_scales(_without_residues(model, residues)), residues)

    def apply(self, model: Model) -> Model:
        """Rows of other origins stay as they are."""
        return _scaled(_without_residues(model, self.residues), self.scales)


def _residues(model: Model) -> Floats:
    """The linear rows' constants that are only what is left of a cancellation, as 0.1 + 0.2 − 0.3.

    Such a number has few digits, and its last one is that of the numbers which have cancelled.
    """
    first, residues = model.nonlinear_rows, np.zeros(model.rows)
    constants = np.abs(model.row_upper[first:])
    if not (is_small := (constants > 0.0) & (constants <= FEASIBILITY)).any():
        return residues
    fractions, exponents = np.frexp(constants * is_small)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    cancelled = np.ldexp((digits & -digits).astype(float), exponents - 1)
    (rows, columns), widths = model.linear_pattern, model.upper - model.lower
    steps = (
        np.abs(model.linear_values) * np.where(widths > 0.0, np.minimum(widths, 1.0), 1.0)[columns]
    )
    finest = np.where(np.bincount(rows, minlength=len(constants)) > 0, np.inf, 1.0)
    np.minimum.at(finest, rows, steps)
    is_residue = (constants <= RESIDUE_SHARE * cancelled) & (cancelled <= RESIDUE_STEPS * finest)
    residues[model.origin[first:]] = constants * (is_small & is_residue)
    return residues


def _without_residues(model: Model, residues: Floats) -> Model:
    if not residues.any():
        return model
    has_one = np.isin(model.origin, np.flatnonzero(residues))
    has_one[: model.nonlinear_rows] = False
    lower, upper = (
        np.where(has_one & np.isfinite(end), 0.0, end) for end in (model.row_lower, model.row_upper)
    )
    return replace(model, row_lower=lower, row_upper=upper)


@np.errstate(all="ignore")
def _scales(model: Model) -> Floats:
    """A factor for each constraint that brings a small one's size to about 1.

    The size is that of its terms for a unit step of each variable, just off the point of the box
    that is nearest to 0. If the row is further than that from its bound, its variables must be in
    large units, and that distance is its size. A big M is far on one side only, so two points vote.
    """
    scales = np.ones(model.rows)
    if not model.rows or (model.lower > model.upper).any():
        return scales
    centre = np.clip(0.0, model.lower, model.upper)
    steps = np.where(model.upper > 0.0, 1.0, -1.0) * np.minimum(model.upper - model.lower, 1.0)
    near = np.clip(centre + np.where(model.integer, 0.0, steps / 10), model.lower, model.upper)
    terms = Terms(model, near)
    terms.reach = np.maximum(terms.reach, terms.step)
    sizes = terms.sizes()[1:]
    if (sizes >= _SMALL).all():
        return scales
    other = np.clip(centre + np.where(model.integer, steps, steps / 3), model.lower, model.upper)
    first, second = (_distances(model, x) for x in (near, other))
    distances = np.where(sizes > 0.0, np.fmin(first, second), np.fmax(first, second))
    is_linear = np.arange(model.rows) >= model.nonlinear_rows
    spans = terms.sums(np.where(model.integer, 1.0, np.minimum(model.upper - model.lower, 1e100)))
    distances = np.where(is_linear & (sizes > 0.0), np.fmin(distances, spans[1:]), distances)
    sizes = np.fmax(sizes, distances)
    exponents = np.where((sizes > 0.0) & (sizes < _SMALL), 1 - np.frexp(sizes)[1], 0)
    scales[model.origin] = np.ldexp(1.0, np.minimum(exponents, _LARGEST_EXPONENT))
    return scales


def _distances(model: Model, x: Floats) -> Floats:
    """Between each row and its upper bound. NaN where that is not finite."""
    values = np.append(values_at(model, x)[1:], model.linear_rows_at(x))
    distances = np.abs(values - model.row_upper)
    return np.where(np.isfinite(distances), distances, np.nan)


def _scaled(model: Model, scales: Floats) -> Model:
    if (scales == 1.0).all():
        return model
    factors, count = replace(model, scales=scales).row_scales, model.nonlinear_rows
    evaluator = model.evaluator
    if (factors[:count] != 1.0).any():
        evaluator = ScaledEvaluator(evaluator, np.append(1.0, factors[:count]))
    return replace(
        model,
        row_lower=factors * model.row_lower,
        row_upper=factors * model.row_upper,
        evaluator=evaluator,
        linear_values=factors[count + model.linear_pattern.rows] * model.linear_values,
        scales=scales,
    )


class ScaledEvaluator(Evaluator):
    """Function i is that of another evaluator times `factors[i]`."""

    def __init__(self, base: Evaluator, factors: Floats) -> None:
        self._base, self._factors = base, factors
        self._pending: list[BaseException] = []
        self.degree, self.nonlinear = base.degree, base.nonlinear
        self.jacobian_pattern, self.hessian_is_dear = base.jacobian_pattern, base.hessian_is_dear
        self.has_rounded_constants = base.has_rounded_constants
        self.value_program = self._program(base.value_program, base.values, factors)
        of_entries = factors[base.jacobian_pattern.rows]
        self.jacobian_program = self._program(base.jacobian_program, base.jacobian, of_entries)
        if base.outline:
            self.outline = replace(base.outline, program=_times(base.outline.program, factors))

    def _program(
        self, program: Program, run: Callable[[Floats], Floats], factors: Floats
    ) -> Program:
        if not program.callback:
            return _times(program, factors)
        return calling(lambda x: factors * run(x), program.inputs, len(factors), self._pending)

    @cached_property
    def hessian_program(self) -> Program:
        base, factors, size = self._base, self._factors, len(self.nonlinear)
        program = base.hessian_program
        if program.callback:

            def hessian(inputs: Floats) -> Floats:
                return base.hessian(inputs[:size], factors * inputs[size:])

            return calling(hessian, program.inputs, len(program.outputs), self._pending)
        tape = Assembler(program.inputs)
        weights = map(tape.times, factors.tolist(), range(size, program.inputs))
        return tape.finish(tape.inline(program, [*range(size), *weights]))

    @property
    def hessian_pattern(self) -> Pattern:
        return self._base.hessian_pattern

    @property
    def callback_work(self) -> int:
        return self._base.callback_work

    @property
    def off_tape(self) -> dict[int, str]:
        return self._base.off_tape

    @property
    def value_work(self) -> int:
        return self._base.value_work

    def values_at(self, points: Floats) -> Floats:
        return self._factors * self._base.values_at(points)

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()

    def __reduce__(self) -> tuple[Any, ...]:
        return ScaledEvaluator, (self._base, self._factors)


def _times(program: Program, factors: Floats) -> Program:
    """A tape with its outputs multiplied. Its constants keep their registers."""
    tape = Assembler(program.inputs)
    outputs = tape.inline(program, range(program.inputs))
    return tape.finish(list(map(tape.times, factors.tolist(), outputs)))
