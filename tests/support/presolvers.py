"""Presolvers that change nothing but the variables' places, and a way to switch them on."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

from bbbx import Pattern
from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.presolve import _prepare
from bbbx.presolve._postsolve import ABSENT, Postsolve, Transform
from bbbx.tape._assembler import Assembler
from bbbx.tape._callback import calling
from bbbx.tape._program import execute


@contextmanager
def presolving_with(presolver, *, last):
    """Every solve in this process has one more presolver, before the others or after them."""
    others = _prepare.PRESOLVERS
    with mock.patch.object(
        _prepare, "PRESOLVERS", [*others, presolver] if last else [presolver, *others]
    ):
        yield


def permute(presolved, context):
    """Shuffle the variables in one cycle, so that none keeps its place."""
    order = np.random.default_rng(0).permutation(presolved.model.size)
    return _keeping(presolved, np.roll(order, 1)[np.argsort(order)])


def drop_fixed(presolved, context):
    """Remove the variables that their own bounds fix."""
    return _keeping(presolved, np.flatnonzero(presolved.model.lower < presolved.model.upper))


def _keeping(presolved, sources):
    """The same problem in some of its variables. All that has been proved stays."""
    record, held = Transform(presolved.lower, presolved.upper, sources), presolved.convex_once_fixed
    model = unshifted = _model(presolved.model, record)
    if presolved.unshifted is not presolved.model:
        unshifted = _model(presolved.unshifted, record)
    return replace(
        presolved,
        model=model,
        unshifted=unshifted,
        lower=presolved.lower[sources],
        upper=presolved.upper[sources],
        convex_once_fixed=None if held is None else held[sources],
        postsolve=presolved.postsolve.then(record),
    )


def _model(model, record):
    sources, old = record.sources, model.evaluator
    place = Postsolve(model.size, model.rows, (record,)).columns
    rows, columns = old.jacobian_pattern
    pattern, entries = _sorted(rows, place[columns])
    evaluator = TapeEvaluator(
        _program(old.value_program, slice(None), place, model.lower),
        SparseProgram(_program(old.jacobian_program, entries, place, model.lower), pattern),
        partial(_hessian, old, place, model.lower),
        old.degree,
        old.nonlinear[sources],
        old.has_rounded_constants,
        old.hessian_is_dear,
    )
    rows, columns = model.linear_pattern
    pattern, entries = _sorted(rows, place[columns])
    fixed = model.linear_rows_at(np.where(place == ABSENT, model.lower, 0.0))
    fixed = np.pad(fixed, (model.nonlinear_rows, 0))
    return replace(
        model,
        lower=model.lower[sources],
        upper=model.upper[sources],
        integer=model.integer[sources],
        row_lower=model.row_lower - fixed,
        row_upper=model.row_upper - fixed,
        evaluator=evaluator,
        linear_pattern=pattern,
        linear_values=model.linear_values[entries],
    )


def _hessian(evaluator, place, values):
    columns, rows = np.sort(place[np.array(evaluator.hessian_pattern)], axis=0)
    pattern, entries = _sorted(rows, columns)
    weights = place.max() + 1 + np.arange(len(evaluator.degree))
    place, values = np.append(place, weights), np.append(values, weights)
    return SparseProgram(_program(evaluator.hessian_program, entries, place, values), pattern)


def _sorted(rows, columns):
    """The pattern of the entries whose columns stay, and which entries those are."""
    entries = np.lexsort([columns, rows])
    entries = entries[columns[entries] != ABSENT]
    return Pattern(rows[entries], columns[entries]), entries


def _program(program, outputs, place, values):
    """Input j is now input `place[j]`, or else the constant `values[j]`."""
    size = int(place.max() + 1)
    if program.callback:

        def run(x):
            out = np.empty(len(program.outputs))
            execute(program, np.where(place == ABSENT, values, x[place]), out)
            return out[outputs]

        return calling(run, size, len(program.outputs[outputs]), [])
    tape = Assembler(size)
    inputs = [tape.constant(values[j]) if k == ABSENT else k for j, k in enumerate(place)]
    return tape.finish(np.array(tape.inline(program, inputs), int)[outputs])
