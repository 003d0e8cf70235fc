"""What the tape cannot hold runs through XLA, behind the same interface."""

import gc
import pickle
import signal

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import assert_agrees, by_jax
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln

import bbbx
from bbbx.model._tape_evaluator import TapeEvaluator
from bbbx.problem._instance import instantiate
from bbbx.tape._program import execute
from bbbx.tracing.evaluators import _linear_map
from bbbx.tracing.evaluators._compiler import evaluator_for
from bbbx.tracing.evaluators._xla import XlaEvaluator

X = np.array([1.3, 0.6, 2.2])


def newton_root(a):
    return lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-14, lambda y: (y + a / y) / 2, a)


def outside(compute):
    """sin, computed outside JAX, with a derivative that JAX cannot differentiate again."""

    def call(function, x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(
            lambda x: function(np.asarray(x)), shape, x, vmap_method="expand_dims"
        )

    sine = jax.custom_jvp(lambda x: call(compute, x))
    sine.defjvps(lambda t, _, x: t * call(np.cos, x))
    return sine


def test_a_forward_only_function_has_both_derivatives():
    evaluator = evaluator_for(lambda x: jnp.r_[newton_root(x[0] * x[1]), x[2] ** 3], 3)
    assert isinstance(evaluator, XlaEvaluator)
    assert_agrees(evaluator, X, by_jax(lambda x: jnp.r_[jnp.sqrt(x[0] * x[1]), x[2] ** 3], X))


def test_a_reverse_only_function_has_both_derivatives():
    def decay(x):
        return odeint(lambda y, t, k: -k * y, x[:1], np.array([0.0, 1.0]), x[1], rtol=1e-10)[1]

    expected = by_jax(lambda x: x[:1] * jnp.exp(-x[1]), X)
    assert_agrees(evaluator_for(decay, 3), X, expected, tolerance=1e-6)


def test_a_function_with_only_a_first_derivative_has_a_hessian():
    evaluator = evaluator_for(lambda x: outside(np.sin)(x) * x[0], 3)
    assert evaluator.degree.tolist() == [3, 3, 3]
    assert_agrees(evaluator, X, by_jax(lambda x: jnp.sin(x) * x[0], X), tolerance=1e-7)


def test_a_function_with_no_derivative_is_refused():
    with pytest.raises(bbbx.InputError, match="custom_jvp"):
        evaluator_for(lambda x: jax.pure_callback(np.sin, x, x), 3).jacobian(X)


def test_linear_algebra_and_sorting_work_and_pickle():
    def function(x):
        return jnp.r_[jnp.linalg.solve(jnp.diag(x) + 1, x), jnp.sort(x) ** 2]

    evaluator = pickle.loads(cloudpickle.dumps(evaluator_for(function, 3)))
    assert_agrees(evaluator, X, by_jax(function, X))


def test_entrywise_functions_stay_sparse():
    def function(x):
        return jnp.r_[gammaln(x).sum(), gammaln(x[1:] + x[:-1])]

    evaluator, x = evaluator_for(function, 40), np.linspace(1, 3, 40)
    assert len(evaluator.jacobian_pattern.rows) == 40 + 2 * 39
    assert len(evaluator.hessian_pattern.rows) == 40 + 39
    assert_agrees(evaluator, x, by_jax(function, x))


def test_linear_rows_are_peeled_off():
    problem = bbbx.Problem(
        lambda x: newton_root(x[0]) + x[1],
        bbbx.Real(1, 2, shape=3),
        inequalities=lambda x: jnp.r_[2 * x[2] - 3, x[0] * x[1]],
    )
    model = instantiate(problem).model
    assert model.origin.tolist() == [1, 0]
    assert model.evaluator.degree.tolist() == [3, 2]
    assert model.evaluator.nonlinear.tolist() == [True, True, False]
    assert (model.linear_values.tolist(), model.row_upper.tolist()) == ([2], [0, 3])


def test_a_large_matrix_of_linear_rows_leaves_the_objective_on_the_tape():
    matrix = np.random.default_rng(0).normal(size=(3000, 30))
    problem = bbbx.Problem(
        lambda x: jnp.exp(x).sum(), bbbx.Real(shape=30), equalities=lambda x: matrix @ x - 2
    )
    model = instantiate(problem).model
    assert isinstance(model.evaluator, TapeEvaluator)
    np.testing.assert_allclose(model.linear_values.reshape(3000, 30), matrix)
    assert (model.row_lower == 2).all()


@pytest.mark.parametrize("rows", [2000, 100_000])
def test_a_long_regression_becomes_a_short_quadratic(rows):
    rng = np.random.default_rng(0)
    data, truth, x = rng.normal(size=(rows, 20)), rng.integers(-9, 9, 20), rng.normal(size=20)
    problem = bbbx.Problem(
        lambda x, data, y: jnp.sum((data @ x - y) ** 2),
        bbbx.Integer(shape=20),
        args=(data, data @ truth),
    )
    for scale in (1, 2):
        model = instantiate(problem, (scale * data, scale * data @ truth)).model
        assert model.evaluator.degree.tolist() == [2]
        assert len(model.evaluator.value_program.code) in range(1, 1000)
        gram = scale**2 * data.T @ data
        assert model.objective(x) == pytest.approx((x - truth) @ gram @ (x - truth), rel=1e-12)
        assert abs(model.objective(truth)) < 1e-12
        np.testing.assert_allclose(model.gradient(x), 2 * gram @ (x - truth), rtol=1e-10)
        np.testing.assert_allclose(model.hessian(x, np.empty(0)), 2 * gram[model.hessian_pattern])


@pytest.mark.parametrize(
    "link", [jnp.abs, jnp.floor, lambda r: r**3, lambda r: r * r * r, lambda r: (r > 0) * r]
)
def test_a_large_function_is_not_mistaken_for_a_quadratic(link):
    data = np.random.default_rng(0).normal(size=(70_000, 2))
    assert evaluator_for(lambda x: link(data @ x).sum(), 2).degree.tolist() == [3]


def test_a_hessian_that_is_too_large_for_the_tape_comes_from_xla(monkeypatch):
    def function(x):
        return jnp.exp(x.mean(keepdims=True))

    monkeypatch.setattr(_linear_map, "MOST_ENTRIES", 0)
    evaluator, x = evaluator_for(function, 60), np.linspace(0, 1, 60)
    assert evaluator.value_program.callback == 0 != evaluator.hessian_program.callback
    assert_agrees(evaluator, x, by_jax(function, x))


def test_an_error_gives_nan_and_is_raised_afterwards():
    def touchy(x):
        if (x < 0).any():
            raise ArithmeticError("too low")
        return np.sin(x)

    evaluator, out = evaluator_for(outside(touchy), 3), np.zeros(3)
    execute(evaluator.value_program, -X, out)
    assert np.isnan(out).all()
    with pytest.raises(Exception, match="too low"):
        evaluator.raise_pending()
    np.testing.assert_allclose(evaluator.values(X), np.sin(X))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_an_interrupt_is_kept_and_a_program_outlives_its_evaluator():
    evaluator, out = evaluator_for(jnp.sort, 3), np.zeros(3)
    program = evaluator.value_program
    evaluator.values(X)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(20):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.002)
                for k in range(100_000):
                    evaluator.values(X + k % 2)
    finally:
        signal.signal(signal.SIGALRM, previous)
    del evaluator
    gc.collect()
    execute(program, X, out)
    assert out.tolist() == sorted(X)
