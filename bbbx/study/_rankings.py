"""The paper's ways to rank methods from a table of problems × methods (§II.3)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Mask
from bbbx.base._errors import InputError


class Standing(NamedTuple):
    """A method's place in one ranking."""

    place: int
    method: str
    solved: int
    #: The ranking's formula over the problems that this method solved. NaN if there are none.
    score: float


def abadie(times: ArrayLike) -> Floats:
    """For each method, the mean of its time ÷ the best time on that problem. Lower is better.

    `times` is problems × methods, with NaN for a failed run. A method that fails where another
    does not scores inf. A problem that every method fails is left out.
    """
    table = checked_times(times)
    return np.where(_lacking(table), np.inf, mean_ratio(table))


def colville(times: ArrayLike) -> Floats:
    """For each method, Σ (mean − time) ÷ σ over the n problems, ÷ √n. Higher is better.

    The mean and the sample deviation σ are those of one problem's times. Failed runs are NaN, as
    for `abadie`, and score −inf.
    """
    table = checked_times(times)
    return np.where(_lacking(table), -np.inf, standard_score(table))


def ratios_to_best(table: Floats) -> Floats:
    """Each time ÷ the best on its problem. A failed run is within no factor of it."""
    solved = ~np.isnan(table)
    best = np.min(table, axis=1, keepdims=True, where=solved, initial=np.inf)
    with np.errstate(all="ignore"):
        return np.where(table == best, 1.0, np.where(solved, table / best, np.inf))


def mean_ratio(table: Floats) -> Floats:
    """Abadie's formula, over the problems that each method solved."""
    solved = ~np.isnan(table)
    with np.errstate(all="ignore"):
        return ratios_to_best(table).sum(axis=0, where=solved) / solved.sum(axis=0)


def standard_score(table: Floats) -> Floats:
    """Colville's formula, over the problems that each method solved."""
    solved = ~np.isnan(table)
    count = solved.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        mean = table.sum(axis=1, keepdims=True, where=solved) / count
        lead = mean - table
        deviation = np.sqrt((lead**2).sum(axis=1, keepdims=True, where=solved) / (count - 1))
        # Equal times differ from their mean by rounding alone, which must not be magnified.
        scores = np.where(deviation > 1e-12 * mean, lead / deviation, 0.0)
        return scores.sum(axis=0, where=solved) / np.sqrt(solved.sum(axis=0))


def standings(
    methods: Sequence[str], table: Floats, formula: Callable[[Floats], Floats]
) -> tuple[Standing, ...]:
    """Order methods by how many problems they solved, and only then by their score.

    So failing on a hard problem, which takes it out of the score, cannot improve a place.
    """
    scores, solved = formula(table), (~np.isnan(table)).sum(axis=0)
    sign = -1.0 if formula is standard_score else 1.0
    keys = list(zip(-solved, np.nan_to_num(sign * scores), strict=True))
    return tuple(
        Standing(
            1 + sum(key < keys[j] for key in keys), methods[j], int(solved[j]), float(scores[j])
        )
        for j in sorted(range(len(methods)), key=keys.__getitem__)
    )


def _lacking(table: Floats) -> Mask:
    failed = np.isnan(table)
    return np.logical_or(failed[~failed.all(axis=1)].any(axis=0), failed.all(axis=0))


def checked_times(times: ArrayLike) -> Floats:
    try:
        table = np.array(times, dtype=np.float64)
    except (TypeError, ValueError) as failure:
        raise InputError(f"times must be a table of numbers: {failure}") from failure
    if table.ndim != 2 or not table.size:
        raise InputError(
            f"times must have a row for each problem and a column for each method, "
            f"not the shape {table.shape}"
        )
    if (table < 0).any():
        raise InputError("times cannot be negative. Mark a failed run with NaN.")
    return np.where(np.isinf(table), np.nan, table)
