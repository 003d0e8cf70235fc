"""A flat model from compiled functions: its rows, their bounds and where they come from."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask, Pattern
from bbbx.base._errors import InputError
from bbbx.model._model import Model
from bbbx.problem._functions import ProblemFunctions
from bbbx.tracing.evaluators._compiler import Compiled, LinearRows


def _linear_rows(functions: ProblemFunctions, compiled: Compiled, places: Ints) -> LinearRows:
    """All linear rows in one block, in which `functions` are places among the constraints."""
    none = np.empty(0, np.int64)
    blocks = [LinearRows(none, Pattern(none, none), np.empty(0), np.empty(0))]
    blocks += [block._replace(functions=places[block.functions]) for block in compiled.linear]
    for start, (*_, skip, rows) in zip(functions.starts, functions.blocks, strict=True):
        if rows is not None:
            origin = start + skip + np.arange(len(rows.offset))
            blocks.append(LinearRows(origin, rows.pattern, rows.values, rows.offset))
    starts = np.cumsum([0, *(len(block.functions) for block in blocks)])
    return LinearRows(
        np.concatenate([block.functions for block in blocks]),
        Pattern(
            np.concatenate([b.pattern.rows + k for b, k in zip(blocks, starts, strict=False)]),
            np.concatenate([block.pattern.columns for block in blocks]),
        ),
        np.concatenate([block.values for block in blocks]),
        np.concatenate([block.offset for block in blocks]),
    )


def flat_model(
    functions: ProblemFunctions,
    args: Sequence[np.ndarray],
    compiled: Compiled,
    lower: Floats,
    upper: Floats,
    integer: Mask,
    name: Callable[[int], str],
    added: int = 0,
) -> Model:
    """The compiled trace may end in some `added` equalities, which are numbered after all rows."""
    places = np.append(functions.origin, len(functions.is_equality) + np.arange(added))
    is_equality = np.append(functions.is_equality, np.ones(added, bool))
    origin, (rows, columns), values, offset = _linear_rows(functions, compiled, places)
    undefined = np.isnan(offset)
    undefined[rows[~np.isfinite(values)]] = True
    if undefined.any():
        row = int(origin[np.argmax(undefined)])
        traced = np.flatnonzero(functions.origin == row)
        data = functions.bad_data.named(int(traced[0]), args) if len(traced) else ""
        cause = (
            f"It reads {data}." if data else "Check its data and args, and any division by zero."
        )
        raise InputError(
            f"the linear constraint {name(row)} has a coefficient that is NaN or infinite. {cause}"
        )
    # An infinite constant decides a row whatever x is, so the row becomes the constant ±1.
    decided = np.isinf(offset)
    kept = (values != 0) & ~decided[rows]
    limit = 0.0 - np.where(decided, np.sign(offset), offset)

    outline = compiled.evaluator.outline
    for matrix in outline.matrices if outline else ():
        matrix.pencil.examine(lower, upper)
    every: Ints = np.concatenate([places[compiled.functions[1:]], origin])
    row_upper = np.concatenate([np.zeros(len(compiled.functions) - 1), limit])
    return Model(
        lower=lower,
        upper=upper,
        integer=integer,
        row_lower=np.where(is_equality[every], row_upper, -math.inf),
        row_upper=row_upper,
        evaluator=compiled.evaluator,
        linear_pattern=Pattern(rows[kept], columns[kept]),
        linear_values=values[kept],
        origin=every,
    )
