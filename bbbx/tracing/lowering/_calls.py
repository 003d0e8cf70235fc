"""Equations that call another jaxpr, and which custom derivative rules are believed.

A proof of convexity is about a function's values, and a bound is computed from its derivatives. The
two must agree, but a custom rule may say anything. So a user's rule gives way to JAX's derivative
of the function's body. Where the body is no guide (a loop, a callback), the rule stands and the
function counts as opaque: nothing is proved about it.

JAX does not promise to say where a function was defined or who wrote an equation. Where it does
not, the function is treated as the user's own.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from bbbx.tracing.lowering import _elementwise, _indexing, _moves, _reductions
from bbbx.tracing.lowering._float64 import float64

RULES = _elementwise.RULES | _reductions.RULES | _moves.RULES | _indexing.RULES
_MAY_OVERFLOW = (
    *("add", "sub", "mul", "div", "neg"),
    *("convert_element_type", "abs", "square", "integer_pow", "dot_general", "reduce_sum"),
    *("reduce_prod", "cumsum", "cumprod", "scatter-add", "scatter-sub", "scatter-mul"),
)
RULES |= {name: _elementwise.wrapping(RULES[name]) for name in _MAY_OVERFLOW}
CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})
CALLS = frozenset({"jit", "closed_call", "core_call", "eval_jaxpr", "remat2"})
CONTROL = frozenset({"scan", "while", "cond"})

_PLAIN = RULES.keys() | CUSTOM | CALLS | {"cond"}
_WRITES = {"swap", "addupdate"}
_JAX_FOLDER = str(Path(jax.__file__).parent / "_src")
_GUARDS_FOLDER = Path(__file__).parents[1] / "to_jax"
_SHIFTING = {str(Path(_JAX_FOLDER, file)) for file in ("ops/special.py", "nn/functions.py")}
_LINALG = [str(Path(_JAX_FOLDER, folder, "linalg.py")) for folder in ("numpy", "scipy")]
_FACTORISING = {"slogdet", "det", "inv", "solve", "cholesky", "cho_solve", "eigh", "eigvalsh"}
_ODEINT = str(Path(jax.__file__).parent / "experimental" / "ode.py")


def closed(jaxpr: Any) -> ClosedJaxpr:
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, ())


def body(eqn: JaxprEqn) -> ClosedJaxpr:
    return closed(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"])


def bind(eqn: JaxprEqn, params: dict[str, Any], *operands: Any) -> list[Any]:
    """The results of an equation's primitive, with these parameters."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return results if eqn.primitive.multiple_results else [results]


def is_call(eqn: JaxprEqn) -> bool:
    """Whether an equation only runs its `body`, with or without a custom rule."""
    return eqn.primitive.name in CALLS or eqn.primitive.name in CUSTOM


def is_reference(atom: Any) -> bool:
    return isinstance(atom.aval, jax.ref.AbstractRef)


def is_float(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") == "f"


def scan_inputs(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are the same at each step, and how many are carried."""
    if "ft_in" in eqn.params:  # newer JAX
        fixed, carried, _ = eqn.params["ft_in"].unpack()
        return len(fixed), len(carried)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def is_shorthand(eqn: JaxprEqn) -> bool:
    """Whether an equation is a `jax.numpy` function that JAX writes out only when it compiles."""
    is_numpy = type(eqn.params.get("_prim")).__module__.startswith("jax._src.numpy")
    return is_numpy and hasattr(eqn.primitive, "to_lojax")


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """A jaxpr's equations, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def origin(function: Any) -> str:
    """Of a jaxpr or a rule: "name at file:line", or "" if JAX does not tell."""
    return str(getattr(getattr(function, "debug_info", None), "func_src_info", None) or "")


def _callers(eqn: JaxprEqn) -> Iterator[tuple[str, str]]:
    """The file and the function of each frame that led to an equation, the innermost first."""
    with suppress(AttributeError, TypeError):
        traceback: Any = eqn.source_info.traceback
        yield from ((frame.file_name, frame.function_name) for frame in traceback.frames)


def written_at(eqn: JaxprEqn) -> AbstractContextManager[Any]:
    """A context in which new equations have the callers of this one."""
    try:
        return source_info_util.user_context(eqn.source_info.traceback)
    except AttributeError:
        return nullcontext()


def is_in_jax(function: Any) -> bool:
    """Whether a jaxpr or a rule is JAX's own."""
    return _JAX_FOLDER in origin(function)


def is_jit_of(eqn: JaxprEqn, name: str, place: str = _JAX_FOLDER) -> bool:
    """Whether an equation calls the jitted function of this name in this file or folder."""
    is_named = eqn.primitive.name == "jit" and eqn.params["name"] == name
    return is_named and place in origin(body(eqn).jaxpr)


def library_name(eqn: JaxprEqn) -> str | None:
    """The name of the function, if it and its custom rule are JAX's own."""
    if eqn.primitive.name != "custom_jvp_call":
        return None
    function, rule = body(eqn).jaxpr, eqn.params.get("jvp_jaxpr_fun")
    name = origin(function).partition(" ")[0]
    if name == "_rel_entr":  # one body serves two functions, which only the caller tells apart
        callers = (caller for file, caller in _callers(eqn) if _JAX_FOLDER in file)
        name = next((caller for caller in callers if caller in ("rel_entr", "kl_div")), name)
    # `defjvps` wraps a rule in JAX's code, whoever wrote it.
    wrapped = "custom_derivatives" in origin(rule) and name not in ("relu", "relu6")
    return name if is_in_jax(function) and is_in_jax(rule) and not wrapped else None


def linalg_name(eqn: JaxprEqn) -> str | None:
    """The name of the function, if it is one of JAX's that factorise a matrix or solve with it."""
    if eqn.primitive.name != "jit" or (name := eqn.params["name"].strip("_")) not in _FACTORISING:
        return None
    return name if any(file in origin(body(eqn).jaxpr) for file in _LINALG) else None


def is_call_of(eqn: JaxprEqn, function: Callable[..., Any]) -> bool:
    """A call keeps its name under `vmap` and autodiff, which change what its operands mean."""
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    with suppress(TypeError, ValueError), float64():
        plain = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
        if [inner.primitive.name for inner in plain.eqns] == ["jit"]:
            ours, theirs = body(plain.eqns[0]), body(eqn)
            return ours is theirs or str(ours) == str(theirs)
    return False


def is_in_solver(eqn: JaxprEqn) -> bool:
    """Whether `odeint` or diffrax wrote an equation, and not a function that they were given."""
    for file, _ in _callers(eqn):
        if not file.startswith(_JAX_FOLDER) and not _is_in_package(file, "equinox"):
            return file == _ODEINT or _is_in_package(file, "diffrax")
    return False


def _is_in_package(file: str, package: str) -> bool:
    place = getattr(sys.modules.get(package), "__file__", None)
    return place is not None and file.startswith(place.removesuffix("__init__.py"))


def is_checkpointed_loop(eqn: JaxprEqn) -> bool:
    """Whether an equation is a `while_loop` to which equinox has given a reverse rule."""
    if eqn.primitive.name != "custom_vjp_call":
        return False
    files = (file for file, _ in _callers(eqn))
    inner = takewhile(lambda f: f.startswith(_JAX_FOLDER) or _is_in_package(f, "equinox"), files)
    return any(Path(file).name == "checkpointed.py" for file in inner)


def is_solver(eqn: JaxprEqn) -> bool:
    """Whether an equation calls a library's code for a linear system or a differential equation."""
    has_body = next(iter(jaxprs_in_params(eqn.params)), None) is not None
    return has_body and (linalg_name(eqn) is not None or is_in_solver(eqn))


def is_harmless(eqn: JaxprEqn) -> bool:
    """Whether a `stop_gradient` is known to leave the derivative right.

    Those are the shift in JAX's logsumexp and softmax, bbbx's guard on an untaken branch, and an
    ODE solver's on the size of its steps.
    """
    for file, _ in _callers(eqn):
        if file in _SHIFTING:
            return True
        if not file.startswith(_JAX_FOLDER):
            return Path(file).parent == _GUARDS_FOLDER or is_in_solver(eqn)
    return False


def rule_gives_way(eqn: JaxprEqn) -> bool:
    """Whether a function with a custom rule is differentiated through its body."""
    return library_name(eqn) is None and primitives(body(eqn).jaxpr) <= _PLAIN


def has_own_rule(jaxpr: Jaxpr) -> bool:
    """Whether a derivative rule of the user's stands. It runs only when JAX differentiates."""
    custom = (eqn for eqn in equations(jaxpr) if eqn.primitive.name in CUSTOM)
    return not all(library_name(eqn) or rule_gives_way(eqn) or is_in_solver(eqn) for eqn in custom)


def writes_to_constant(closed: ClosedJaxpr) -> bool:
    """Whether a jaxpr may change a mutable array that it closes over."""
    if not closed.effects:
        return False
    outer = set(filter(is_reference, closed.jaxpr.constvars))
    return any(
        not _WRITES.isdisjoint(primitives(closed.jaxpr.replace(eqns=[eqn])))
        for eqn in closed.jaxpr.eqns
        if any(is_reference(atom) and atom in outer for atom in eqn.invars)
    )
