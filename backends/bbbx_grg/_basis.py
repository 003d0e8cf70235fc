"""Pricing, tableau rows and columns, and pivots."""

from bbbx.kernels import Floats, routine
from bbbx_grg._factor import (
    factorise,
    is_worn,
    solve,
    solve_transposed,
    solve_transposed_cleanly,
    update,
)
from bbbx_grg._state import AT_LOWER, AT_UPPER, BASIC, HELD, Work
from bbbx_grg._tolerances import (
    INFINITE_BOUND,
    LEAST_GAIN,
    LEAST_PIVOT,
    NEGLIGIBLE_ENTRY,
    REAL_SLOPE,
)
from bbbx_grg._vectors import add_line, clear, copy


@routine
def subtract_rows(w: Work, target: Floats) -> None:
    """target −= Aᵀ·w.dual."""
    dual = w.dual
    for i in range(w.m):
        if dual[i] != 0.0:
            add_line(w.rows, i, -dual[i], target)
            target[w.slack + i] -= dual[i]
    for i in range(w.k):
        target[w.n + 2 * i] -= dual[i]
        target[w.n + 2 * i + 1] += dual[i]


@routine
def solve_duals(w: Work, gradient: Floats) -> None:
    """w.dual ← B⁻ᵀ·(the basic part of a gradient)."""
    dual, basis = w.dual, w.basis
    for i in range(w.m):
        dual[i] = gradient[basis[i]]
    solve_transposed(w.factor, dual)


@routine
def reduce(w: Work, gradient: Floats, reduced: Floats) -> None:
    """The gradient as seen when the basic variables follow to keep the rows: g − Aᵀ·B⁻ᵀ·g_B."""
    solve_duals(w, gradient)
    _price(w, gradient, reduced)


@routine
def reduce_cleanly(w: Work, gradient: Floats) -> None:
    """w.reduced ← the reduced gradient, from multipliers of which none is a mere rounding error."""
    for i in range(w.m):
        w.dual[i] = gradient[w.basis[i]]
    solve_transposed_cleanly(w.factor, w.dual)
    _price(w, gradient, w.reduced)


@routine
def _price(w: Work, gradient: Floats, reduced: Floats) -> None:
    copy(gradient[: w.slack + w.m], reduced)
    subtract_rows(w, reduced)
    for i in range(w.m):
        reduced[w.basis[i]] = 0.0


@routine
def tableau_row(w: Work, row: int) -> None:
    """w.change[j] ← how the basic variable of a row moves when column j rises by 1."""
    dual = w.dual
    clear(dual)
    dual[row] = 1.0
    solve_transposed(w.factor, dual)
    for i in range(w.m):
        if abs(dual[i]) < NEGLIGIBLE_ENTRY:
            dual[i] = 0.0
    clear(w.change)
    subtract_rows(w, w.change)


@routine
def tableau_column(w: Work, j: int) -> None:
    """w.column ← B⁻¹·a_j."""
    clear(w.column)
    add_line(w.columns, j, 1.0, w.column)
    solve(w.factor, w.column)


@routine
def complete_direction(w: Work) -> None:
    """Given the non-basic part of w.direction, set the basic part that keeps the rows."""
    direction, column, status = w.direction, w.column, w.status
    clear(column)
    for j in range(len(direction)):
        if direction[j] != 0.0 and status[j] != BASIC:
            add_line(w.columns, j, -direction[j], column)
    solve(w.factor, column)
    for i in range(w.m):
        direction[w.basis[i]] = column[i]


@routine
def pivot(w: Work, row: int, entering: int, leaving_status: int) -> bool:
    """Make a column basic in a row. Return False if the basis then had to be repaired.

    w.column must hold the entering column's tableau column.
    """
    w.status[w.basis[row]] = leaving_status
    w.status[entering], w.basis[row] = BASIC, entering
    if is_worn(w.factor, w.m) or abs(w.column[row]) < LEAST_PIVOT:
        return factorise(w)
    update(w.factor, row, w.column)
    return True


@routine
def resting_status(w: Work, j: int) -> int:
    """The status of a column that is neither basic nor superbasic, from where it stands."""
    if w.z[j] <= w.lower[j] + w.tolerance[j]:
        return AT_LOWER
    return AT_UPPER if w.z[j] >= w.upper[j] - w.tolerance[j] else HELD


@routine
def attraction(w: Work, j: int) -> float:
    """How fast the objective falls as column j moves the better way that its bounds allow."""
    status, slope = w.status[j], w.reduced[j]
    if status == BASIC or w.lower[j] == w.upper[j]:
        return 0.0
    if status == AT_LOWER:
        return -slope
    return slope if status == AT_UPPER else abs(slope)


@routine
def is_faint_but_real(w: Work, gradient: Floats, j: int) -> bool:
    """Whether a reduced gradient is worth following, however small it is beside the others.

    It must stand clear of the rounding errors of its own terms, and promise a gain that shows in
    the objective. A small cost beside a penalty does.
    """
    slope = attraction(w, j)
    if slope <= 0.0:
        return False
    room = w.z[j] - w.lower[j] if w.reduced[j] > 0.0 else w.upper[j] - w.z[j]
    terms = abs(gradient[j])
    for e in range(w.columns.start[j], w.columns.start[j + 1]):
        terms += abs(w.columns.value[e] * w.dual[w.columns.index[e]])
    if j < w.n:
        for e in range(w.hessian.start[j], w.hessian.start[j + 1]):
            terms += abs(w.hessian.value[e] * w.z[w.hessian.index[e]])
            if w.hessian.index[e] == j and w.hessian.value[e] > 0.0:
                room = min(room, slope / w.hessian.value[e])
    if terms > abs(gradient[j]) or w.stiffness[j] > 0.0:  # it is more than a cost
        terms += 100 * w.gradient_noise / REAL_SLOPE
    return slope > REAL_SLOPE * terms and slope * room > LEAST_GAIN * abs(w.value)


@routine
def settle(w: Work) -> None:
    """Put the non-basic variables on their bounds, and solve the rows for the basic ones."""
    z, status, column = w.z, w.status, w.column
    copy(w.rhs[: w.m], column)
    for j in range(w.slack + w.m):
        if status[j] == BASIC:
            continue
        if status[j] == HELD:
            status[j] = resting_status(w, j)
        if status[j] == AT_LOWER or status[j] == AT_UPPER:
            bound = w.lower[j] if status[j] == AT_LOWER else w.upper[j]
            if abs(bound) < INFINITE_BOUND:
                z[j] = bound
            else:
                status[j] = HELD
        if z[j] != 0.0:
            add_line(w.columns, j, -z[j], column)
    solve(w.factor, column)
    for i in range(w.m):
        z[w.basis[i]] = column[i]
