"""The start and the corners of the box are tried before any derivative is built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx


def without_derivative(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: np.sum((np.asarray(x) - 2) ** 2), shape, x)


def first(problem, **options):
    result = bbbx.solve(problem, callback=lambda _: True, **options)
    assert (result.status, result.stopped_by, result.stats.nodes) == ("feasible", "callback", 0)
    assert [milestone.fun for milestone in result.history] == [result.fun]
    return result


def test_the_rounded_start_needs_no_derivative():
    problem = bbbx.Problem(without_derivative, bbbx.Integer(0, 5, shape=2))
    assert first(problem, x0=[0.8, 4.4]).fun == 1 + 4


def test_each_array_may_be_at_either_end():
    problem = bbbx.Problem(
        lambda v: v["a"].sum() + v["b"] + v["c"] @ jnp.arange(3.0),
        {"a": bbbx.Real(1, 2, shape=2), "b": bbbx.SemiContinuous(3, 4), "c": bbbx.OneOf(3)},
        inequalities=lambda v: [v["a"] - 1, 4 - v["b"]],
        maximize=True,
    )
    result = first(problem)
    assert (result.fun, result.bound, result.x["c"].tolist()) == (6, np.inf, [1, 0, 0])


def test_the_callback_hears_of_each_point_once():
    values = []
    problem = bbbx.Problem(lambda k: (k - 2.2) ** 2, bbbx.Integer(0, 5))
    bbbx.solve(problem, callback=lambda so_far: values.append(so_far.fun))
    assert values[0] == pytest.approx(2.2**2)
    assert values == sorted(set(values), reverse=True)


def test_a_recorded_solve_gives_its_callback_a_trace_from_the_first_point_on():
    problem = bbbx.Problem(lambda k: (k - 2.2) ** 2, bbbx.Integer(0, 5))
    assert len(first(problem, record=True).trace) == 0
    assert first(problem).trace is None


def test_an_error_in_the_callback_carries_the_point():
    with pytest.raises(ZeroDivisionError) as caught:
        bbbx.solve(bbbx.Problem(lambda k: k + 1, bbbx.Integer(3, 5)), callback=lambda _: 1 / 0)
    assert caught.value.result.fun == 4
