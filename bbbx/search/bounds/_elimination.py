"""Sparse Gaussian elimination, with dependent equations and spare unknowns allowed."""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import DEPENDENT
from bbbx.compiled._decorators import kernel, record, routine

#: The eliminated equations may have this many entries for each given one, and this many more.
_FILL, _ROOM = 10, 1_000_000


@record
class _Echelon:
    """The equations that have a pivot, each divided by it and free of the earlier pivots."""

    pivot: Ints
    start: Ints
    unknown: Ints  # the last one stands for the right-hand side
    value: Floats
    #: The equation in hand: its entries, the sizes of their terms, and which of them are in use.
    entries: Floats
    sizes: Floats
    used: Ints
    length: int = 0
    count: int = 0


@routine
def _add(system: _Echelon, unknown: int, term: float) -> None:
    if term != 0.0:
        if system.sizes[unknown] == 0.0:
            system.used[system.length] = unknown
            system.length += 1
        system.entries[unknown] += term
        system.sizes[unknown] += abs(term)


@routine
def _entry(system: _Echelon, unknown: int) -> float:
    value = system.entries[unknown]
    return 0.0 if abs(value) <= DEPENDENT * system.sizes[unknown] else value


@routine
def _eliminate(system: _Echelon) -> None:
    for k in range(system.count):
        multiple = _entry(system, system.pivot[k])
        system.entries[system.pivot[k]] = 0.0
        if multiple != 0.0:
            for e in range(system.start[k], system.start[k + 1]):
                _add(system, system.unknown[e], -multiple * system.value[e])


@routine
def _keep(system: _Echelon) -> bool:
    """Pivot on the largest entry of the equation in hand, if it has one and there is room."""
    pivot, most, end = -1, 0.0, system.start[system.count]
    for unknown in system.used[: system.length]:
        if abs(_entry(system, unknown)) > most and unknown < len(system.entries) - 1:
            pivot, most = unknown, abs(system.entries[unknown])
    if pivot < 0 or end + system.length > len(system.value):
        return False
    for unknown in system.used[: system.length]:
        if unknown != pivot and _entry(system, unknown) != 0.0:
            system.unknown[end] = unknown
            system.value[end] = system.entries[unknown] / system.entries[pivot]
            end += 1
    system.pivot[system.count] = pivot
    system.count += 1
    system.start[system.count] = end
    return True


@kernel
def _solve(
    system: _Echelon,
    start: Ints,
    unknowns: Ints,
    values: Floats,
    constants: Floats,
    z: Floats,
    pivots: Ints,
) -> None:
    last = len(z) - 1
    for i in range(len(constants)):
        _add(system, last, constants[i])
        for e in range(start[i], start[i + 1]):
            _add(system, unknowns[e], values[e])
        _eliminate(system)
        pivots[i] = system.pivot[system.count - 1] if _keep(system) else -1
        for unknown in system.used[: system.length]:
            system.entries[unknown] = system.sizes[unknown] = 0.0
        system.length = 0
    z[last] = 1.0
    for k in range(system.count - 1, -1, -1):
        total = size = 0.0
        for e in range(system.start[k], system.start[k + 1]):
            total -= system.value[e] * z[system.unknown[e]]
            size += abs(system.value[e] * z[system.unknown[e]])
        z[system.pivot[k]] = 0.0 if abs(total) <= DEPENDENT * size else total


def basic_solution(
    equations: Ints, unknowns: Ints, values: Floats, constants: Floats, size: int
) -> tuple[Floats, Ints]:
    """Solve constants + A·z = 0, where A has these entries and `size` columns.

    Each equation is solved for the unknown with the largest coefficient, and the unknowns that are
    left over are 0. Return z and each equation's unknown. A dependent equation has −1, and need
    not be met.
    """
    count, order = len(constants), np.argsort(equations, kind="stable")
    room = min(count * (size + 1), _FILL * len(values) + _ROOM)
    system = _Echelon(
        pivot=np.empty(count, np.int64),
        start=np.zeros(count + 1, np.int64),
        unknown=np.empty(room, np.int64),
        value=np.empty(room),
        entries=np.zeros(size + 1),
        sizes=np.zeros(size + 1),
        used=np.empty(size + 1, np.int64),
    )
    start = np.searchsorted(equations[order], np.arange(count + 1))
    z, pivots = np.zeros(size + 1), np.empty(count, np.int64)
    _solve(system, start, unknowns[order], values[order], constants, z, pivots)
    return z[:size], pivots
