"""The backends that wrap a general solver, asked directly."""

import math
import os
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import bbbx
from bbbx import Outcome
from bbbx.backends import lagrangian_bound
from bbbx.plugins._registry import resolve
from bbbx.problem._instance import instantiate

WHOLE = (-math.inf, math.inf)


@pytest.fixture(params=["slsqp", "ipopt"])
def backend(request):
    if request.param == "ipopt":
        pytest.importorskip("ipyopt")
    return resolve("backend", request.param).target


def model_of(objective, size, box=(-5, 5), **rows):
    return instantiate(bbbx.Problem(objective, bbbx.Real(*box, shape=size), **rows)).model


def ask(backend, model, start=0.0, **fields):
    request = bbbx.Request(model.lower, model.upper, np.zeros(model.size) + start, **fields)
    return request, backend.prepare(model)(request)


def distance(x):
    return jnp.sum((x - jnp.arange(3.0, 3 + len(x))) ** 2)


@pytest.fixture(scope="module")
def hs71():
    return model_of(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        4,
        (1, 5),
        inequalities=lambda x: 25 - jnp.prod(x),
        equalities=lambda x: x @ x - 40,
    )


def test_the_answer_is_exact_and_nothing_is_printed(backend, hs71, capfd):
    request, answer = ask(backend, hs71, np.array([1.0, 5, 5, 1]))
    value = hs71.objective(answer.x)
    assert (answer.outcome, answer.x[0]) == (Outcome.SOLVED, 1.0)
    assert value == pytest.approx(17.0140173, abs=1e-7)
    assert lagrangian_bound(hs71, request, answer.x, answer.multipliers) > value - 1e-11
    assert capfd.readouterr() == ("", "")


def test_multipliers_pass_back_through_a_chain_of_removed_rows(backend):
    # x0 = 1 makes x1 = x0 a bound, which makes 2·x2 ≤ x1 one. ∇f = (−4, −6, −9) at the answer.
    model = model_of(
        distance,
        3,
        WHOLE,
        inequalities=lambda x: 2 * x[2] - x[1],
        equalities=lambda x: [x[0] - 1, x[1] - x[0]],
    )
    _, answer = ask(backend, model)
    assert answer.x == pytest.approx([1, 1, 0.5])
    assert answer.multipliers[np.argsort(model.origin)] == pytest.approx([4.5, 14.5, 10.5])


@pytest.mark.parametrize(
    ("equalities", "expected"),
    [
        (lambda x: [x @ x - 1, 3 * (x @ x) - 3, jnp.expm1(x @ x - 1)], [0.6, 0.8]),
        (lambda x: [x @ x - 5, x[0] * x[1] - 2, x[0] ** 3 - 1], [1, 2]),
        (lambda x: jnp.ones(500) * (x[0] + x[1] - 1), [0, 1]),
        (lambda x: [x @ x - 1, x @ x - 2], None),
    ],
)
def test_dependent_equalities(backend, equalities, expected, monkeypatch):
    def guarded(objective, start, *, constraints, **options):
        rows = [len(c["fun"](start, *c["args"])) for c in constraints if c["type"] == "eq"]
        assert sum(rows) <= len(start)
        return minimize(objective, start, constraints=constraints, **options)

    minimize = scipy.optimize.minimize
    monkeypatch.setattr(scipy.optimize, "minimize", guarded)
    _, answer = ask(backend, model_of(distance, 2, equalities=equalities))
    assert answer.outcome is (Outcome.SOLVED if expected else Outcome.INFEASIBLE)
    if expected:
        assert answer.x == pytest.approx(expected, abs=1e-8)


def test_infeasibility_comes_with_the_least_violation(backend):
    # On the diagonal, 2a² − 1 = 3 − 2a at a = 1: both rows are missed by 1.
    model = model_of(distance, 2, WHOLE, inequalities=lambda x: [x @ x - 1, 3 - x.sum()])
    request, answer = ask(backend, model)
    assert answer.outcome is Outcome.INFEASIBLE
    assert answer.x == pytest.approx([1, 1])
    assert lagrangian_bound(model, request, answer.x, answer.multipliers, 0) == pytest.approx(1)


@pytest.mark.parametrize(("gap", "outcome"), [(1e-6, Outcome.SOLVED), (3e-6, Outcome.INFEASIBLE)])
def test_rows_that_miss_each_other_by_about_the_tolerance(backend, gap, outcome):
    model = model_of(distance, 2, inequalities=lambda x: [x.sum() - 1, 1 + gap - x.sum()])
    assert ask(backend, model)[1].outcome is outcome


def test_a_start_is_found_where_only_linear_rows_mark_the_domain(backend):
    def margin(x):
        return x[0] - x[1] - 1e6

    model = model_of(
        lambda x: margin(x) - 2 * jnp.log(margin(x)) + x[1] ** 2,
        2,
        WHOLE,
        inequalities=lambda x: 1 - margin(x),
    )
    _, answer = ask(backend, model)
    assert answer.outcome is Outcome.SOLVED
    assert model.objective(answer.x) == pytest.approx(2 - 2 * math.log(2))


def test_a_minimum_where_the_gradient_is_nan(backend):
    model = model_of(lambda x: jnp.linalg.norm(x) ** 2, 2)
    request, answer = ask(backend, model)
    assert answer.outcome is Outcome.SOLVED
    assert lagrangian_bound(model, request, answer.x, answer.multipliers) == pytest.approx(
        0, abs=1e-9
    )


def test_a_function_that_is_nowhere_defined_fails(backend):
    assert ask(backend, model_of(lambda x: jnp.log(-1 - x @ x), 2))[1].outcome is Outcome.FAILED


def test_an_unbounded_node_ends_before_its_rows_overflow(backend):
    model = model_of(lambda x: x[0], 1, WHOLE, inequalities=lambda x: 1 - x**4)
    assert ask(backend, model, start=-3.0)[1].outcome is Outcome.UNBOUNDED


def test_a_variable_without_cost_or_upper_bound_does_not_drift(backend):
    model = model_of(
        lambda x: (x[0] - 1) ** 2, 2, (0, math.inf), inequalities=lambda x: x[0] - x[1]
    )
    _, answer = ask(backend, model)
    assert answer.outcome is Outcome.SOLVED
    assert answer.x[1] < 100


def test_a_distant_minimum_is_not_called_unbounded(backend):
    _, answer = ask(backend, model_of(lambda x: (x[0] - 3e12) ** 2, 1, WHOLE))
    assert (answer.outcome, answer.x[0]) == (Outcome.SOLVED, pytest.approx(3e12))


def test_the_cutoff_saves_iterations():
    pytest.importorskip("ipyopt")
    model = model_of(lambda x: jnp.exp(x).sum(), 5, inequalities=lambda x: distance(x) - 20)
    backend = resolve("backend", "ipopt").target
    _, whole = ask(backend, model)
    cutoff = 0.5 * model.objective(whole.x)
    request, cut = ask(backend, model, cutoff=cutoff, convex=True)
    assert cut.outcome is Outcome.CUT_OFF
    assert cut.iterations < whole.iterations
    assert lagrangian_bound(model, request, cut.x, cut.multipliers) >= cutoff


def at_call(monkeypatch, number, action):
    """Run `action` within that evaluation of the gradient. Return the list of all calls."""
    gradient, calls = bbbx.Model.gradient, []

    def hooked(model, x):
        calls.append(x)
        if len(calls) == number:
            action()
        return gradient(model, x)

    monkeypatch.setattr(bbbx.Model, "gradient", hooked)
    return calls


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_leaves_the_solver_at_once(backend, hs71, monkeypatch, capfd, error):
    def fail():
        if error is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        else:
            raise error

    calls, handler = at_call(monkeypatch, 6, fail), signal.default_int_handler
    previous = signal.signal(signal.SIGINT, handler)
    with pytest.raises(error):
        ask(backend, hs71)
    assert signal.signal(signal.SIGINT, previous) is handler
    assert len(calls) <= 7
    assert capfd.readouterr() == ("", "")


def test_the_deadline_stops_a_running_solve(backend, hs71, monkeypatch):
    at_call(monkeypatch, 5, lambda: monkeypatch.setattr(time, "monotonic", lambda: math.inf))
    _, answer = ask(backend, hs71, deadline=1e300)
    assert answer.outcome is Outcome.FAILED
    assert answer.iterations <= 3


def test_a_large_sparse_model_is_for_ipopt():
    # Each pair sums to 1 and is drawn to (3, 3).
    model = model_of(
        lambda x: jnp.sum((x - 3) ** 2), 2002, equalities=lambda x: x[::2] + x[1::2] - 1
    )
    with pytest.raises(bbbx.InputError, match="at most 2000 variables"):
        resolve("backend", "slsqp").target.prepare(model)
    pytest.importorskip("ipyopt")
    _, answer = ask(resolve("backend", "ipopt", {"tolerance": 1e-3}).target, model)
    assert answer.x == pytest.approx(0.5, abs=1e-13)
    assert answer.multipliers == pytest.approx(5, abs=1e-12)


def test_ipopt_takes_its_own_options(hs71, capfd):
    ipopt = pytest.importorskip("ipyopt") and resolve("backend", "ipopt").target
    ask(type(ipopt)(options={"print_level": 5}), hs71)
    assert "Number of Iterations" in capfd.readouterr().out
    with pytest.raises(bbbx.InputError, match="mu_stratgy"):
        type(ipopt)(options={"mu_stratgy": "monotone"})
