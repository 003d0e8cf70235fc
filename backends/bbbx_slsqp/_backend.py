"""SciPy's SLSQP as a local solver."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from bbbx import Answer, Capabilities, InputError, Model, Request
from bbbx.backends import Attempt, Subproblem, Task, adapt, require_positive
from bbbx.kernels import Floats

#: Beyond this one iteration, which no deadline can interrupt, takes very long.
_MOST_VARIABLES = 2000
#: An iteration takes about this times n²·(n + m) seconds. None starts that would overrun by more.
_SECONDS_PER_STEP, _OVERRUN = 2e-9, 0.05
#: The objective where a function is undefined. SLSQP backs off from this, but not from NaN.
_WALL = 1e30
#: SLSQP treats bounds as rows, and distant ones cost its least-squares solver its accuracy.
_DISTANT = 1e6
#: An iterate this large is left to the caller, before the functions overflow.
_DIVERGED = 1e20
#: Room in each inequality, so that rounding does not make two opposite ones incompatible.
_ROOM = 1e-11


@dataclass(frozen=True)
class SLSQP:
    """SciPy's SLSQP: dense sequential quadratic programming, for small models."""

    #: SLSQP's `ftol`, on the scaled problem.
    tolerance: float = 1e-11
    #: The most iterations of one call.
    max_iterations: int = 300

    capabilities = Capabilities(most_variables=300)

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_positive("max_iterations", self.max_iterations, whole=True)

    def prepare(self, model: Model) -> Callable[[Request], Answer]:
        """Return the function that solves one of the model's nodes."""
        if (size := np.count_nonzero(model.lower < model.upper)) > _MOST_VARIABLES:
            raise InputError(
                f"the backend 'slsqp' is dense, and takes at most {_MOST_VARIABLES} variables, "
                f"but this problem has {size}. Use 'grg' or 'ipopt'."
            )
        return adapt(model, self._descend)

    def _descend(self, task: Task) -> Attempt:
        problem, rows = task.problem, _Rows(task.problem)
        size = len(task.start)
        duration = _SECONDS_PER_STEP * size**2 * (size + len(problem.row_lower))
        too_slow = time.monotonic() + duration > task.deadline + _OVERRUN
        # SciPy writes outside its buffers in a call with more equalities than variables.
        if rows.equalities > size or too_slow:
            return Attempt(task.start, np.zeros(len(problem.row_lower)))

        def objective(x: Floats) -> float:
            value, constraints = problem.values(x)
            return value if math.isfinite(value + constraints.sum()) else _WALL

        def watch(intermediate_result: Any) -> None:
            if task.is_late() or np.abs(intermediate_result.x).max() > _DIVERGED:
                raise StopIteration

        bounds = scipy.optimize.Bounds(
            np.where(problem.lower < -_DISTANT, -np.inf, problem.lower),
            np.where(problem.upper > _DISTANT, np.inf, problem.upper),
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = scipy.optimize.minimize(
                objective,
                task.start,
                jac=lambda x: problem.derivatives(x)[0].copy(),
                method="SLSQP",
                bounds=bounds,
                constraints=rows.constraints(),
                callback=watch,
                options={"ftol": self.tolerance, "maxiter": self.max_iterations},
            )
        return Attempt(result.x, rows.multipliers(result.multipliers), result.nit)


class _Rows:
    """The rows as SciPy takes them: equalities `c − b = 0`, then inequalities `±(c − b) ≥ 0`."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem
        lower, upper = problem.row_lower, problem.row_upper
        equal = lower == upper
        below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        self.equalities = int(equal.sum())
        self._rows = np.concatenate([np.flatnonzero(kind) for kind in (equal, below, above)])
        self._sides = np.concatenate([lower[equal], lower[below] - _ROOM, upper[above] + _ROOM])
        self._signs = np.repeat([1.0, 1.0, -1.0], [equal.sum(), below.sum(), above.sum()])

    def constraints(self) -> list[dict[str, Any]]:
        parts = {"eq": slice(self.equalities), "ineq": slice(self.equalities, None)}
        return [
            {"type": kind, "fun": self._values, "jac": self._jacobian, "args": (part,)}
            for kind, part in parts.items()
            if len(self._rows[part])
        ]

    def multipliers(self, found: Floats) -> Floats:
        """SciPy's multipliers meet ∇f = Σ μ·∇(±c), so λ = ∓μ."""
        count = len(self._problem.row_lower)
        return np.bincount(self._rows, -self._signs * found, count).astype(np.float64)

    def _values(self, x: Floats, part: slice) -> Floats:
        values = self._problem.values(x)[1][self._rows[part]] - self._sides[part]
        return self._signs[part] * np.where(np.isfinite(values), values, 0.0)

    def _jacobian(self, x: Floats, part: slice) -> Floats:
        dense = np.zeros((len(self._problem.row_lower), len(x)))
        dense[self._problem.jacobian_pattern] = self._problem.derivatives(x)[1]
        return self._signs[part, None] * dense[self._rows[part]]
