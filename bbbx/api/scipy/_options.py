"""SciPy's methods and their options, as the options of `solve`."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeWarning

from bbbx.api._solve import check_forwarded, options_of_solve
from bbbx.base._errors import InputError
from bbbx.search.state._options import Options, check_amount

_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)

#: SciPy's names for options of `solve`.
_SYNONYMS = {
    "disp": "progress",
    "verbose": "progress",
    "maxiter": "node_limit",
    "mip_rel_gap": "rel_gap",
    "mip_abs_gap": "abs_gap",
}
#: The options that tune the steps of SciPy's own methods.
_OF_METHODS = frozenset(
    """
    accuracy adaptive barrier_tol c1 c2 catol direc eps eta f_target factorization_method fatol
    feasibility_tol final_tr_radius finite_diff_rel_step ftol gtol hess_inv0 inexact
    initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty initial_simplex
    initial_tr_radius initial_trust_radius iprint max_trust_radius maxCGit maxcor maxfev maxfun
    maxls mesg_num minfev norm offset presolve rescale rhobeg scale sparse_jacobian stepmx
    subproblem_maxiter tol xatol xrtol xtol
    """.split()  # noqa: SIM905
)


def method_name(method: Any) -> str | None:
    if method is None or callable(method):
        return None if method is None else "custom"
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise InputError(
            f"method must be one of SciPy's, not {method!r}. "
            "To choose bbbx's own local solver, give options={'backend': name}."
        )
    return method.lower()


def as_options(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {options!r}")
    return dict(options or {})


def minimize_settings(
    given: Mapping[str, Any], method: str | None, tol: float | None, is_continuous: bool
) -> dict[str, Any]:
    options = dict(given)
    # In a call that was written for a local method, `maxiter` counts that method's steps. As a
    # limit on nodes, its usual 100 would cut the search short.
    if method is not None or is_continuous or options.get("maxiter") == math.inf:
        options.pop("maxiter", None)
    # SciPy's own `workers`, for finite differences, may also be -1 or a function like `map`.
    workers = options.get("workers")
    if callable(workers) or (isinstance(workers, numbers.Integral) and workers == -1):
        del options["workers"]
    known = options_of_solve().union(["convex"], _SYNONYMS, _OF_METHODS)
    if method == "custom" and (foreign := [name for name in options if name not in known]):
        message = f"bbbx does not call the given method, and ignores its options {foreign}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name in known}
    settings = settings_of("minimize", options)
    if tol is not None:
        # Below the default gap, a global search would only trade on the feasibility tolerance, and
        # move away from the exact point that a small `tol` asks for.
        least = Options.rel_gap if is_continuous else 0.0
        settings.setdefault("rel_gap", max(check_amount("tol", tol), least))
    return settings


def settings_of(caller: str, given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if name not in _OF_METHODS}
    check_forwarded(caller, options, also=["convex", *_SYNONYMS], without=["x0", "args"])
    settings = {name: value for name, value in options.items() if name not in _SYNONYMS}
    if options.get("verbose"):
        settings.setdefault("progress", True)
    for theirs, ours in _SYNONYMS.items():
        if options.get(theirs) is not None:
            settings.setdefault(ours, options[theirs])
    return settings
