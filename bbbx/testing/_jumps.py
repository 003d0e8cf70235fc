"""Problems whose optimum sits on a jump, where one rounding decides whether a point is feasible.

A quantity t(k, j) is a whole number at a planted point, in exact arithmetic. A step function of t
jumps there, and the objective pushes towards the jump. What is right is whatever the plain call
computes. The functions use only scalars, on which NumPy's and JAX's arithmetic agree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bbbx.problem._problem import Problem
from bbbx.problem._variables import Integer, Variable
from bbbx.testing._case import Case
from bbbx.testing._draws import Draws
from bbbx.testing._pointwise import feasible_values, least_finite

#: The cost of one step. It is more than the objective can gain across the whole box.
_PRICE = 50


class _Quantity(NamedTuple):
    """`function(k, j)` rises with k, and is exactly `whole` at (`at`, 1)."""

    text: str
    function: Callable[[Any, Any], Any]
    at: int
    whole: int


class _Step(NamedTuple):
    """`function(t, n)` is 0 at t = n, and positive just above n if `side` is 1, or else below."""

    text: str
    function: Callable[[Any, int], Any]
    side: int


_STEPS = (
    _Step("ceil(t) - n", lambda t, n: jnp.ceil(t) - n, 1),
    _Step("n - floor(t)", lambda t, n: n - jnp.floor(t), -1),
    _Step("n - trunc(t)", lambda t, n: n - jnp.trunc(t), -1),
    _Step("n - int(t)", lambda t, n: n - jnp.asarray(t).astype(int), -1),
    _Step("n - t // 1", lambda t, n: n - t // 1, -1),
    _Step("round(t - n + 0.5)", lambda t, n: jnp.round(t - n + 0.5), 1),
    _Step("t % 1 > 0.5", lambda t, n: jnp.where(t % 1 > 0.5, 1.0, 0.0), -1),
    _Step("t > n", lambda t, n: jnp.where(t > n, 1.0, 0.0), 1),
    _Step("1 - (t >= n)", lambda t, n: 1.0 - (t >= n), -1),
    _Step("t != n", lambda t, n: jnp.where(t == n, 0.0, 1.0), 1),
    _Step("sign(t - n)", lambda t, n: jnp.sign(t - n), 1),
)


def _quantity(draw: Draws) -> _Quantity:
    n, d, base = draw.number(2, 15), draw.number(3, 120), draw.number(2, 10)
    a, b, power = d / 100, draw.number(1, 9) / 10, n % 5 + 2
    rest = -(d * n + round(100 * b)) % 100
    total, c = (d * n + round(100 * b) + rest) // 100, rest / 100
    quantities = [
        (f"k/{d}", lambda k, j: k / d, d * n, n),
        (f"(k + j)/{d}", lambda k, j: (k + j) / d, d * n - 1, n),
        (f"k/{d}·{base}", lambda k, j: k / d * base, d * n, n * base),
        (f"k/{d}/{base}", lambda k, j: k / d / base, d * n * base, n),
        (f"{a}·k", lambda k, j: a * k, 100 * n, d * n),
        (f"k/{a}", lambda k, j: k / a, d * n, 100 * n),
        (f"{a}·k + {b}·j + {c}", lambda k, j: a * k + b * j + c, n, total),
        (f"{b}·k + {b}·k + {b}·k", lambda k, j: b * k + b * k + b * k, 10 * n, round(30 * b) * n),
        ("sqrt(k)", lambda k, j: jnp.sqrt(k), d**2, d),
        (f"sqrt(k/{base})²", lambda k, j: jnp.square(jnp.sqrt(k / base)), n * base, n),
        ("cbrt(k)", lambda k, j: jnp.cbrt(k), n**3, n),
        ("k^(1/3)", lambda k, j: jnp.power(k, 1 / 3), n**3, n),
        ("log2(k)", lambda k, j: jnp.log2(k), 2 ** (d % 30 + 2), d % 30 + 2),
        ("log10(k)", lambda k, j: jnp.log10(k), 10**power, power),
        (f"log(k)/log({base})", lambda k, j: jnp.log(k) / jnp.log(1.0 * base), base**power, power),
        ("exp(log(k))", lambda k, j: jnp.exp(jnp.log(k)), d, d),
    ]
    return _Quantity(*quantities[draw.number(0, len(quantities) - 1)])


def jumps(draw: Draws) -> Case:
    """The step is a constraint, or has a price, or is paid for through a continuous variable y."""
    quantity, step = _quantity(draw), _STEPS[draw.number(0, len(_STEPS) - 1)]
    at, side, spread = quantity.at, step.side, draw.number(0, 1)
    lower = [max(1, at - draw.number(0, 8)), 1 - spread]
    upper = [at + draw.number(0, 8), 1 + spread]

    def height(x: Any) -> Any:
        return step.function(quantity.function(x[0], x[1]), quantity.whole)

    def push(x: Any) -> Any:
        return side * (at - x[0]) + 10 * (x[1] - 1) ** 2

    def priced(x: Any) -> Any:
        return push(x) + _PRICE * height(x)

    goal = f"min {side}·({at} - k) + 10·(j - 1)²"
    names = (
        f"t = {quantity.text}, n = {quantity.whole}; "
        f"k ∈ {{{lower[0]}..{upper[0]}}}, j ∈ {{{lower[1]}..{upper[1]}}}"
    )
    form = draw.number(0, 3)
    if form < 2:
        problem = Problem(push, Integer(lower, upper), inequalities=height)
        optimum, best = least_finite(feasible_values(push, height, lower, upper))
        return Case(problem, optimum, False, f"{goal}; ({step.text}) ≤ 0; {names}", solution=best)
    optimum, best = least_finite(feasible_values(priced, None, lower, upper))
    if form == 2:
        problem = Problem(priced, Integer(lower, upper))
        return Case(
            problem, optimum, False, f"{goal} + {_PRICE}·({step.text}); {names}", solution=best
        )
    problem = Problem(
        lambda x: push(x) + x[2],
        Variable([*lower, -1e5], [*upper, 1e5], integer=[True, True, False]),
        inequalities=lambda x: _PRICE * height(x) - x[2],
    )
    statement = f"{goal} + y; {_PRICE}·({step.text}) ≤ y; {names}"
    paid = optimum - push(best)
    return Case(problem, optimum, False, statement, solution=np.append(best, paid))
