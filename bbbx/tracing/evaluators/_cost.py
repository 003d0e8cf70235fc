"""About how long XLA takes to run a jaxpr, in the units of `Stats.work`, without running it."""

import math
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

#: A call from Python, however little it computes.
CALL = 50_000
#: How often a `while_loop` is taken to repeat, and how often inside a `scan`. One inside another
#: mostly serves to bound it.
_REPEATS, _REPEATS_IN_SCAN = 100, 4
_ENTRY, _PRODUCT, _FACTORISATION = 0.3, 0.1, 800
_FACTORISING = {"lu": 0.3, "cholesky": 0.2, "qr": 1.0, "eigh": 5.0, "svd": 10.0, "eig": 20.0}


class Cost(NamedTuple):
    #: For one point.
    work: float
    #: The most entries in one array.
    largest: int


def cost_of(jaxpr: Jaxpr, repeats: int = _REPEATS) -> Cost:
    work, largest = 0.0, 1
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        size = max((getattr(out.aval, "size", 1) for out in eqn.outvars), default=1)
        within = {"while": 1, "scan": min(repeats, _REPEATS_IN_SCAN)}.get(name, repeats)
        inner = [cost_of(body, within) for body in _bodies(eqn)]
        times = repeats if name == "while" else eqn.params["length"] if name == "scan" else 1
        work += times * sum(cost.work for cost in inner) if inner else _own_work(eqn, size)
        largest = max(largest, size, *(cost.largest for cost in inner))
    return Cost(work, largest)


def _bodies(eqn: JaxprEqn) -> list[Jaxpr]:
    if eqn.primitive.name == "custom_linear_solve":
        return [eqn.params["jaxprs"].solve.jaxpr]
    return list(jaxprs_in_params(eqn.params))


def _own_work(eqn: JaxprEqn, size: int) -> float:
    name = eqn.primitive.name
    shape: Any = getattr(eqn.invars[0].aval, "shape", ()) if eqn.invars else ()
    if name == "dot_general":
        return _PRODUCT * size * math.prod(shape[k] for k in eqn.params["dimension_numbers"][0][0])
    if name in _FACTORISING or name == "triangular_solve":
        return _FACTORISATION + _FACTORISING.get(name, 0.5) * size * shape[-1]
    return _ENTRY * max(size, math.prod(shape))
