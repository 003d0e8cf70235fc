"""Tell one problem from another, by what the user stated and not by how bbbx holds it.

Every later release must compute the same fingerprint, so nothing here may change within a version
of the format.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._json_file import number, spelled
from bbbx.base._tolerances import FINGERPRINT_DIFFERENCE, FINGERPRINT_ROWS_SHARE
from bbbx.model._model import Model
from bbbx.problem._arguments import separate
from bbbx.problem._instance import Instance
from bbbx.problem._problem import as_arguments

#: How far each sample point may lie from the point of the box that is nearest to 0.
_REACHES = (0.0, 1.0, 1.0, 4.0, 16.0, 64.0, math.inf)
_PRIME = 1009
_GROUPS = 32  # of constraints, each summed to one number
_MUST_BE_EQUAL = {
    "sense": "the sense, to minimise or to maximise, differs",
    "variables": "the variables or their bounds differ",
    "constraints": "the number of constraints differs",
    "args": "the args differ",
}


def fingerprint(instance: Instance, args: Any) -> dict[str, Any]:
    model, points = instance.model, list(_points(instance.model))
    equalities = int(np.sum(model.row_lower == model.row_upper))
    with np.errstate(all="ignore"):
        objective = [spelled(model.objective(x)) for x in points]
        rows = [_row_sums(model, x) for x in points]
    return {
        "sense": "minimise" if instance.sign > 0 else "maximise",
        "variables": _digest([model.lower, model.upper, model.integer]) + instance.kinds_digest,
        "constraints": [model.rows - equalities, equalities],
        "args": _digest(_plain_leaves(args)),
        "objective": objective,
        "rows": rows,
    }


def difference(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Say how two fingerprints differ, if they do."""
    for part, complaint in _MUST_BE_EQUAL.items():
        if saved[part] != now[part]:
            return complaint
    then, here = (np.array([number(value) for value in f["objective"]]) for f in (saved, now))
    sizes = np.abs(here[np.isfinite(here) & (here != 0.0)])
    # A floor for values that cancel.
    floor = FINGERPRINT_DIFFERENCE * float(sizes.min()) if len(sizes) else 0.0
    if not np.allclose(then, here, rtol=FINGERPRINT_DIFFERENCE, atol=floor, equal_nan=True):
        return "the objective differs"
    if not np.allclose(
        saved["rows"], now["rows"], rtol=FINGERPRINT_ROWS_SHARE, atol=FINGERPRINT_DIFFERENCE
    ):
        return "the constraints differ"
    return None


def _plain_leaves(args: Any) -> Iterator[Any]:
    """The arrays and strings of args. Other objects show only in the functions' values."""
    leaves = jax.tree_util.tree_leaves(as_arguments(args))
    yield from separate(as_arguments(args))[1]
    yield from (list(leaf.encode(errors="replace")) for leaf in leaves if isinstance(leaf, str))


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        values = np.asarray(array, np.float64) + 0.0
        digest.update(repr(values.shape).encode())
        digest.update(np.where(np.isnan(values), math.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def _scatter(size: int, seed: int) -> Floats:
    """Numbers in (0, 1) without a pattern, from whole-number arithmetic alone."""
    j = np.arange(1, size + 1, dtype=np.int64)
    mixed = (j % _PRIME) ** 3 * (2 * seed + 37) + j * (211 * seed + 613) + j // _PRIME * 389
    return (mixed % _PRIME + 0.5) / _PRIME


def _points(model: Model) -> Iterator[Floats]:
    centre = np.clip(0.0, model.lower, model.upper)
    for seed, reach in enumerate(_REACHES):
        low, high = np.maximum(model.lower, centre - reach), np.minimum(model.upper, centre + reach)
        low, high = (np.where(np.isfinite(end), end, centre) for end in (low, high))
        share = _scatter(model.size, seed)
        x = (1.0 - share) * low + share * high
        # Between whole numbers, a product of many Booleans does not vanish.
        yield np.where(model.integer, np.rint(x), x) if seed % 2 == 0 else x


def _row_sums(model: Model, x: Floats) -> list[float]:
    """Weighted sums of the constraints, through asinh so that a large one hides no other."""
    values = np.zeros(model.rows)
    values[model.origin] = model.constraints(x) - model.row_upper
    squeezed = np.nan_to_num(np.arcsinh(values), nan=1000.0, posinf=900.0, neginf=-900.0)
    weighted = squeezed * (1.0 + _scatter(model.rows, 0))
    return np.bincount(np.arange(model.rows) % _GROUPS, weighted).tolist()
