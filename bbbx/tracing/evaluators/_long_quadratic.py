"""A short tape for quadratics that are long to evaluate, such as least squares on many rows.

A quadratic is its own Taylor series, so XLA is needed once, for the coefficients.
"""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.base._tolerances import CENTRED_TERMS_GROWTH, EIGENVALUE_RATIO
from bbbx.compiled._deadline import Clock
from bbbx.model._model import Evaluator
from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.operators._operator import Op
from bbbx.tape._program import Program
from bbbx.tracing.evaluators._plan import Plan
from bbbx.tracing.evaluators._template import template
from bbbx.tracing.evaluators._xla import XlaEvaluator
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._interpreter import largest_equation
from bbbx.tracing.lowering._nodes import ZERO

#: A tape of fewer steps than this is quicker to build than XLA is to compile.
_LONG = 30_000


class _Series(NamedTuple):
    """f(x) = value + slope·d + ½·dᵀ·curvature·d, for d = x[columns] − centre."""

    columns: Ints
    centre: Floats
    value: float
    slope: Floats
    curvature: Floats


def is_tall(plan: Plan, functions: Ints) -> bool:
    """Whether functions on the tape are quadratics with far fewer coefficients than steps."""
    if plan.degree[functions].max() != 2:
        return False
    needed = plan.builder.needed(plan.roots[functions])
    steps = int(np.count_nonzero(plan.builder.degree(np.flatnonzero(needed))))
    entries = len(functions) * int(needed[plan.x].sum()) ** 2
    return steps > max(_LONG, 10 * entries) and entries <= largest_equation(len(plan.x))


def is_worth_condensing(evaluator: XlaEvaluator) -> bool:
    widths = np.bincount(evaluator.jacobian_pattern.rows, minlength=len(evaluator.degree))
    entries = int((widths**2).sum())
    most = largest_equation(len(evaluator.nonlinear))
    return int(evaluator.degree.max()) <= 2 and entries <= most


def _series(evaluator: Evaluator, function: int) -> _Series | None:
    """None if the rounding of the coefficients would decide where the function is least."""
    size, entries = len(evaluator.nonlinear), evaluator.jacobian_pattern.rows == function
    columns = evaluator.jacobian_pattern.columns[entries]
    x, curvature = np.zeros(size), np.zeros((len(columns), len(columns)))
    if evaluator.degree[function] == 2:
        values = evaluator.hessian(x, np.eye(1, len(evaluator.degree), function)[0])
        rows, others = (np.searchsorted(columns, k[values != 0]) for k in evaluator.hessian_pattern)
        curvature[rows, others] = curvature[others, rows] = values[values != 0]

    def about(centre: Floats) -> _Series:
        x[columns] = centre
        value, slope = evaluator.values(x)[function], evaluator.jacobian(x)[entries]
        return _Series(columns, centre, value, slope, curvature)

    # About 0, a good fit is a small difference of large terms. About the best fit it is not.
    series = about(np.zeros(len(columns)))
    if not curvature.any() or not np.isfinite(curvature).all():
        return series
    unit = 1.0 / np.sqrt(np.where(curvature.diagonal(), np.abs(curvature.diagonal()), 1.0))
    scaled, curved = curvature * unit * unit[:, None], curvature.any(axis=0)
    least, most = np.linalg.eigvalsh(scaled[np.ix_(curved, curved)])[[0, -1]]
    if min(abs(least), abs(most)) < EIGENVALUE_RATIO * max(abs(least), abs(most)):
        return None
    centre = unit * np.linalg.lstsq(scaled, -unit * series.slope, rcond=1e-12)[0]
    terms, fall = np.abs(centre) @ np.abs(curvature) @ np.abs(centre), abs(series.slope @ centre)
    is_near = terms <= CENTRED_TERMS_GROWTH * abs(series.value) or fall <= 4 * abs(series.value)
    return about(centre) if is_near else series


def condensed(evaluator: XlaEvaluator, clock: Clock) -> Evaluator:
    """The same functions on a tape."""
    evaluator.compile_derivatives(clock)
    builder, size = Builder(clock), len(evaluator.nonlinear)
    x, weights = builder.variables(size), builder.variables(len(evaluator.degree))
    values, slopes, places, terms = [], [], [], []
    for function, weight in enumerate(weights):
        clock.check()
        series = _series(evaluator, function)
        if series is None or not all(np.isfinite(part).all() for part in series):
            return evaluator
        value, slope = _emit(builder, series, x)
        values.append(value)
        slopes.append(slope)
        rows, columns = np.nonzero(np.tril(series.curvature))
        places.append(series.columns[rows] * size + series.columns[columns])
        terms.append(
            builder.emit(Op.MUL, weight, builder.constants(series.curvature[rows, columns]))
        )
    entries, where = builder.reduce_groups(Op.ADD, np.concatenate(terms), np.concatenate(places))

    def program(outputs: Ints, *inputs: Ints) -> Program:
        return template(builder, outputs, np.concatenate(inputs), x[:0]).program

    return TapeEvaluator(
        program(np.array(values), x),
        SparseProgram(program(np.concatenate(slopes), x), evaluator.jacobian_pattern),
        SparseProgram(program(entries, x, weights), Pattern(*np.divmod(where, size))),
        evaluator.degree,
        evaluator.nonlinear,
    )


def _emit(builder: Builder, series: _Series, x: Ints) -> tuple[Ints, Ints]:
    """The nodes of a series' value and slope."""

    def dot(a: Ints, b: Ints) -> Ints:
        return builder.reduce(Op.ADD, builder.emit(Op.MUL, a, b), ZERO)

    step = builder.emit(Op.SUB, x[series.columns], builder.constants(series.centre))
    slope = builder.constants(series.slope)
    half = np.tril(series.curvature) - np.diag(np.diag(series.curvature)) / 2
    rise = dot(step, builder.emit(Op.ADD, slope, dot(builder.constants(half), step)))
    return (
        builder.emit(Op.ADD, builder.constants(series.value), rise),
        builder.emit(Op.ADD, slope, dot(builder.constants(series.curvature), step)),
    )
