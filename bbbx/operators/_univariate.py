"""The range, inverse and convex part of a smooth function, from its entry in `_smooth.py`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bbbx.base._tolerances import LARGEST_ANGLE, LIBRARY_ERROR, PERIOD_ERROR
from bbbx.compiled._decorators import routine
from bbbx.operators._enclosure import Enclosure, flagged, inherited, is_finite, library_value
from bbbx.operators._operator import Op
from bbbx.operators._outward import (
    EMPTY,
    EVERYTHING,
    INF,
    Interval,
    either_sign,
    hull,
    magnitude,
    meet,
    multiply,
    widen,
)
from bbbx.operators._sides import CONCAVE, CONVEX
from bbbx.operators._smooth import OPERATORS, Smooth
from bbbx.operators._switch import switch


def _column(fact: Callable[[Smooth], Any]) -> NDArray[Any]:
    """One fact of each function at its number, for compiled code. Other rows are never read."""
    facts = np.array([fact(function) for function in OPERATORS])
    codes = [function.code for function in OPERATORS]
    column = np.zeros((max(codes) + 1, *facts.shape[1:]), facts.dtype)
    column[codes] = facts
    return column


_DOMAIN = _column(lambda f: f.domain)
_IMAGE = _column(lambda f: f.image)
_INVERSE = _column(lambda f: -1 if f.inverse is None else int(f.inverse))
_IS_EVEN = _column(lambda f: f.even)
_IS_POSITIVE = _column(lambda f: f.positive)
_IS_WAVE = _column(lambda f: f.peak is not None)
_PEAK = _column(lambda f: f.peak or 0.0)
_HAS_POLES = _column(lambda f: f.branch is not None)
_CURVATURE = _column(lambda f: f.curvature)

_value = switch(OPERATORS)


@routine
def _at(op: int, a: float) -> Interval:
    return library_value(a, _value(op, a, a, a))


@routine
def monotone(op: int, a: Interval) -> Interval:
    """The image of an interval on which a library function is monotone where it is defined."""
    a = meet(a, (_DOMAIN[op, 0], _DOMAIN[op, 1]))
    if a[0] > a[1]:
        return EMPTY
    return meet(hull(_at(op, a[0]), _at(op, a[1])), (_IMAGE[op, 0], _IMAGE[op, 1]))


@routine
def _passes(a: Interval, phase: float, period: float) -> bool:
    """Whether the interval may hold phase + k·period for a whole k."""
    low, high = (a[0] - phase) / period, (a[1] - phase) / period
    last = np.floor(high + PERIOD_ERROR * (1.0 + abs(high)))
    return last >= low - PERIOD_ERROR * (1.0 + abs(low))


@routine
def enclose(op: int, first: Enclosure, second: Enclosure) -> Enclosure:
    a = first[0]
    nan, minus = inherited(first, second)
    nan |= a[0] < _DOMAIN[op, 0] or a[1] > _DOMAIN[op, 1]
    nan |= (_IS_WAVE[op] or _HAS_POLES[op]) and not is_finite(a)
    low, high = monotone(op, magnitude(a) if _IS_EVEN[op] else a)
    if _IS_WAVE[op]:
        low = -1.0 if _passes(a, _PEAK[op] + math.pi, 2 * math.pi) else low
        high = 1.0 if _passes(a, _PEAK[op], 2 * math.pi) else high
    elif _HAS_POLES[op] and _passes(a, math.pi / 2, math.pi):
        low, high = EVERYTHING
    return flagged((low, high), nan, minus and not _IS_POSITIVE[op])


@routine
def operands(op: int, z: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    inverse, domain = _INVERSE[op], (_DOMAIN[op, 0], _DOMAIN[op, 1])
    if inverse < 0:
        return domain, EVERYTHING
    z = widen(z, LIBRARY_ERROR)
    if inverse == Op.SQUARE:
        z = meet(z, (0.0, INF))
        return multiply(z, z), EVERYTHING
    found = monotone(inverse, z)
    return either_sign(found, a) if _IS_EVEN[op] else meet(found, domain), EVERYTHING


@routine
def convex_part(op: int, sign: float, a: Interval) -> tuple[bool, Interval]:
    """The part of a on which sign·f is convex, if it is concave on the rest; or else False."""
    if a[0] < _DOMAIN[op, 0] or a[1] > _DOMAIN[op, 1]:
        return False, EMPTY
    inflection, wanted = 0.0, CONVEX if sign > 0.0 else CONCAVE
    if _IS_WAVE[op] or _HAS_POLES[op]:
        if magnitude(a)[1] > LARGEST_ANGLE:
            return False, EMPTY
        if _IS_WAVE[op]:
            return _convex_part_of_wave(_PEAK[op] + (math.pi if sign > 0.0 else 0.0), a)
        if _passes(a, math.pi / 2, math.pi):
            return False, EMPTY
        inflection = math.pi * np.rint(a[0] / math.pi)
    low = -INF if _CURVATURE[op, 0] & wanted else inflection
    return True, meet(a, (low, INF if _CURVATURE[op, 1] & wanted else inflection))


@routine
def _convex_part_of_wave(trough: float, a: Interval) -> tuple[bool, Interval]:
    """A wave is convex within π/2 of each trough. The range may meet one such part at most."""
    nearest = trough + 2 * math.pi * np.rint(((a[0] + a[1]) / 2 - trough) / (2 * math.pi))
    is_alone = nearest - 1.5 * math.pi <= a[0] and a[1] <= nearest + 1.5 * math.pi
    return is_alone, meet(a, (nearest - math.pi / 2, nearest + math.pi / 2))
