"""`milp`: a problem stated as for `scipy.optimize.milp`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from bbbx.api._solve import solve
from bbbx.api.scipy._answer import optimize_result
from bbbx.api.scipy._constraints import Constraints, Range, ranges_of
from bbbx.api.scipy._options import as_options, settings_of
from bbbx.api.scipy._vector import SEMI, VariableVector, bounds_of_milp, kinds_of, numbers
from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.result._values import Status

_INFINITE = 1e20  # as in HiGHS, which is behind SciPy's `milp`


def milp(
    c: ArrayLike,
    *,
    integrality: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `c @ x`, with the arguments of `scipy.optimize.milp`.

    Args:
        c: The cost of each variable.
        integrality: For each variable or for all: 0 is continuous, 1 is integer, 2 is
            semi-continuous (0, or within the bounds) and 3 is semi-integer.
        bounds: A `Bounds`, or (lower, upper) with a number or a vector on each side. By default
            every variable is at least 0. Here and in constraints, ±1e20 and beyond is no bound.
        constraints: One or several of `LinearConstraint` and (A, lower, upper). The nonlinear
            constraints that `minimize` takes may stand among them.
        options: Those of SciPy's `milp`, those of `solve`, and `convex`.

    Returns:
        A `scipy.optimize.OptimizeResult` with the fields of SciPy's `milp`, and the whole `Result`
        as `bbbx_result`. `success` means that the point is proved optimal.

    Raises:
        InputError: An argument is wrong. It is a `ValueError`.
    """
    costs = np.atleast_1d(numbers(c, "c"))
    if costs.ndim != 1 or not costs.size or not np.isfinite(costs).all():
        raise InputError("c must be a vector of finite numbers, with an entry for each variable")
    size, settings = len(costs), settings_of("milp", as_options(options))
    kinds, (lower, upper) = kinds_of(integrality, size), bounds_of_milp(bounds, size)
    lower, upper = _opened(lower, upper)
    ranges = [
        Range(name, body, *_opened(low, high))
        for name, body, low, high in ranges_of(constraints, size, may_cross=True)
    ]

    # Bounds that cross are no error to SciPy's `milp`. They leave 0 to a semi-continuous variable,
    # and otherwise no point: the lower one becomes a row that cannot be met.
    only_zero = (lower > upper) & np.isin(kinds, SEMI)
    lower, upper = np.where(only_zero, 0.0, lower), np.where(only_zero, 0.0, upper)
    if (crossed := (lower > upper) & np.isfinite(lower)).any():
        picked = scipy.sparse.eye_array(size, format="csr")[np.flatnonzero(crossed)]
        ranges.append(Range("bounds", picked, lower[crossed], np.full(crossed.sum(), np.inf)))
    vector = VariableVector(np.where(crossed, upper, lower), upper, kinds)

    problem = Constraints(ranges, vector).problem(lambda x: costs @ x, settings.pop("convex", None))
    if "callback" in settings:
        settings["callback"] = vector.flattening(settings["callback"])
    result = vector.flattened(solve(problem, **settings))
    answer = optimize_result(result, result.status is Status.OPTIMAL)
    if result.status is Status.UNBOUNDED:
        answer.update(x=None, fun=None)
    return answer


def _opened(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    lower = np.where(lower <= -_INFINITE, -np.inf, lower)
    return lower, np.where(upper >= _INFINITE, np.inf, upper)
