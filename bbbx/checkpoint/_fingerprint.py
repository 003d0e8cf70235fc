"""Tell one problem from another by its outline and a few values, which outlast any upgrade.

Every later release must compute the same fingerprint, so nothing here may change within a version
of the format.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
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
    """All that versions 1 and 2 know of their problem."""
    model, points = instance.model, list(sample_points(instance.model))
    with np.errstate(all="ignore"):
        objective = [spelled(model.objective(x)) for x in points]
        rows = [_row_sums(model, x) for x in points]
    return {**outline(instance, args), "objective": objective, "rows": rows}


def outline(instance: Instance, args: Any) -> dict[str, Any]:
    model = instance.model
    equalities = int(np.sum(model.row_lower == model.row_upper))
    return {
        "sense": "minimise" if instance.sign > 0 else "maximise",
        "variables": _digest([model.lower, model.upper, model.integer]) + instance.kinds_digest,
        "constraints": [model.rows - equalities, equalities],
        "args": _digest(_plain_leaves(args)),
    }


def difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Say how two fingerprints differ, if they do."""
    return outline_difference(saved, now) or sample_difference(saved, now)


def outline_difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    return next((fault for part, fault in _MUST_BE_EQUAL.items() if saved[part] != now[part]), None)


def sample_difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    then, here = (np.array([number(value) for value in f["objective"]]) for f in (saved, now))
    sizes = np.abs(here[np.isfinite(here) & (here != 0.0)])
    # A floor for values that cancel.
    floor = FINGERPRINT_DIFFERENCE * float(sizes.min()) if len(sizes) else 0.0
    if not np.allclose(then, here, rtol=FINGERPRINT_DIFFERENCE, atol=floor, equal_nan=True):
        return "the objective differs"
    if np.shape(saved["rows"]) != np.shape(now["rows"]) or not np.allclose(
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


def scatter(size: int, seed: int) -> Floats:
    """Numbers in (0, 1) without a pattern, from whole-number arithmetic alone."""
    j = np.arange(1, size + 1, dtype=np.int64)
    mixed = (j % _PRIME) ** 3 * (2 * seed + 37) + j * (211 * seed + 613) + j // _PRIME * 389
    return (mixed % _PRIME + 0.5) / _PRIME


def sample_points(model: Model) -> Iterator[Floats]:
    centre = np.clip(0.0, model.lower, model.upper)
    for seed, reach in enumerate(_REACHES):
        low, high = np.maximum(model.lower, centre - reach), np.minimum(model.upper, centre + reach)
        low, high = (np.where(np.isfinite(end), end, centre) for end in (low, high))
        share = scatter(model.size, seed)
        x = (1.0 - share) * low + share * high
        # Between whole numbers, a product of many Booleans does not vanish.
        yield np.where(model.integer, np.rint(x), x) if seed % 2 == 0 else x


def _row_sums(model: Model, x: Floats) -> list[float]:
    values = np.zeros(model.rows)
    values[model.origin] = (model.constraints(x) - model.row_upper) / model.row_scales
    return group_sums(values)


def group_sums(values: Floats) -> list[float]:
    weighted = squeezed(values) * (1.0 + scatter(len(values), 0))
    return np.bincount(np.arange(len(values)) % _GROUPS, weighted).tolist()


def squeezed(values: Floats) -> Floats:
    """Through asinh, so that in a sum a large one hides no other."""
    return np.nan_to_num(np.arcsinh(values), nan=1000.0, posinf=900.0, neginf=-900.0)
