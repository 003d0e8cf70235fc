"""SciPy's forms of constraint, as the inequalities and equalities of a problem."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bbbx.api.scipy._vector import VariableVector, side_of
from bbbx.base._arrays import Floats, Pattern
from bbbx.base._errors import InputError
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.result._values import Multipliers

_FORMS = Mapping | LinearConstraint | NonlinearConstraint


class Range(NamedTuple):
    """lower ≤ body ≤ upper, where the body is a function of x or a sparse matrix."""

    name: str
    body: Any
    lower: Floats
    upper: Floats


def ranges_of(constraints: Any, size: int, may_cross: bool = False) -> list[Range]:
    if constraints is None:
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    listed = list(constraints) if several else [constraints]
    # As in `milp`, three items are one linear constraint if they can be.
    if len(listed) == 3 and not any(isinstance(item, _FORMS) for item in listed):
        try:
            listed = [LinearConstraint(*listed)]
        except (TypeError, ValueError):
            listed = listed if all(isinstance(item, tuple | list) for item in listed) else [listed]
    return [_range(item, f"constraint {k}", size, may_cross) for k, item in enumerate(listed)]


def _range(constraint: Any, name: str, size: int, may_cross: bool) -> Range:
    if isinstance(constraint, tuple | list):
        try:
            constraint = LinearConstraint(*constraint)
        except (TypeError, ValueError) as failure:
            raise InputError(f"{name} is not a tuple (A, lower, upper): {failure}") from failure
    if isinstance(constraint, Mapping):
        constraint = _from_dict(constraint, name)
    if isinstance(constraint, NonlinearConstraint):
        if not callable(body := constraint.fun):
            raise InputError(f"{name} needs a function of x, not a {type(body).__name__}")
    elif isinstance(constraint, LinearConstraint):
        body = scipy.sparse.csr_array(constraint.A, dtype=np.float64)
        if body.shape[1] != size:
            raise InputError(f"{name} has {body.shape[1]} columns, but there are {size} variables")
        if not np.isfinite(body.data).all():
            raise InputError(f"the matrix of {name} must be finite")
    else:
        raise InputError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, "
            f"not a {type(constraint).__name__}"
        )
    lower = side_of(constraint.lb, -np.inf, f"the bounds of {name}")
    upper = side_of(constraint.ub, np.inf, f"the bounds of {name}")
    if 1 not in (len(lower), len(upper)) and len(lower) != len(upper):
        raise InputError(f"{name} has {len(lower)} lower bounds and {len(upper)} upper ones")
    lower, upper = np.broadcast_arrays(lower, upper)
    if (((lower > upper) & (not may_cross)) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(f"the bounds of {name} are crossed. Give the lower bound first.")
    return Range(name, body, lower, upper)


def _from_dict(constraint: Mapping[str, Any], name: str) -> NonlinearConstraint:
    kind, function = str(constraint.get("type")).lower(), constraint.get("fun")
    if kind not in ("eq", "ineq") or not callable(function):
        raise InputError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'")
    extra = _arguments(function, constraint.get("args", ()))
    return NonlinearConstraint(lambda x: function(x, *extra), 0.0, 0.0 if kind == "eq" else np.inf)


def _arguments(function: Callable[..., Any], given: Any) -> Sequence[Any]:
    """SciPy unpacks a constraint's `args`, even an array. What does not fit so is one argument."""
    if isinstance(given, tuple | list):
        return given
    try:
        unpacked = tuple(given)
        with contextlib.suppress(ValueError):  # the function has no signature
            inspect.signature(function).bind(None, *unpacked)
    except TypeError:
        return (given,)
    return unpacked


def _sides(lower: Floats, upper: Floats, equal: bool) -> list[tuple[float, Any, Floats]]:
    """(sign, entries, bounds) such that `sign·(body[entries] − bounds)` is = 0, or else ≤ 0."""
    same = lower == upper
    sides = [(1.0, upper)] if equal else [(1.0, upper), (-1.0, lower)]
    wanted = [(sign, np.flatnonzero((same == equal) & np.isfinite(b)), b) for sign, b in sides]
    return [(sign, entries, bound[entries]) for sign, entries, bound in wanted if len(entries)]


class Constraints:
    """Ranges as rows. Those of the functions come first, and then those of the matrices."""

    def __init__(self, ranges: Sequence[Range], vector: VariableVector) -> None:
        # A function's range gets a bound for each value once the trace has shown how many.
        self._ranges, self._vector = list(ranges), vector

    def problem(self, objective: Callable[[Any], Any], convex: bool | None) -> Problem:
        """That of minimising a function of the vector under these constraints."""
        vector = self._vector
        return Problem(
            lambda x: objective(vector.join(x)),
            vector.variables,
            inequalities=self._function(equal=False),
            equalities=self._function(equal=True),
            convex=convex,
            names=vector.names,
        )

    def _function(self, equal: bool) -> Callable[..., Any] | None:
        """The equalities or the inequalities. The matrices stay sparse, and are never traced."""
        functions, matrices = self._places(equal)

        def nonlinear(x: Any) -> Any:
            x = self._vector.join(x)
            return jnp.concatenate([part for k in functions for part in self._values(k, x, equal)])

        blocks = [
            (sign * item.body[entries], -sign * bound)
            for item in (self._ranges[k] for k in matrices)
            for sign, entries, bound in _sides(item.lower, item.upper, equal)
        ]
        if not blocks:
            return nonlinear if functions else None
        parts, offsets = zip(*blocks, strict=True)
        matrix = scipy.sparse.vstack(parts, format="coo")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        pattern = Pattern(matrix.row.astype(np.int64), matrix.col.astype(np.int64))
        return ReadyRows(
            nonlinear if functions else None, pattern, matrix.data, np.concatenate(offsets)
        )

    def as_in_slsqp(self, multipliers: Multipliers | None) -> Floats | None:
        """The multipliers in the order and with the signs of SciPy's SLSQP.

        The equalities come first. Within a constraint, the lower bounds come before the upper. The
        inequalities of a constraint that also has equalities come last.
        """
        if multipliers is None:
            return None
        parts = {}
        for equal, values in ((True, multipliers.equalities), (False, multipliers.inequalities)):
            functions, matrices = self._places(equal)
            for k in functions + matrices:
                _, _, lower, upper = self._ranges[k]
                is_late = not equal and (lower == upper).any()
                for sign, entries, _ in _sides(lower, upper, equal):
                    part, values = np.split(values, [len(entries)])
                    parts[not equal, is_late, k, sign] = 0.0 - part if equal else part
        return np.concatenate([np.empty(0), *(parts[key] for key in sorted(parts))])

    def _places(self, equal: bool) -> tuple[list[int], list[int]]:
        """Which of the functions, and which of the matrices, have such rows."""
        needed = {k: r.body for k, r in enumerate(self._ranges) if _sides(r.lower, r.upper, equal)}
        functions = [k for k, body in needed.items() if callable(body)]
        return functions, [k for k, body in needed.items() if not callable(body)]

    def _values(self, place: int, x: Any, equal: bool) -> list[Any]:
        item = self._ranges[place]
        values = jnp.ravel(jnp.asarray(item.body(x)))
        if values.dtype == bool:
            raise InputError(f"{item.name} returns booleans. Return 3 - x in place of x <= 3.")
        if len(item.lower) not in (1, len(values)):
            raise InputError(f"{item.name} has {len(values)} values, but {len(item.lower)} bounds")
        lower, upper = (np.broadcast_to(side, values.shape) for side in (item.lower, item.upper))
        self._ranges[place] = item._replace(lower=lower, upper=upper)
        rows = [sign * (values[rows] - bound) for sign, rows, bound in _sides(lower, upper, equal)]
        return rows or [values]  # no values at all
