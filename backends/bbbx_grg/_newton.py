"""Directions in the subproblem: Newton's on the superbasics, and their response to a move."""

from bbbx.kernels import routine
from bbbx_grg import _cholesky
from bbbx_grg._basis import (
    complete_direction,
    pivot,
    resting_status,
    solve_duals,
    tableau_column,
    tableau_row,
)
from bbbx_grg._state import BASIC, HELD, SUPERBASIC, Work
from bbbx_grg._tolerances import (
    CANCELLED_CURVATURE,
    CURVATURE_FLOOR,
    CURVATURE_NOISE,
    DOUBTFUL_CURVATURE,
    LEAST_SUPERBASIC_PIVOT,
)
from bbbx_grg._vectors import add, add_line, clear, copy, dot, dot_line

_ILL_CONDITIONED = 1e3  # a superbasic that moves a basic variable this much takes its place


@routine
def bend(w: Work) -> bool:
    """w.curvature ← H·direction. Return whether any nonlinear variable moves."""
    direction, curvature, moves = w.direction, w.curvature, False
    clear(curvature)
    for j in w.functions.nonlinear:
        if direction[j] != 0.0:
            add_line(w.hessian, j, direction[j], curvature)
            curvature[j] += w.damping[j] * direction[j]
            moves = True
    return moves


@routine
def refresh_gradient(w: Work) -> None:
    """Compute the quadratic model's gradient and value at z."""
    copy(w.z, w.direction)
    add(-1.0, w.origin, w.direction)
    bend(w)
    copy(w.origin_gradient, w.gradient)
    add(1.0, w.curvature, w.gradient)
    rise = dot(w.origin_gradient, w.direction, w.slack) + dot(w.gradient, w.direction, w.slack)
    w.estimate = w.value + rise / 2


@routine
def newton_direction(w: Work) -> None:
    """The step to the model's minimum over the superbasics."""
    step = w.spike
    for place in range(w.count):
        step[place] = -w.reduced[w.superbasics[place]]
    _cholesky.forward(w, step)
    _cholesky.backward(w, step)
    clear(w.direction)
    for place in range(w.count):
        w.direction[w.superbasics[place]] = step[place]
    complete_direction(w)
    bend(w)


@routine
def _curvature(w: Work) -> float:
    """dᵀ·H·d for the direction d, or 0 where rounding could explain it."""
    direction, total, size = w.direction, 0.0, 0.0
    for j in w.functions.nonlinear:
        total += direction[j] * w.curvature[j]
        size += direction[j] * direction[j] * w.stiffness[j]
    noise = CURVATURE_NOISE * size + CURVATURE_FLOOR * (
        w.hessian_scale + w.proximity * w.gradient_scale
    )
    return total if abs(total) > noise else 0.0


@routine
def edge(w: Work, j: int) -> float:
    """Set the direction in which column j rises by 1 and only the basic variables follow.

    Put R's next column in w.border, and return the curvature that is left once the superbasics
    respond too. Curvature that rounding could explain is returned as 0.
    """
    direction = w.direction
    tableau_column(w, j)
    clear(direction)
    direction[j] = 1.0
    for i in range(w.m):
        direction[w.basis[i]] = -w.column[i]
    clear(w.border)
    if not bend(w):
        return 0.0
    whole = _curvature(w)
    if w.count > 0:
        solve_duals(w, w.curvature)
        for place in range(w.count):
            other = w.superbasics[place]
            w.border[place] = w.curvature[other] - dot_line(w.columns, other, w.dual)
        _cholesky.forward(w, w.border)
    left = whole - dot(w.border, w.border, w.count)
    return left if whole != 0.0 and abs(left) > CANCELLED_CURVATURE * abs(whole) else 0.0


@routine
def follow(w: Work, j: int) -> float:
    """As `edge`, but the superbasics respond so that their reduced gradient does not change."""
    curvature = edge(w, j)
    response = w.spike
    copy(w.border, response)
    if dot(response, response, w.count) > 0.0:
        _cholesky.backward(w, response)
        for place in range(w.count):
            w.direction[w.superbasics[place]] = -response[place]
        complete_direction(w)
        bend(w)
        return _curvature(w)
    return curvature


@routine
def _checked(w: Work, j: int, curvature: float) -> float:
    """Measure again, directly, a curvature that came out of heavy cancellation."""
    doubtful = 0.0 < curvature < DOUBTFUL_CURVATURE * dot(w.border, w.border, w.count)
    return min(follow(w, j), 2 * curvature) if doubtful else curvature


@routine
def release(w: Work, j: int) -> bool:
    """Make column j superbasic if the reduced Hessian stays positive definite."""
    if w.count == len(w.superbasics):
        return False
    curvature = _checked(w, j, edge(w, j))
    if curvature > 0.0:
        _cholesky.append(w, j, curvature)
    return curvature > 0.0


@routine
def best_superbasic(w: Work) -> int:
    """The place of the superbasic with the largest entry in the tableau row, or −1."""
    best, most = -1, LEAST_SUPERBASIC_PIVOT
    for place in range(w.count):
        if abs(w.change[w.superbasics[place]]) > most:
            best, most = place, abs(w.change[w.superbasics[place]])
    return best


@routine
def exchange(w: Work, row: int, place: int, leaving_status: int) -> bool:
    """Make a superbasic basic in the row whose tableau row is w.change."""
    entering = w.superbasics[place]
    _cholesky.absorb(w, place)
    tableau_column(w, entering)
    return pivot(w, row, entering, leaving_status)


@routine
def retire(w: Work, j: int, status: int) -> None:
    """Make a superbasic non-basic."""
    for place in range(w.count):
        if w.superbasics[place] == j:
            _cholesky.remove(w, place)
            break
    w.status[j] = status


@routine
def hold_all(w: Work) -> None:
    """Make every superbasic non-basic where it stands."""
    for j in range(len(w.z)):
        if w.status[j] == SUPERBASIC:
            w.status[j] = resting_status(w, j)
    w.count, w.cholesky_valid = 0, True


@routine
def _recondition(w: Work, j: int) -> int:
    """Swap a free column into the basis if that is far better conditioned. Return the free one.

    w.column must hold its tableau column.
    """
    row, most = -1, _ILL_CONDITIONED
    for i in range(w.m):
        if abs(w.column[i]) > most and w.basis[i] < w.n:
            row, most = i, abs(w.column[i])
    if row < 0:
        return j
    leaving = w.basis[row]
    tableau_row(w, row)
    if best_superbasic(w) >= 0:
        w.cholesky_valid = False
    pivot(w, row, j, resting_status(w, leaving))
    return leaving


@routine
def rebuild(w: Work) -> None:
    """Factorise the reduced Hessian afresh. A column with no curvature left stays held."""
    for sweep in range(3):
        hold_all(w)
        if w.wide:
            return
        for column in range(len(w.z)):
            if w.status[column] != HELD or w.count == len(w.superbasics):
                continue
            curvature = edge(w, column)
            free = _recondition(w, column) if sweep < 2 else column
            if free != column and w.status[free] != BASIC:
                release(w, free)
            elif _checked(w, column, curvature) > 0.0:
                _cholesky.append(w, column, curvature)
        if w.cholesky_valid:
            return
