"""Problems with infinite or undefined values at some points, and problems with no least value."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from bbbx.problem._problem import Problem
from bbbx.problem._variables import Integer, Variable
from bbbx.testing._case import Case
from bbbx.testing._draws import Draws
from bbbx.testing._pointwise import feasible_values, least_finite

INF, NAN = math.inf, math.nan
_TABLE = np.array([INF, 4, 1, INF, 2, -INF, 3])

#: Functions of a whole number from −2 to 6, most of which are special at 0.
_TERMS: dict[str, Callable[[Any], Any]] = {
    "where(# > 0, #, inf)": lambda k: jnp.where(k > 0, k, INF),
    "where(# > 0, #, -inf)": lambda k: jnp.where(k > 0, k, -INF),
    "where(# > 2, inf, #²)": lambda k: jnp.where(k > 2, INF, k**2),
    "# + where(# == 1, inf, 0)": lambda k: k + jnp.where(k == 1, INF, 0.0),
    "#·where(# > 1, 1, inf)": lambda k: k * jnp.where(k > 1, 1.0, INF),
    "where(# > 0, #, nan)": lambda k: jnp.where(k > 0, k, NAN),
    "where(# < 9, #, nan)": lambda k: jnp.where(k < 9, k, NAN),
    "where(# > 0, sqrt(# - 1), 2)": lambda k: jnp.where(k > 0, jnp.sqrt(k - 1), 2.0),
    "where(# > 0, #·log(#), 0)": lambda k: jnp.where(k > 0, k * jnp.log(k), 0.0),
    "where(# == 0, 0, 4/#)": lambda k: jnp.where(k == 0, 0.0, 4 / k),
    "4/#": lambda k: 4 / k,
    "min(4/#, 3)": lambda k: jnp.minimum(4 / k, 3.0),
    "max(4/#, #)": lambda k: jnp.maximum(4 / k, k),
    "1/(1 + 1/#²)": lambda k: 1 / (1 + 1 / k**2),
    "exp(-1/#²)": lambda k: jnp.exp(-1 / k**2),
    "log(#)": jnp.log,
    "max(log(#), -2)": lambda k: jnp.maximum(jnp.log(k), -2.0),
    "exp(log(#))": lambda k: jnp.exp(jnp.log(k)),
    "clip(#, -inf, inf)": lambda k: jnp.clip(k, -INF, INF),
    "max(# - inf, -#)": lambda k: jnp.maximum(k - INF, -k),
    "[inf, 4, 1, inf, 2, -inf, 3][|#|]": lambda k: jnp.asarray(_TABLE)[jnp.abs(k).astype(int)],
}

#: Concave functions that rise without end on x ≥ 2, however slowly.
_RISES: dict[str, Callable[[Any], Any]] = {
    "x": lambda x: x,
    "log(x)": jnp.log,
    "sqrt(x)": jnp.sqrt,
    "x^0.1": lambda x: x**0.1,
    "log(log(x))": lambda x: jnp.log(jnp.log(x)),
    "1e-9·x - 1/x": lambda x: 1e-9 * x - 1 / x,
}


def _term(draw: Draws) -> tuple[str, Callable[[Any], Any]]:
    """A multiple of one of the terms, in k or in j."""
    text, function = list(_TERMS.items())[draw.number(0, len(_TERMS) - 1)]
    weight, index = draw.number(-2, 2) or 1, draw.number(0, 2) // 2
    return f"{weight}·({text.replace('#', 'kj'[index])})", lambda x: weight * function(x[index])


def infinite(draw: Draws) -> Case:
    """A row holds where it is −inf, and not where it is NaN. The optimum is finite."""
    lower = [draw.number(-2, 0), 0]
    upper = [draw.number(1, 6), draw.number(0, 2)]
    a, b, slope = draw.number(-2, 2) or 1, draw.number(-2, 2), draw.number(-1, 1)
    # No value of a term comes within the tolerance of an odd multiple of 1/128.
    level = draw.number(-4, 4) - 1 / 128
    (row_text, in_row), (cost_text, in_cost) = _term(draw), _term(draw)

    def row(x: Any) -> Any:
        return in_row(x) + slope * x[1] + level

    def linear(x: Any) -> Any:
        return a * x[0] + b * x[1]

    def special(x: Any) -> Any:
        return linear(x) + in_cost(x)

    objective, goal = special, f"min {a}·k + {b}·j + {cost_text}"
    values = feasible_values(special, row, lower, upper) if draw.number(0, 1) else {}
    if -INF in values.values() or least_finite(values)[0] is None:
        objective, goal = linear, f"min {a}·k + {b}·j"
        values = feasible_values(linear, row, lower, upper)
    statement = f"{goal}; {row_text} + {slope}·j + {level} ≤ 0; j ∈ {{0..{upper[1]}}}"
    if draw.number(0, 3) < 3:
        problem = Problem(objective, Integer(lower, upper), inequalities=row)
        statement += f", k ∈ {{{lower[0]}..{upper[0]}}}"
    else:
        limits = np.array([upper[0], INF])
        variables = Integer(lower, [INF, upper[1]])
        problem = Problem(objective, variables, inequalities=lambda x: [row(x), x - limits])
        statement += f", k ∈ {{{lower[0]}..inf}}; (k, j) ≤ ({upper[0]}, inf)"
    optimum, best = least_finite(values)
    return Case(problem, optimum, False, statement, solution=best)


def unbounded(draw: Draws) -> Case:
    """No point is optimal, and no finite bound is true."""
    text, rise = list(_RISES.items())[draw.number(0, len(_RISES) - 1)]
    weight, cost, least = 10.0 ** draw.number(-3, 3), draw.number(-3, 3), draw.number(2, 9)
    is_whole = draw.number(0, 3) == 3
    problem = Problem(
        lambda x: weight * rise(x[0]) - cost * x[1],
        Variable([least, 0], [INF, 1], integer=[is_whole, True]),
        maximize=True,
    )
    goal = f"max {weight:g}·({text}) - {cost}·y"
    return Case(problem, INF, True, f"{goal}; {'whole ' * is_whole}x ≥ {least}, y ∈ {{0..1}}")
