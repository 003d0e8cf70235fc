"""Long scans stay on the tape, and models with loops are solved without their Hessians."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import assert_agrees, by_jax
from jax import lax
from jax.experimental.ode import odeint

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.relaxation._lift import can_lift
from bbbx.tracing.evaluators import _plan, _xla
from bbbx.tracing.evaluators._compiler import evaluator_for
from bbbx.tracing.lowering import _interpreter

START = np.array([0.5, 0.7])


def step(x, u):
    def slope(x):
        return jnp.array([x[0] * (1 - x[1] - 0.4 * u), x[1] * (x[0] - 1 - 0.2 * u)])

    return x + 0.05 * slope(x + 0.025 * slope(x))


def path(u):
    return lax.scan(lambda x, u: (step(x, u),) * 2, START, u)[1]


@pytest.fixture
def no_hessian(monkeypatch):
    def refuse(*_):
        raise AssertionError("a Hessian was built")

    monkeypatch.setattr(_xla.XlaFunctions, "hessian", refuse)
    monkeypatch.setattr(_plan.Plan, "hessian", refuse)


def counted(u):
    return lax.fori_loop(0, len(u), lambda k, x: step(x, u[k]), START)


def nested(u):
    def outer(x, u):
        return lax.scan(lambda x, w: (step(x, w * u), None), x, np.array([0.0, 1.0]))[0], x[0]

    return lax.scan(outer, START, u, reverse=True)[1]


def guarded(u):
    def root(x, u):
        return jnp.where(u > 0.5, jnp.sqrt(u - 0.5) * x, x + u), None

    return lax.scan(root, 1.0, u)[0][None]


def written(u):
    return lax.fori_loop(1, len(u), lambda k, x: x.at[k].set(x[k - 1] * x[k]), u)


@pytest.mark.parametrize("function", [lambda u: path(u).ravel(), counted, nested, written])
def test_a_scan_from_a_stencil_has_the_derivatives_of_jax(function, monkeypatch):
    monkeypatch.setattr(_interpreter, "_SHORT_SCAN", 0)
    u = np.linspace(0.1, 0.9, 5)
    evaluator = evaluator_for(function, len(u))
    assert not evaluator.off_tape
    assert_agrees(evaluator, u, by_jax(function, u))


def test_a_stencil_leaves_out_the_slope_of_an_untaken_branch(monkeypatch):
    monkeypatch.setattr(_interpreter, "_SHORT_SCAN", 0)
    slopes = evaluator_for(guarded, 2).jacobian(np.array([0.25, 0.75]))
    np.testing.assert_allclose(slopes, [0.5, 1.25])


def test_hundreds_of_steps_stay_on_the_tape_and_are_not_lifted():
    u = np.linspace(0, 1, 300)
    model = instantiate(bbbx.Problem(lambda u: path(u)[-1, 0], bbbx.Real(0, 1, shape=300))).model
    assert not model.evaluator.off_tape
    assert not can_lift(model)
    with jax.enable_x64(True):
        np.testing.assert_allclose(model.gradient(u), jax.grad(lambda u: path(u)[-1, 0])(u))
    assert can_lift(instantiate(bbbx.Problem(lambda u: path(u)[-1, 0], bbbx.Real(0, 1, 5))).model)


def test_a_long_linear_scan_is_proved_convex():
    def cost(u):
        x = lax.scan(lambda x, u: (0.9 * x + u,) * 2, 0.0, jnp.repeat(u, 1000))[1]
        return jnp.sum((x[999::1000] - np.array([17.0, 33.0, 4.0])) ** 2)

    result = bbbx.solve(bbbx.Problem(cost, bbbx.Integer(-9, 9, shape=3)))
    assert result.status == "optimal"
    assert result.x.tolist() == [2, 3, 0]


def test_quasi_newton_steps_recover_planted_controls(no_hessian):
    planted = np.random.default_rng(0).uniform(0.2, 0.8, 100)
    with jax.enable_x64(True):
        target = np.asarray(path(planted))
    problem = bbbx.Problem(
        lambda u: jnp.sum((path(u) - target) ** 2) + jnp.sum((u - planted) ** 2),
        bbbx.Real(0, 1, shape=100),
        equalities=lambda u: path(u)[-1, 0] - target[-1, 0],
    )
    np.testing.assert_allclose(bbbx.solve(problem, prove=False).x, planted, atol=1e-5)


def test_an_adaptive_ode_is_solved_through_its_noise(no_hessian):
    times = np.linspace(0, 2, 5)

    def misfit(v):
        found = odeint(lambda y, t: -v["rate"] * y, v["dose"], times)
        return 1 + jnp.sum((found - 3 * np.exp(-0.7 * times)) ** 2)

    problem = bbbx.Problem(misfit, {"rate": bbbx.Real(0.1, 2), "dose": bbbx.Integer(1, 6)})
    result = bbbx.solve(problem)
    assert (result.x["dose"], result.x["rate"]) == (3, pytest.approx(0.7, abs=1e-3))


def test_a_diffrax_model_is_differentiated_forwards_and_solved(no_hessian):
    diffrax = pytest.importorskip("diffrax")

    def end(k):
        term = diffrax.ODETerm(lambda t, y, k: k[0] - k[1] * y)
        control = diffrax.PIDController(1e-9, 1e-9)
        found = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 0.0, k, stepsize_controller=control
        )
        return found.ys[-1]

    def exact(a, b):
        return (a / b * (1 - np.exp(-b)) - 1.1) ** 2

    problem = bbbx.Problem(lambda k: (end(k) - 1.1) ** 2, bbbx.Integer(1, 4, shape=2))
    instance = instantiate(problem)
    assert instance.jumps() is None
    slope = (exact(2 + 1e-6, 3) - exact(2 - 1e-6, 3)) / 2e-6
    assert instance.model.gradient(np.array([2.0, 3.0]))[0] == pytest.approx(slope, rel=1e-6)
    assert instance.model.evaluator._functions.jacobian().products == 2
    best = min(itertools.product(range(1, 5), repeat=2), key=lambda k: exact(*k))
    assert tuple(bbbx.solve(problem).x) == best
