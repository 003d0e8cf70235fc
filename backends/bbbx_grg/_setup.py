"""Lay a model out, scaled, as GRG's working state."""

import math
from typing import Any

import numpy as np

from bbbx import Model
from bbbx.kernels import Ints, Program
from bbbx_grg._scaling import Scales
from bbbx_grg._state import Factorisation, Functions, Secant, Snapshot, Sparse, Work

_WORK_BETWEEN_PAUSES = 5_000_000  # matrix entries touched: some tens of milliseconds


def _starts(lines: Ints, count: int) -> Ints:
    return np.concatenate([[0], np.cumsum(np.bincount(lines, minlength=count))]).astype(np.int64)


def _symmetric_hessian(model: Model) -> tuple[Sparse, Ints]:
    rows, columns = model.hessian_pattern
    mirrored = np.flatnonzero(rows != columns)
    source = np.concatenate([np.arange(len(rows)), mirrored])
    lines = np.concatenate([rows, columns[mirrored]])
    order = np.argsort(lines, kind="stable")
    index = np.concatenate([columns, rows[mirrored]])[order]
    return Sparse(_starts(lines, model.size), index, np.zeros(len(index))), source[order]


def _dense_hessian(model: Model) -> tuple[Sparse, Ints]:
    """A square matrix on the nonlinear variables, row by row."""
    variables = np.flatnonzero(model.evaluator.nonlinear)
    lines, index = np.repeat(variables, len(variables)), np.tile(variables, len(variables))
    return Sparse(_starts(lines, model.size), index, np.zeros(len(index))), np.arange(len(index))


def _no_program() -> Program:
    return Program(0, np.zeros((0, 4), np.int64), 0, np.zeros(0), np.zeros(0, np.int64), 0)


def _secant(size: int, entries: int) -> Secant:
    return Secant(np.zeros(size), np.zeros(entries), np.zeros(size), np.zeros(size), np.zeros(size))


def _factor(rows: int, columns: int, entries: int) -> Factorisation:
    etas = 2 * rows + 200
    room = 20 * entries + 60 * rows + 2 * min(rows, columns, 2000) ** 2 + 100

    def ints(size: int) -> Ints:
        return np.zeros(size, dtype=np.int64)

    return Factorisation(
        row=ints(etas),
        pivot=np.zeros(etas),
        first=ints(etas),
        last=ints(etas),
        index=np.empty(room, np.int64),
        value=np.empty(room),
        row_count=ints(rows),
        column_count=ints(columns),
        pending=ints(rows + columns),
        singletons=ints(rows),
        singleton_rows=ints(rows),
        nucleus=ints(columns),
        dense=np.zeros(rows),
    )


def _blank(size: int, rows: int, entries: int, superbasics: int) -> dict[str, Any]:
    """The parts of the working state that start as zeros."""

    def partition() -> dict[str, Any]:
        return {
            "z": np.zeros(size),
            "status": np.zeros(size, dtype=np.int64),
            "basis": np.zeros(rows, dtype=np.int64),
            "superbasics": np.zeros(superbasics, dtype=np.int64),
            "cholesky": np.zeros((superbasics, superbasics)),
        }

    by_column = "lower upper tolerance origin origin_gradient stiffness damping gradient reduced"
    scratch = "direction curvature change previous target weight"
    return {
        **partition(),
        **{name: np.zeros(size) for name in f"{by_column} {scratch}".split()},
        **{name: np.zeros(rows) for name in ("rhs", "multipliers", "column", "dual")},
        **{name: np.zeros(superbasics) for name in ("border", "spike")},
        **{name: np.zeros(size, dtype=np.bool_) for name in ("singular", "frozen")},
        "factor": _factor(rows, size, entries),
        "snapshot": Snapshot(**partition()),
    }


def build(model: Model, scales: Scales, max_superbasics: int, newton: bool) -> Work:
    """Without `newton`, the model's Hessian is never asked for."""
    n, k, m = model.size, model.nonlinear_rows, model.rows
    slack = n + 2 * k
    size = slack + m
    evaluator = model.evaluator

    scale = np.concatenate([scales.variables, np.ones(3 * k), scales.linear_rows])
    rows, columns = model.jacobian_pattern
    varying = len(rows) - len(model.linear_values)
    values = np.concatenate([np.zeros(varying), model.linear_values])
    values *= scale[columns] / scale[slack + rows]

    all_columns = np.concatenate([columns, np.arange(n, size)])
    all_rows = np.concatenate([rows, np.repeat(np.arange(k), 2), np.arange(m)])
    all_values = np.concatenate([values, np.tile([1.0, -1.0], k), np.ones(m)])
    order = np.argsort(all_columns, kind="stable")
    hessian, hessian_source = _symmetric_hessian(model) if newton else _dense_hessian(model)

    functions = Functions(
        value_program=evaluator.value_program,
        jacobian_program=evaluator.jacobian_program,
        hessian_program=evaluator.hessian_program if newton else _no_program(),
        inputs=np.zeros(n + k + 1),
        values=np.zeros(k + 1),
        jacobian=np.zeros(len(evaluator.jacobian_pattern.rows)),
        hessian=np.zeros(len(model.hessian_pattern.rows if newton else hessian_source)),
        start=_starts(evaluator.jacobian_pattern.rows, k + 1),
        column=np.array(evaluator.jacobian_pattern.columns, dtype=np.int64),
        in_columns=np.argsort(order)[:varying].copy(),
        hessian_source=hessian_source,
        nonlinear=np.flatnonzero(evaluator.nonlinear),
        secant=_secant(0, 0) if newton else _secant(n, len(evaluator.jacobian_pattern.rows)),
        quadratic=bool(k == 0 and evaluator.degree[0] <= 2),
    )
    # A dense reduced Hessian pays while it is small, or not much denser than the Hessian itself.
    worthwhile = max(200, 2 * math.isqrt(len(hessian.index)))
    room = min(max_superbasics, worthwhile, len(functions.nonlinear) + 1)

    programs = evaluator.value_program, evaluator.jacobian_program, functions.hessian_program
    entries = len(all_values) + len(hessian.index) + 10 * size
    return Work(
        n=n,
        k=k,
        m=m,
        slack=slack,
        functions=functions,
        columns=Sparse(_starts(all_columns, size), all_rows[order], all_values[order]),
        rows=Sparse(_starts(rows, m), np.array(columns, dtype=np.int64), values),
        hessian=hessian,
        scale=scale,
        least_scale=scales.nonlinear_rows,
        row_lower=np.array(model.row_lower, dtype=np.float64),
        row_upper=np.array(model.row_upper, dtype=np.float64),
        integers=np.flatnonzero(model.integer),
        penalty=np.zeros(k),
        budget=max(1, _WORK_BETWEEN_PAUSES // entries),
        major_cost=sum(len(program.code) for program in programs) // entries,
        **_blank(size, m, len(all_values), room),
    )
