"""Which cuts are worth a row: safe to compute with, deep, short, and unlike each other."""

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.lp._rows import Rows, is_fixed, starts_of

#: A cut's coefficients are at least this share of its largest, and its limit at most this multiple.
_SMALLEST, _LARGEST = 1e-6, 1e8
#: A cut is dropped if, of its scaled entries, none larger than this is left.
_LEAST_LEFT = 1e-3
_LEAST_DEPTH = 1e-4
#: Of two cuts at an angle with a larger cosine, only the better is taken.
_PARALLEL = 0.95
_MOST_CANDIDATES = 600
_LONGEST = 100
#: A cut of this many entries must be twice as deep as a very short one to be as good.
_LONG = 30


def _cleaned(cuts: Rows, caps: Floats) -> Rows:
    """Scale each cut by a power of two to entries below 1, and drop those that do not count."""
    _, exponent = np.frexp(cuts.largest(np.abs(cuts.value)))
    scale = 2.0**-exponent
    is_tiny = np.abs(cuts.value) * scale[cuts.row] < _SMALLEST
    cuts = cuts.without(is_fixed(caps)[cuts.column] | is_tiny, caps)
    cuts = cuts._replace(value=cuts.value * scale[cuts.row], limit=cuts.limit * scale)
    finite = np.isfinite(cuts.total(cuts.value)) & (np.abs(cuts.limit) < _LARGEST)
    return cuts.take(
        finite & (cuts.largest(np.abs(cuts.value)) > _LEAST_LEFT) & (cuts.lengths <= _LONGEST)
    )


def violated(cuts: Rows, x: Floats) -> Rows:
    """The cuts that x violates clearly. One with a number that is not finite is left out."""
    depth = cuts.distance(x)
    return cuts.take((depth > _LEAST_DEPTH) & (depth < np.inf))


def select(cuts: Rows, x: Floats, caps: Floats, entries: int) -> Rows:
    """The best of the cuts that x violates, with at most this many entries in all."""
    cuts = _cleaned(cuts, caps)
    depth = cuts.distance(x)
    merit = np.where(depth > _LEAST_DEPTH, depth / (1.0 + cuts.lengths / _LONG), 0.0)
    good = np.zeros(cuts.size, bool)
    good[np.argsort(-merit, kind="stable")[:_MOST_CANDIDATES]] = True
    good &= merit > 0.0
    cuts, merit = cuts.take(good), merit[good]

    used, column = np.unique(cuts.column, return_inverse=True)
    directions = np.zeros((len(used), cuts.size))
    unit = cuts.value / np.sqrt(cuts.total(cuts.value**2))[cuts.row]
    directions[column, cuts.row] = unit
    starts = starts_of(cuts.row, cuts.size).tolist()
    taken, shadowed = np.zeros(cuts.size, bool), np.zeros(cuts.size, bool)
    for i in np.argsort(-merit, kind="stable").tolist():
        own = slice(starts[i], starts[i + 1])
        if not shadowed[i] and own.stop - own.start <= entries:
            taken[i], entries = True, entries - (own.stop - own.start)
            shadowed |= unit[own] @ directions[column[own]] > _PARALLEL
    return cuts.take(taken)
