"""XLA compiles a program when it is first run, and is called once for each point."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.tracing.evaluators import _xla
from bbbx.tracing.evaluators._compiler import evaluator_for


@pytest.fixture
def compiles(monkeypatch):
    done, compiled = [], _xla._compiled
    monkeypatch.setattr(_xla, "_compiled", lambda lowered: done.append(1) or compiled(lowered))
    return done


def test_nothing_is_compiled_before_it_is_run(compiles):
    problem = bbbx.Problem(lambda x: gammaln(x).sum(), bbbx.Real(1, 5, shape=3))
    model = instantiate(problem, deadline=time.monotonic() + 1e3).model
    assert model.evaluator.hessian_program.callback
    assert model.evaluator.value_work > 0
    assert not compiles
    assert model.objective(np.array([3.0, 4.0, 5.0])) == pytest.approx(math.log(2 * 6 * 24))
    assert len(compiles) == 1


def test_the_values_and_the_jacobian_take_one_call(compiles):
    evaluator, x = evaluator_for(lambda x: jnp.sort(x) ** 2, 2), np.array([3.0, 2.0])
    assert evaluator.values(x).tolist() == [4, 9]
    work = evaluator.callback_work
    assert evaluator.jacobian(x).tolist() == [0, 4, 6, 0]
    assert evaluator.callback_work == work > 0
    assert evaluator.jacobian(x[::-1]).tolist() == [4, 0, 0, 6]
    assert len(compiles) == 1


def test_a_caller_that_wants_only_values_stops_paying_for_jacobians(compiles, monkeypatch):
    monkeypatch.setattr(_xla, "_WORK_OF_COMPILE", 1)
    evaluator = evaluator_for(lambda x: jnp.sort(x) ** 2, 2)
    for k in range(3):
        assert evaluator.values(np.array([5.0, k])).tolist() == [k * k, 25]
    assert len(compiles) == 2
    assert evaluator.jacobian(np.array([5.0, 2.0])).tolist() == [0, 4, 10, 0]


def test_batches_of_any_length_share_one_program(compiles):
    evaluator = evaluator_for(lambda x: jnp.sort(x) ** 2, 3)
    for count in (0, 1, 64, 150):
        points = np.random.default_rng(count).random((count, 3))
        np.testing.assert_allclose(evaluator.values_at(points), np.sort(points) ** 2)
    assert len(compiles) == 1


def test_a_callback_that_refuses_a_batch_gets_the_points_one_by_one():
    evaluator = evaluator_for(lambda x: jax.pure_callback(np.sin, x, x), 2)
    points = np.arange(6.0).reshape(3, 2)
    np.testing.assert_allclose(evaluator.values_at(points), np.sin(points), atol=1e-6)


def test_each_function_says_why_it_is_off_the_tape():
    data = np.ones((70_000, 2))

    def functions(x):
        halved = jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0])
        return jnp.r_[gammaln(x[0]) + x[1], halved, jnp.exp(x[0]), jnp.exp(data @ x).sum()]

    assert evaluator_for(functions, 2).off_tape == {
        0: "lgamma",
        1: "while_loop",
        2: "beside a function that needs XLA",
        3: "too long",
    }
    assert evaluator_for(jnp.exp, 2).off_tape == {}


def test_the_choices_inside_a_solver_are_not_jumps_of_the_model():
    def decay(k):
        return odeint(lambda y, t: -k * y, 1.0, np.array([0.0, 1.0]))[1]

    def volume(k):
        return jnp.linalg.slogdet(0.1 * k * np.eye(2) + 1)[1]

    for function in (decay, volume):
        assert instantiate(bbbx.Problem(function, bbbx.Real(1, 2))).jumps() is None
        rounded = bbbx.Problem(lambda k, f=function: jnp.floor(f(k)), bbbx.Real(1, 2))
        assert instantiate(rounded).jumps() is not None
