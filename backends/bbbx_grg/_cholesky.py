"""The Cholesky factor R of the reduced Hessian, updated as superbasics come and go."""

import math

from bbbx.kernels import Floats, routine
from bbbx_grg._state import SUPERBASIC, Work
from bbbx_grg._vectors import dot


@routine
def forward(w: Work, x: Floats) -> None:
    """x ← R⁻ᵀ·x."""
    for i in range(w.count):
        row = w.cholesky[i]
        x[i] = solved = x[i] / row[i]
        if solved != 0.0:
            tail, rest = row[i + 1 : w.count], x[i + 1 : w.count]
            for j in range(len(tail)):
                rest[j] -= solved * tail[j]


@routine
def backward(w: Work, x: Floats) -> None:
    """x ← R⁻¹·x."""
    for i in range(w.count - 1, -1, -1):
        row = w.cholesky[i]
        x[i] = (x[i] - dot(row[i + 1 :], x[i + 1 :], w.count - i - 1)) / row[i]


@routine
def append(w: Work, j: int, curvature: float) -> None:
    """Make column j superbasic. w.border holds R's new column."""
    place = w.count
    for i in range(place):
        w.cholesky[i, place], w.cholesky[place, i] = w.border[i], 0.0
    w.cholesky[place, place] = math.sqrt(curvature)
    w.superbasics[place], w.status[j] = j, SUPERBASIC
    w.count += 1


@routine
def _rotate(w: Work, row: int, first: int, a: float, b: float) -> float:
    """Rotate rows `row` and `row + 1` from a column on, as would turn (a, b) into (r, 0)."""
    if b == 0.0:
        return a
    r = math.sqrt(a * a + b * b)
    cosine, sine = a / r, b / r
    above, below = w.cholesky[row, first : w.count], w.cholesky[row + 1, first : w.count]
    for j in range(len(above)):
        above[j], below[j] = (
            cosine * above[j] + sine * below[j],
            cosine * below[j] - sine * above[j],
        )
    return r


@routine
def remove(w: Work, place: int) -> None:
    """Drop a superbasic, and make R triangular again from up to two subdiagonals."""
    cholesky, rows = w.cholesky, w.count
    w.count -= 1
    for j in range(place, w.count):
        w.superbasics[j] = w.superbasics[j + 1]
    for i in range(rows):
        for j in range(max(place, i - 2), w.count):
            cholesky[i, j] = cholesky[i, j + 1]
    for j in range(w.count):
        for i in range(min(j + 2, rows - 1), j, -1):
            _rotate(w, i - 1, j, cholesky[i - 1, j], cholesky[i, j])
            cholesky[i, j] = 0.0


@routine
def absorb(w: Work, place: int) -> None:
    """Drop a superbasic that becomes basic in the row whose tableau row is w.change.

    From now on it follows the others, so each column of Z gains a multiple of its column. That
    is a change of rank one to R, which rotations gather into the first row.
    """
    cholesky, spike, leaving = w.cholesky, w.spike, w.change[w.superbasics[place]]
    for i in range(place + 1):
        spike[i] = cholesky[i, place]
    for i in range(place - 1, -1, -1):
        spike[i] = _rotate(w, i, i, spike[i], spike[i + 1])
    for j in range(w.count):
        cholesky[0, j] -= spike[0] * w.change[w.superbasics[j]] / leaving
    remove(w, place)
