"""The user's functions, called without jit, have the last word on a point and cannot change it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bbbx
from bbbx.problem._instance import instantiate

GRID = np.array(list(itertools.product(range(-3, 4), repeat=2)), float)
BASE = np.array([1.0, 2.0])


def on_the_variables(x):
    stock = x
    stock += 2.0
    return jnp.sum((x - 1) ** 2) + jnp.sum(jnp.where(0.1 * stock > 0.45, 5.0, 0.0))


def on_a_result(x):
    doubled = kept = 2 * x
    doubled -= 3
    return ((kept - 2) ** 2).sum() + 0.1 * doubled[0]


def on_data(x):
    first = second = third = BASE
    first += x
    second *= x[0]
    third -= x.dot(x)
    return (first**2).sum() + 0.1 * (second + third).sum()


def sorted_by_method(x):
    return (x.sort() - BASE) @ (x - 1) + x @ x


def divided_by_zero(x):
    whole = x.astype(int)
    return 9 * (abs(whole[0]) // abs(whole[1])) + (x**0.5).astype(int).sum() + x @ x


@pytest.mark.parametrize(
    "function", [on_the_variables, on_a_result, on_data, sorted_by_method, divided_by_zero]
)
def test_arrays_behave_as_those_of_jax(function):
    with jax.enable_x64(True):
        expected = np.array([function(jnp.asarray(x)) for x in GRID])
    problem = bbbx.Problem(function, bbbx.Integer(-3, 3, shape=2))
    instance = instantiate(problem)
    np.testing.assert_allclose([instance.check(x)[0] for x in GRID], expected, rtol=1e-14)
    assert bbbx.solve(problem).fun == pytest.approx(expected.min())
    assert BASE.tolist() == [1, 2]


def test_args_are_not_changed():
    def cost(x, target):
        target += 1.0
        return ((x - target) ** 2).sum()

    result = bbbx.solve(bbbx.Problem(cost, bbbx.Integer(0, 9, 2), args=(BASE,)))
    assert (result.x.tolist(), result.fun, BASE.tolist()) == ([2, 3], 0, [1, 2])


def cancelling(v):
    return v[0] ** 2 - v[1] ** 2 + v[1] - 100


def in_a_loop(v):
    return cancelling(v) + lax.fori_loop(0, 2, lambda _, total: total + 0.5, 0.0) - 1


@pytest.mark.parametrize(
    ("row", "retrace"), [(cancelling, True), (cancelling, False), (in_a_loop, True)]
)
def test_a_point_that_only_fused_arithmetic_accepts_is_refused(row, retrace):
    problem = bbbx.Problem(
        lambda v: v[0],
        bbbx.Real(1, None, 2),
        inequalities=lambda v: BASE * row(v),
        maximize=True,
    )
    instance = instantiate(problem, retrace=retrace)
    for size in np.geomspace(1e18, 1e20, 20):
        assert instance.check(np.full(2, size))[1] == 2 * cancelling(np.full(2, size)) > 1e18


def test_every_incumbent_has_the_value_of_the_plain_call():
    weights = np.random.default_rng(0).normal(size=(30, 4))

    def cost(x):
        return ((weights @ x / 7 - 0.3) ** 2).sum() + jnp.exp(x[0] / 3) + x[1] ** 3 / 11 + x.std()

    seen = []
    variables = bbbx.Variable(0, 5, shape=4, integer=np.arange(4) < 2)
    result = bbbx.solve(bbbx.Problem(cost, variables), callback=seen.append, node_limit=30)
    with jax.enable_x64(True):
        assert seen and all(found.fun == cost(found.x) for found in (*seen, result))


def test_a_loop_is_not_traced_again_for_each_point():
    calls = []

    def cost(x):
        calls.append(None)
        return lax.scan(lambda c, t: (0.9 * c + jnp.sin(t * x[0]), None), x[1], jnp.arange(9.0))[0]

    instance = instantiate(bbbx.Problem(cost, bbbx.Real(-3, 3, 2)))
    traced = len(calls)
    values = [instance.check(x)[0] for x in GRID[:3]]
    assert len(calls) == traced
    with jax.enable_x64(True):
        assert values == [cost(x) for x in GRID[:3]]


def test_a_function_may_not_write_to_a_reference_from_outside():
    cell = jax.new_ref(jnp.zeros((), jnp.float32))

    def cost(x):
        cell[...] += x.astype(jnp.float32)
        return cell[...]

    with pytest.raises(bbbx.InputError, match="made outside it"):
        bbbx.solve(bbbx.Problem(cost, bbbx.Real(0, 1)))
    assert bbbx.solve(bbbx.Problem(lambda k: (k - cell[...] - 2) ** 2, bbbx.Integer(0, 9))).x == 2


def test_no_bound_is_claimed_where_float32_loses_what_the_tape_keeps():
    def cost(k):
        return (k + 1e8).astype(jnp.float32).astype(float) - 1e8 - 0.5 * k

    result = bbbx.solve(bbbx.Problem(cost, bbbx.Integer(0, 7)))
    assert result.bound <= -2  # 1e8 + 4 is rounded to 1e8


def test_a_table_in_float32_keeps_its_proof():
    prices = jnp.array([3.3, 1.1, 2.2, 4.7], jnp.float32)
    problem = bbbx.Problem(
        lambda k: prices[k.astype(int)].sum(),
        bbbx.Integer(0, 3, 3),
        inequalities=lambda k: 5 - k.sum(),
    )
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(5.5))
