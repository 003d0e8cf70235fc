"""Find the values in which the sign of a zero can be seen, as it can in a denominator.

Everywhere else x + 0, 0·x and 0 − x are folded, which may turn −0 into +0 or back.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._calls import is_float

#: The operands in which each of these primitives tells −0 from +0.
_SEEING = {
    "div": (1,),
    "atan2": (0, 1),
    **dict.fromkeys(("pow", "integer_pow", "rsqrt", "digamma", "bitcast_convert_type"), (0,)),
}
#: These give the same for both zeros.
_BLIND = {"abs", "square", "exp", "exp2", "log", "cos", "cosh", "acos", "erfc", "logistic"}


def gives_plus_zero(eqn: JaxprEqn) -> bool:
    """Whether a result is never −0: that of an integer, or of a sum, which JAX starts at +0."""
    name, shape = eqn.primitive.name, getattr(eqn.invars[0].aval, "shape", ()) if eqn.invars else ()
    if name == "reduce_sum":
        axes = eqn.params["axes"]
    elif name == "cumsum":
        axes = [eqn.params["axis"]]
    elif name == "dot_general":
        axes = eqn.params["dimension_numbers"][0][0]
    else:
        return name == "convert_element_type" and not is_float(eqn.invars[0])
    return math.prod(shape[axis] for axis in axes) > 1


def adds_zero(eqn: JaxprEqn) -> bool:
    """Whether an equation is x + 0, which XLA folds too if it compiles more than that."""
    literals = (atom.val for atom in eqn.invars if isinstance(atom, Literal))
    return eqn.primitive.name == "add" and any(value == 0 for value in literals)


class Signs:
    """`seen` gathers such values from all jaxprs that are followed, and from those within."""

    def __init__(self) -> None:
        self.seen: set[Var] = set()
        self._followed: dict[tuple[Jaxpr, tuple[bool, ...]], list[bool]] = {}

    def follow(self, jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
        """In which inputs the sign is seen, if it is in these outputs."""
        if (key := (jaxpr, tuple(outputs))) not in self._followed:
            seen = _floats(jaxpr.outvars, outputs)
            for eqn in reversed(jaxpr.eqns):
                if operands := self._operands(eqn, [v in seen for v in eqn.outvars]):
                    seen |= _floats(eqn.invars, operands)
            self.seen |= seen
            self._followed[key] = [v in seen for v in jaxpr.invars]
        return self._followed[key]

    def _operands(self, eqn: JaxprEqn, results: list[bool]) -> list[bool]:
        name = eqn.primitive.name
        if _calls.is_call(eqn):
            return self.follow(_calls.body(eqn).jaxpr, results)
        if name == "cond":
            cases = [self.follow(branch.jaxpr, results) for branch in eqn.params["branches"]]
            return [False, *map(any, zip(*cases, strict=True))]
        if name == "scan":
            return self._scan(eqn, results)
        is_passed = any(results) and not _is_blind(eqn)
        if name in _SEEING and not _is_positive_power(eqn):
            return [is_passed or k in _SEEING[name] for k in range(len(eqn.invars))]
        if name not in _calls.RULES:
            inner = jaxprs_in_params(eqn.params)
            is_passed |= any(any(self.follow(j, [False] * len(j.outvars))) for j in inner)
        return [True] * len(eqn.invars) if is_passed else []

    def _scan(self, eqn: JaxprEqn, results: list[bool]) -> list[bool]:
        fixed, carried = _calls.scan_inputs(eqn)
        while True:
            operands = self.follow(eqn.params["jaxpr"].jaxpr, results)
            carry = [a or b for a, b in zip(results[:carried], operands[fixed:], strict=False)]
            if carry == results[:carried]:
                return operands
            results = carry + results[carried:]


def _floats(atoms: Sequence[Any], chosen: Sequence[bool]) -> set[Var]:
    pairs = zip(atoms, chosen, strict=True)
    return {a for a, is_chosen in pairs if is_chosen and isinstance(a, Var) and is_float(a)}


def _exponent(eqn: JaxprEqn) -> float:
    """NaN if it is not given as a number."""
    return eqn.params["y"] if "y" in eqn.params else getattr(eqn.invars[1], "val", math.nan)


def _is_positive_power(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in ("pow", "integer_pow") and bool(_exponent(eqn) >= 0)


def _is_blind(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in ("add", "sub"):
        return any(isinstance(atom, Literal) and atom.val != 0 for atom in eqn.invars)
    return name in _BLIND or gives_plus_zero(eqn)
