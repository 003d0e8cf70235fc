"""The separators. Each makes valid cuts for one point, and the loop selects among them all."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from bbbx.base._arrays import Floats, Mask
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._covers import cover_cuts
from bbbx.cuts._lift_booleans import lifted_cuts
from bbbx.cuts._merging import merged_cuts
from bbbx.cuts._probing import Implications
from bbbx.cuts._rows import Rows
from bbbx.cuts._tangents import RowTangents


class Round(NamedTuple):
    """What a separator goes by."""

    #: The point to cut off.
    x: Floats
    #: The linear rows, the cuts so far, and the tangent planes at x.
    rows: Rows
    #: Those planes as perspective cuts. They are made once, since other cuts build on them.
    perspective: Rows
    implications: Implications
    integer: Mask


class Separator(NamedTuple):
    name: str
    cuts: Callable[[Round], Rows]


def _perspective(at: Round) -> Rows:
    """Tangent planes, tightened where a Boolean switches a row off (Frangioni and Gentile)."""
    return at.perspective


def _merged_demands(at: Round) -> Rows:
    """Sums of rows of which at most one is on, by what probing has found."""
    return merged_cuts(at.rows.followed_by(at.perspective), at.x, at.implications, at.integer)


def _implied_bounds_and_cliques(at: Round) -> Rows:
    """Bounds and rows, lifted by one Boolean after another from what probing has found."""
    return lifted_cuts(at.rows, at.x, at.implications)


def _lifted_covers(at: Round) -> Rows:
    """Covers of the problem's own knapsack rows, lifted in sequence (Gu and others)."""
    return cover_cuts(at.rows.take(at.rows.origin >= 0), at.x, at.implications, at.integer)


def _complemented_mir(at: Round) -> Rows:
    """Mixed-integer rounding of sums of rows (Marchand and Wolsey)."""
    return rounding_cuts(at.rows, at.x, at.implications, at.integer)


#: Of two cuts that are equally good, the selection takes that of the earlier separator.
SEPARATORS = [
    Separator("perspective cuts", _perspective),
    Separator("merged demands", _merged_demands),
    Separator("implied bounds and cliques", _implied_bounds_and_cliques),
    Separator("lifted covers", _lifted_covers),
    Separator("complemented MIR", _complemented_mir),
]


def separate(
    rows: Rows, tangents: RowTangents, x: Floats, implications: Implications, integer: Mask
) -> Rows:
    """Cuts of every kind, made for x from valid rows and from the tangents there."""
    planes = tangents.at(x)
    perspective = tangents.perspective_cuts(x, planes, implications)
    at = Round(x, rows.followed_by(planes), perspective, implications, integer)
    return reduce(Rows.followed_by, (separator.cuts(at) for separator in SEPARATORS))
