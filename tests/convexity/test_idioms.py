"""Functions as people write them: entropies, Huber's loss, squares and mixed derivative rules."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import bbbx
from bbbx.interval._forward import enclose
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate
from bbbx.tracing.evaluators._compiler import evaluator_for

ENTROPIES = {
    "where": lambda x: jnp.where(x > 0, x * jnp.log(x), 0),
    "guarded": lambda x: x * jnp.log(jnp.where(x == 0, 1, x)),
    "xlogy": lambda x: special.xlogy(x, x),
    "entr": lambda x: -special.entr(x),
    "rel_entr": lambda x: special.rel_entr(x, 1.0),
    "kl_div": lambda x: special.kl_div(x, 1.0) + x - 1,
}


def with_a_count(function, **options):
    """function(x) on [0, 3]², plus a term of an integer whose least value is 0.04."""
    variables = {"x": bbbx.Real(0, 3, shape=2), "k": bbbx.Integer(0, 3)}
    return bbbx.Problem(lambda v: function(v["x"]) + (v["k"] - 1.2) ** 2, variables, **options)


def is_proved_convex(function, variables):
    instance = instantiate(bbbx.Problem(function, variables))
    return prepare(instance, declared=None, implied_bounds=True, qcr=True).convex


@pytest.mark.parametrize("convex", [None, True])
@pytest.mark.parametrize("form", ENTROPIES)
def test_entropy_is_solved_from_a_start_at_zero(form, convex):
    result = bbbx.solve(with_a_count(lambda x: ENTROPIES[form](x).sum(), convex=convex))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.04 - 2 / math.e))


@pytest.mark.parametrize("form", ENTROPIES)
def test_entropy_is_proved_convex_up_to_zero(form):
    assert is_proved_convex(lambda x: ENTROPIES[form](x).sum(), bbbx.Real(0, 3, shape=2))


def test_a_jump_at_zero_is_kept():
    result = bbbx.solve(with_a_count(lambda x: jnp.where(x > 0, 5 - x, 0).sum()))
    assert result.bound <= result.fun == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("function", "least"),
    [
        (lambda x: -jax.nn.relu(x).sum(), -6.0),
        (lambda x: jnp.exp(ENTROPIES["guarded"](x).sum()), math.exp(-2 / math.e)),
    ],
)
def test_a_slope_at_a_bound_that_is_no_subgradient_is_noticed(function, least):
    with pytest.warns(bbbx.ConvexityWarning, match="subgradient"):
        result = bbbx.solve(with_a_count(function, convex=True), prove=False)
    assert result.bound <= least + 0.04 + 1e-9


@pytest.mark.parametrize(
    ("loss", "convex"),
    [
        (lambda r: jnp.where(abs(r) <= 1.3, 0.5 * r * r, 1.3 * (abs(r) - 0.65)), True),
        (lambda r: jnp.where(abs(r) > 1, 2 * abs(r) - 1, r**2), True),
        (lambda r: jnp.where(abs(r) < 1, r**2, 3 * abs(r) - 2), True),
        (lambda r: jnp.where(abs(r) < 1, r**2, abs(r)), False),  # the slope falls
        (lambda r: jnp.where(abs(r) < 1, r**2, 2 * abs(r)), False),  # a jump
        (lambda r: jnp.where(abs(r) > 1, r**2, 2 * abs(r) - 1.5), False),
        (lambda r: jnp.where(abs(r) < 1, -(r**2), 1 - 2 * abs(r)), False),
    ],
)
def test_hubers_loss_is_convex_and_its_neighbours_are_not(loss, convex):
    assert is_proved_convex(lambda x: loss(x[0] - 2 * x[1]), bbbx.Real(-4, 4, shape=2)) == convex


@pytest.mark.parametrize("form", [lambda c, k: (c * k) @ k, lambda c, k: jnp.sum(k * (k * c))])
def test_intervals_see_a_scaled_square(form):
    program = evaluator_for(lambda k: form(np.array([2.0, 3.0]), k)[None], 2).value_program
    low, high, _ = enclose(program, np.full(2, -1.0), np.full(2, 2.0))
    assert (low[program.outputs[0]], high[program.outputs[0]]) == pytest.approx((0, 20))


def test_a_function_with_only_a_reverse_rule_may_meet_one_with_only_a_forward_rule():
    @jax.custom_vjp
    def outside(x):
        return jax.pure_callback(np.cosh, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    outside.defvjp(lambda x: (outside(x), x), lambda x, weight: (weight * jnp.sinh(x),))

    def squared(x):
        return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    evaluator = evaluator_for(lambda x: (outside(x[1]) + squared(x[0]))[None], 2)
    x = np.array([3.0, 0.5])
    assert evaluator.jacobian(x) == pytest.approx([6, math.sinh(0.5)])
    rows, columns = evaluator.hessian_pattern
    expected = np.diag([2, math.cosh(0.5)])[rows, columns]
    assert evaluator.hessian(x, np.ones(1)) == pytest.approx(expected, abs=1e-4)


def test_a_leaky_relu_of_an_affine_function_is_a_maximum():
    problem = bbbx.Problem(
        lambda x: jax.nn.leaky_relu(0.3 * x[0] - 0.7 * x[1] + 0.11), bbbx.Real(-1, 1, shape=2)
    )
    result = bbbx.solve(problem)
    assert result.convex and result.fun == pytest.approx(0.01 * (-1 + 0.11))
