"""`minimize`: a problem stated as for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from bbbx.api._solve import solve
from bbbx.api.scipy._answer import derivative_fields, optimize_result
from bbbx.api.scipy._constraints import Constraints, ranges_of
from bbbx.api.scipy._options import as_options, method_name, minimize_settings
from bbbx.api.scipy._vector import VariableVector, bounds_of_minimize, kinds_of, numbers
from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.problem._problem import as_arguments
from bbbx.result._result import Result

_STOPPED = 99  # SciPy's status


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    integrality: ArrayLike | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, with the arguments of `scipy.optimize.minimize` and `integrality`.

    This function also works as SciPy's `method`. There, `integrality` goes among the `options`.

    Args:
        fun: The objective, written with `jax.numpy`. It gets a vector and returns one number.
        x0: The start, a vector. It need not be feasible or whole.
        args: More arguments for `fun`.
        method: Any that SciPy takes. The search is bbbx's own, whichever is named.
        jac: True says that `fun` returns its value and its gradient. JAX supplies every
            derivative, so neither that gradient nor any other `jac` is used.
        hess: Accepted, and not used.
        hessp: Accepted, and not used.
        bounds: A `Bounds`, a (lower, upper) pair for each variable, or one pair for all. None is
            no bound, and variables are free by default.
        constraints: One or several of `LinearConstraint`, `NonlinearConstraint`, a tuple
            (A, lower, upper), and SciPy's dict, in which "ineq" means ≥ 0.
        tol: The relative gap within which a point counts as optimal: `rel_gap` of `solve`.
        callback: Called at each better feasible point, as `callback(xk)`,
            `callback(intermediate_result)` or `callback(xk, state)`. It stops the search by raising
            `StopIteration`.
        options: Those of `solve`, `convex`, and those of SciPy's methods. Of the last, the ones
            that only tune a method's steps have no effect.
        integrality: For each variable or for all: 0 is continuous, 1 is integer, 2 is
            semi-continuous (0, or within the bounds) and 3 is semi-integer.
        **more_options: Options as keywords, which is how SciPy passes them to a `method`.

    Returns:
        A `scipy.optimize.OptimizeResult`, with the whole `Result` as `bbbx_result`. `success` means
        that the point is at least a local optimum, and `bbbx_result.status` says whether it is
        proved to be the global one. `x` and `fun` are None if no point was found.

    Raises:
        InputError: An argument is wrong, or JAX cannot trace a function. It is a `ValueError`.
    """
    start = np.atleast_1d(numbers(x0, "x0"))
    if start.ndim != 1 or not start.size:
        raise InputError(f"x0 must be a vector with an entry for each variable, not {start.shape}")
    if not callable(fun):
        raise InputError(f"fun must be a function of x, not a {type(fun).__name__}")
    size, name = len(start), method_name(None if method is minimize else method)
    given = as_options(options) | more_options
    kinds = kinds_of(given.pop("integrality", integrality), size)
    iterates = _Iterates(callback, name, start, keeps_all=bool(given.pop("return_all", False)))
    settings = minimize_settings(given, name, tol, is_continuous=not kinds.any())

    vector = VariableVector(*bounds_of_minimize(bounds, size), kinds)
    rows = Constraints(ranges_of(constraints, size), vector)
    objective, extra = _objective(fun, jac), as_arguments(args)
    problem = rows.problem(lambda x: _number(objective(x, *extra)), settings.pop("convex", None))
    settings["callback"] = iterates.watcher(vector, settings.get("callback"))
    result = vector.flattened(solve(problem, x0=vector.start(start), **settings))
    answer = optimize_result(result, result.success)
    answer.update(derivative_fields(problem, vector, result, name))
    answer.update(multipliers=rows.as_in_slsqp(result.multipliers), **iterates.fields())
    return answer


def _number(value: Any) -> Any:
    """SciPy takes a list of one entry for a number."""
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _objective(fun: Callable[..., Any], jac: Any) -> Callable[..., Any]:
    """The function of the value alone."""
    # Under jac=True, SciPy hands a `method` a cache around the user's function, which JAX cannot
    # trace. `jac` is then a method of that cache.
    is_cache = getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy.")
    if not (is_cache or jac is True or jac is np.True_):
        return fun
    both = getattr(fun, "fun", fun) if is_cache else fun

    def value(x: Any, *args: Any) -> Any:
        pair = both(x, *args)
        if not isinstance(pair, tuple | list) or not pair:
            raise InputError("with jac=True, fun must return a pair: the value and the gradient.")
        return pair[0]

    return value


class _Iterates:
    """Tells the callback of each better feasible point, and keeps the points for `return_all`."""

    def __init__(self, callback: Any, method: str | None, start: Floats, keeps_all: bool) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        self._callback = None if callback is None else _of_result(callback, method)
        self._points = [start] if keeps_all else None
        self._has_stopped = False

    def watcher(self, vector: VariableVector, own: Any) -> Callable[[Result], Any] | None:
        """The callback for `solve`. `own` is one among the options, which takes a `Result`."""
        if (self._callback is None and self._points is None) or not (own is None or callable(own)):
            return vector.flattening(own)
        return vector.flattening(lambda result: self._see(result) or (own and own(result)))

    def fields(self) -> dict[str, Any]:
        """What they add to the `OptimizeResult`."""
        stopped = {"success": False, "status": _STOPPED} if self._has_stopped else {}
        return stopped if self._points is None else {**stopped, "allvecs": self._points}

    def _see(self, result: Result) -> bool:
        if self._points is not None:
            self._points.append(result.x.copy())
        try:
            self._has_stopped = self._callback is not None and self._callback(result)
        except StopIteration:
            self._has_stopped = True
        return self._has_stopped


def _of_result(callback: Callable[..., Any], method: str | None) -> Callable[[Result], bool]:
    """Call it in the form that SciPy would. Only those of trust-constr stop by returning True."""
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda *args: None)
    wants_result = set(signature.parameters) == {"intermediate_result"}
    wants_state = _takes(signature, 2) and (method == "trust-constr" or not _takes(signature, 1))

    def call(result: Result) -> bool:
        state = optimize_result(result, success=False)
        if wants_result:
            reply = callback(intermediate_result=state)
        else:
            reply = callback(result.x.copy(), *([state] if wants_state else []))
        return (wants_state or method == "trust-constr") and bool(reply)

    return call


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
