"""Whether a traced function has a jump, such as a floor, whose operand has been rounded."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from bbbx.tracing.lowering import _calls, _moves
from bbbx.tracing.lowering._calls import is_float
from bbbx.tracing.lowering._jaxpr import TracedFunction

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"}
_JUMPS = _COMPARISONS | {"floor", "ceil", "round", "sign", "rem", "argmax", "argmin", "top_k"}
#: These hand on numbers as they are.
_COPIES = _moves.RULES.keys() | {
    *("neg", "abs", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "sort"),
    *("gather", "scatter", "dynamic_slice", "dynamic_update_slice", "convert_element_type"),
}

# What lies beneath a value: x, a rounding that depends on x, a rounding that does not, and one
# that depends on x and is to fewer bits than float64 has.
_VARIES, _ROUNDED, _ROUNDED_CONSTANT, _NARROW = 1, 2, 4, 8


@dataclass
class Rounding:
    """Where a last digit may decide a jump."""

    #: Before any jump at all.
    before_jump: bool = False
    #: In arithmetic on data or args, whose result a jump in x uses.
    in_constant: bool = False
    #: Before a jump that does not depend on x, so that the tape holds only its result.
    before_constant_jump: bool = False
    #: In float32 or less, before a jump in x. The tape computes that in float64.
    in_low_precision: bool = False
    #: In float32, anywhere beneath a result and depending on x.
    in_float32: bool = False


_known: WeakKeyDictionary[TracedFunction, Rounding] = WeakKeyDictionary()


def rounding_of(trace: TracedFunction) -> Rounding:
    if trace not in _known:
        found = _search(trace.jaxpr, len(trace.input_shapes))
        if found.before_jump:  # perhaps only in a result that is not used
            found = _search(trace.used, len(trace.input_shapes))
        _known[trace] = found
    return _known[trace]


def _search(closed: ClosedJaxpr, variables: int) -> Rounding:
    found = Rounding()
    outputs = _follow(closed.jaxpr, [_VARIES] * variables, found)
    found.in_float32 = any(beneath & _NARROW for beneath in outputs)
    return found


def _follow(jaxpr: Jaxpr, inputs: list[int], found: Rounding) -> list[int]:
    """What lies beneath each output, given what lies beneath the first inputs."""
    beneath = dict(zip(jaxpr.invars, inputs, strict=False))

    def read(atoms: Any) -> list[int]:
        return [0 if isinstance(atom, Literal) else beneath.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, read(eqn.invars)
        # The comparisons inside JAX's own special functions only choose among equal formulas,
        # and those inside a solver among pivots or steps.
        if _calls.is_solver(eqn):
            results = [_rounded(eqn, reduce(or_, operands, 0))] * len(eqn.outvars)
            if _calls.linalg_name(eqn) == "slogdet" and len(results) == 2:
                results[0] &= _VARIES  # the sign
        elif name in _calls.CALLS or (name in _calls.CUSTOM and not _calls.library_name(eqn)):
            results = _follow(_calls.body(eqn).jaxpr, operands, found)
        else:
            results = [_result(eqn, operands, found)] * len(eqn.outvars)
        for variable, result in zip(eqn.outvars, results, strict=True):
            beneath[variable] = result if is_float(variable) else result & _VARIES
    return read(jaxpr.outvars)


def _result(eqn: JaxprEqn, operands: list[int], found: Rounding) -> int:
    name, beneath = eqn.primitive.name, reduce(or_, operands, 0)
    if beneath & ~_VARIES and _is_jump(eqn) and not _calls.is_in_solver(eqn):
        found.before_jump = True
        found.before_constant_jump |= not beneath & _VARIES
        found.in_constant |= bool(beneath & _VARIES and beneath & _ROUNDED_CONSTANT)
        found.in_low_precision |= bool(beneath & _NARROW)
        return beneath if name in ("rem", "sort", "top_k") else beneath & _VARIES
    if name in _COPIES or name in _JUMPS:
        return _narrowed(eqn, beneath)
    beneath = _rounded(eqn, beneath)
    if name not in _calls.CUSTOM:
        # Each input of a loop or branch may be any of its operands, or of its own results.
        for inner in jaxprs_in_params(eqn.params):
            _follow(
                inner, [beneath if is_float(v) else beneath & _VARIES for v in inner.invars], found
            )
    return beneath


def _rounded(eqn: JaxprEqn, beneath: int) -> int:
    return _narrowed(eqn, beneath | (_ROUNDED if beneath & _VARIES else _ROUNDED_CONSTANT))


def _narrowed(eqn: JaxprEqn, beneath: int) -> int:
    is_narrow = any(is_float(v) and v.aval.dtype.itemsize < 8 for v in eqn.outvars)  # type: ignore[attr-defined]
    return beneath | _NARROW if beneath & _ROUNDED and is_narrow else beneath


def _is_jump(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        return not is_float(eqn.outvars[0])
    if name == "sort":
        return len(eqn.invars) > 1  # one array is put in the order of another
    is_test_for_nan = name in _COMPARISONS and eqn.invars[0] is eqn.invars[1]
    return name in _JUMPS and not is_test_for_nan
