"""`minimize`: a problem stated as for SciPy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from bbbx.api._forwarding import check_forwarded
from bbbx.api._solve import solve
from bbbx.base._arrays import Floats, Mask, Pattern
from bbbx.base._errors import InputError
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.problem._variables import Variable
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy

#: SciPy's names for options of `solve`.
_SYNONYMS = {"disp": "progress", "maxiter": "node_limit", "mip_rel_gap": "rel_gap"}


class _Range(NamedTuple):
    """lower ≤ body ≤ upper, where the body is a function of x or a sparse matrix."""

    name: str
    body: Any
    lower: Floats
    upper: Floats


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    integrality: ArrayLike | None = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, with the arguments of SciPy's `minimize` and `milp`.

    Functions are written with `jax.numpy`. `bounds` is a `Bounds`, or (lower, upper) pairs with
    None for no bound. `integrality` is 1 for each integer variable. `constraints` holds
    `LinearConstraint`s, `NonlinearConstraint`s and dicts, whose "ineq" means ≥ 0. `options` are
    those of `bbbx.solve`, and `convex`.

    The answer has the fields of `milp`'s, and the whole `bbbx.Result` as `bbbx_result`.
    """
    start = np.atleast_1d(_numbers(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InputError(f"x0 must be a vector with an entry for each variable, not {start.shape}")
    size, extra = len(start), args if isinstance(args, tuple) else (args,)
    settings = _settings(options)
    ranges = _ranges(constraints, size)
    variables = Variable(*_bounds(bounds, size), size, integer=_integer(integrality, size))
    problem = Problem(
        lambda x: _scalar(fun(x, *extra)),
        variables,
        inequalities=_rows(ranges, equal=False),
        equalities=_rows(ranges, equal=True),
        convex=settings.pop("convex", None),
    )
    start = np.clip(start, variables.lower, variables.upper)
    return _optimize_result(solve(problem, x0=start, **settings))


def _scalar(value: Any) -> Any:
    """SciPy takes an array of one entry for a number."""
    return value.reshape(()) if getattr(value, "size", None) == 1 else value


def _numbers(given: Any, name: str) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as failure:
        raise InputError(f"{name} must hold numbers: {failure}") from failure
    if np.isnan(values).any():
        raise InputError(f"{name} must hold numbers, but has NaN or None")
    return values


def _settings(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {options!r}")
    check_forwarded("minimize", options or {}, also=["convex", *_SYNONYMS], without=["x0", "args"])
    return {_SYNONYMS.get(name, name): value for name, value in (options or {}).items()}


def _bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    try:
        lower = [-np.inf if low is None else low for low, _ in bounds]
        upper = [np.inf if high is None else high for _, high in bounds]
    except (TypeError, ValueError) as failure:
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, or a (lower, upper) pair for each variable"
        ) from failure
    if len(lower) not in (1, size):
        raise InputError(f"bounds has {len(lower)} pairs, but x0 has {size} entries")
    return lower, upper


def _integer(integrality: ArrayLike | None, size: int) -> Mask:
    kinds = _numbers(0 if integrality is None else integrality, "integrality")
    if kinds.shape not in ((), (1,), (size,)):
        raise InputError(f"integrality has the shape {kinds.shape}, but x0 has {size} entries")
    if not np.isin(kinds, (0, 1)).all():
        raise InputError(
            "integrality must be 0 (continuous) or 1 (integer) for each variable. Write a "
            "semi-continuous variable with a Boolean b and the rows lower·b ≤ x ≤ upper·b."
        )
    return kinds == 1


def _ranges(constraints: Any, size: int) -> list[_Range]:
    if constraints is None:
        return []
    # As in `milp`, a tuple (A, lower, upper) is one linear constraint.
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    listed = list(constraints) if several else [constraints]
    kinds = (Mapping, LinearConstraint, NonlinearConstraint, tuple)
    if len(listed) == 3 and not any(isinstance(item, kinds) for item in listed):
        listed = [tuple(listed)]
    return [_range(item, f"constraint {place}", size) for place, item in enumerate(listed)]


def _range(constraint: Any, name: str, size: int) -> _Range:
    if isinstance(constraint, tuple):
        try:
            constraint = LinearConstraint(*constraint)
        except (TypeError, ValueError) as failure:
            raise InputError(f"{name} is not a tuple (A, lower, upper): {failure}") from failure
    if isinstance(constraint, Mapping):
        constraint = _from_dict(constraint, name)
    if isinstance(constraint, NonlinearConstraint):
        body = constraint.fun
    elif isinstance(constraint, LinearConstraint):
        body = scipy.sparse.csr_array(constraint.A, dtype=np.float64)
        if body.shape[1] != size:
            raise InputError(f"{name} has {body.shape[1]} columns, but x0 has {size} entries")
        if not np.isfinite(body.data).all():
            raise InputError(f"the matrix of {name} must be finite")
    else:
        raise InputError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, "
            f"not a {type(constraint).__name__}"
        )
    sides = [
        _numbers(side, f"the bounds of {name}").ravel() for side in (constraint.lb, constraint.ub)
    ]
    if 1 not in map(len, sides) and len(sides[0]) != len(sides[1]):
        raise InputError(f"{name} has {len(sides[0])} lower bounds and {len(sides[1])} upper ones")
    lower, upper = np.broadcast_arrays(*sides)
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(f"the bounds of {name} are crossed. Give the lower bound first.")
    return _Range(name, body, lower, upper)


def _from_dict(constraint: Mapping[str, Any], name: str) -> NonlinearConstraint:
    kind, function = str(constraint.get("type")).lower(), constraint.get("fun")
    if kind not in ("eq", "ineq") or not callable(function):
        raise InputError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'")
    if unknown := constraint.keys() - {"type", "fun", "jac", "args"}:
        raise InputError(f"{name} has the key {unknown.pop()!r}. Known: type, fun, jac, args")
    extra = constraint.get("args", ())
    extra = extra if isinstance(extra, tuple | list) else (extra,)
    return NonlinearConstraint(lambda x: function(x, *extra), 0.0, 0.0 if kind == "eq" else np.inf)


def _sides(lower: Floats, upper: Floats, equal: bool) -> list[tuple[float, Any, Floats]]:
    """(sign, entries, bounds) such that `sign·(body[entries] − bounds)` is = 0, or else ≤ 0."""
    same = lower == upper
    sides = [(1.0, upper)] if equal else [(1.0, upper), (-1.0, lower)]
    wanted = [(sign, np.flatnonzero((same == equal) & np.isfinite(b)), b) for sign, b in sides]
    return [(sign, entries, bound[entries]) for sign, entries, bound in wanted if len(entries)]


def _rows(ranges: Sequence[_Range], equal: bool) -> Callable[..., Any] | None:
    """The equalities or the inequalities. The matrices stay sparse, and are never traced."""
    needed = [item for item in ranges if _sides(item.lower, item.upper, equal)]
    functions = [item for item in needed if callable(item.body)]

    def nonlinear(x: Any) -> Any:
        return jnp.concatenate([part for item in functions for part in _values(item, x, equal)])

    blocks = [
        (sign * item.body[entries], -sign * bound)
        for item in needed
        if not callable(item.body)
        for sign, entries, bound in _sides(item.lower, item.upper, equal)
    ]
    if not blocks:
        return nonlinear if functions else None
    matrices, offsets = zip(*blocks, strict=True)
    matrix = scipy.sparse.vstack(matrices, format="coo")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pattern = Pattern(matrix.row.astype(np.int64), matrix.col.astype(np.int64))
    return ReadyRows(
        nonlinear if functions else None, pattern, matrix.data, np.concatenate(offsets)
    )


def _values(item: _Range, x: Any, equal: bool) -> list[Any]:
    values = jnp.ravel(jnp.asarray(item.body(x)))
    if values.dtype == bool:
        raise InputError(f"{item.name} returns booleans. Return 3 - x in place of x <= 3.")
    if len(item.lower) not in (1, len(values)):
        raise InputError(f"{item.name} has {len(values)} values, but {len(item.lower)} bounds")
    lower, upper = (np.broadcast_to(side, values.shape) for side in (item.lower, item.upper))
    return [sign * (values[rows] - bound) for sign, rows, bound in _sides(lower, upper, equal)]


def _optimize_result(result: Result) -> OptimizeResult:
    if result.success:
        status = 0
    elif result.stopped_by is not StoppedBy.FINISHED:
        status = 1
    else:
        status = {Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}.get(result.status, 4)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=status,
        message=result.message,
        nit=result.stats.nodes,
        mip_node_count=result.stats.nodes,
        mip_dual_bound=result.bound,
        mip_gap=result.gap,
        bbbx_result=result,
    )
