"""Variables, problems and their flat models."""

import functools
import math
import pickle
import time
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import assert_agrees, by_jax

import bbbx
from bbbx.base._errors import OutOfTime
from bbbx.model._tape_evaluator import TapeEvaluator
from bbbx.problem._instance import instantiate
from bbbx.problem._ready_rows import ReadyRows

INF = math.inf


def dense(model, x):
    jacobian = np.zeros((model.rows, model.size))
    jacobian[model.jacobian_pattern] = model.jacobian(np.array(x, float))
    return jacobian.tolist()


def plant(**options):
    return bbbx.Problem(
        lambda v, price: price * v["flow"] - jnp.sum(v["units"] ** 2),
        {"units": bbbx.Integer(0, [6, 7]), "flow": bbbx.Real(upper=4)},
        inequalities=lambda v, price: {"cap": price * v["units"] - 6, "heat": v["flow"] ** 2 - 9},
        equalities=lambda v, price: [v["units"].sum() + v["flow"] - 7, 0],
        args=(2.0,),
        **options,
    )


def test_bounds_broadcast_and_integers_round_inwards():
    variables = [
        bbbx.Variable([-0.5, 0.2], 2.5, integer=[True, False]),
        bbbx.Integer(None, 0.3 / 0.1),
        bbbx.Boolean(shape=(1, 2)),
        bbbx.Integer(0.2, 0.8),
    ]
    instance = instantiate(bbbx.Problem(lambda v: v[1], variables))
    assert instance.model.lower.tolist() == [0, 0.2, -INF, 0, 0, 1]
    assert instance.model.upper.tolist() == [2, 2.5, 3, 1, 1, 0]
    assert instance.model.integer.tolist() == [True, False, True, True, True, True]
    assert instance.names == ("x[0][0]", "x[0][1]", "x[1]", "x[2][0, 0]", "x[2][0, 1]", "x[3]")
    assert instance.split(np.empty(0)) == (None, None)


def test_the_model_has_nonlinear_rows_first_and_constants_in_the_bounds():
    model = instantiate(plant(maximize=True)).model
    assert model.objective(np.array([1.0, 2, 3])) == 11
    assert model.nonlinear_rows == 1
    assert model.origin.tolist() == [2, 0, 1, 3, 4]
    assert model.row_lower.tolist() == [-INF, -INF, -INF, 7, 0]
    assert model.row_upper.tolist() == [0, 6, 6, 7, 0]
    assert dense(model, [4, 0, 0]) == [[8, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 1], [0, 0, 0]]


def test_an_instance_speaks_in_the_users_terms():
    instance = instantiate(plant(maximize=True, x0={"flow": 1, "units": [2, 3]}))
    assert (instance.sign, instance.constraint_count) == (-1, 5)
    assert instance.start.tolist() == [1, 2, 3]
    assert instance.names == ("flow", "units[0]", "units[1]")
    assert instance.function_name(1) == "inequalities['cap'][1]"
    assert instance.function_name(3) == "equalities[0]"
    assert instance.unflatten(instance.start)["units"].tolist() == [2, 3]
    inequalities, equalities = instance.split(np.arange(5))
    assert (inequalities["cap"].tolist(), inequalities["heat"], equalities) == ([0, 1], 2, [3, 4])
    named = instantiate(plant(names="abc", constraint_names="vwxyz"))
    assert (named.names, named.function_name(3)) == (("a", "b", "c"), "y")


def test_check_gives_the_objective_and_the_worst_violation():
    instance = instantiate(plant())
    assert instance.check([2, 2, 3]) == (-9, 0)
    assert instance.check([0, 1, 1]) == (-2, 5)
    assert instance.check([4, 1, 2]) == (3, 7)
    assert instance.check([math.nan, 1, 2])[1] == INF


def test_check_calls_numpy_twins():
    def objective(x):
        return x[0]

    objective.numpy = lambda x: x[0] + 100
    problem = bbbx.Problem(objective, bbbx.Real(shape=1), maximize=True)
    assert instantiate(problem).check([1.0]) == (-101, 0)


def test_functions_are_differentiable_in_args():
    instance = instantiate(plant(maximize=True))
    with jax.enable_x64(True):
        slopes = jax.jacfwd(lambda p: instance.functions(np.array([1.0, 2, 3]), (p,)))(5.0)
    assert [slope.tolist() for slope in slopes] == [-1, [2, 3, 0], [0, 0]]


def test_ready_rows_follow_the_traced_ones():
    pattern = bbbx.Pattern(np.array([0, 0, 1]), np.array([0, 1, 1]))
    linear = pattern, np.array([2.0, 3, 4]), np.array([-1.0, 5])
    rows = ReadyRows(lambda x: jnp.array([x[0] - 1, x[1] ** 2]), *linear)
    problem = bbbx.Problem(
        jnp.sum, bbbx.Real(shape=2), inequalities=rows, equalities=ReadyRows(None, *linear)
    )
    instance, x = instantiate(problem), np.array([1.0, -3])
    model = instance.model
    in_order = (model.constraints(x) - model.row_upper)[np.argsort(model.origin)]
    assert in_order.tolist() == [0, 9, -8, -7, -8, -7]
    assert rows(x).tolist() == [0, 9, -8, -7]
    assert instance.check([0, -2]) == (-2, 7)
    assert instance.function_name(5) == "equalities[1]"
    with jax.enable_x64(True):
        assert np.concatenate(instance.functions(x, ())[1:]).tolist() == in_order.tolist()


def test_an_infinite_constant_decides_a_row():
    limits = np.array([INF, -INF])
    problem = bbbx.Problem(jnp.sum, bbbx.Real(shape=2), inequalities=lambda x: x - limits)
    model = instantiate(problem).model
    assert (model.constraints(np.ones(2)) <= model.row_upper).tolist() == [True, False]
    assert np.isfinite(model.row_upper).all()


def test_new_args_are_not_traced_and_instances_are_independent():
    calls = []

    def objective(x, data, power, on, kind):
        calls.append(kind)
        return jnp.where(on, jnp.exp(data["w"]) @ x**power, x.sum())

    problem = bbbx.Problem(
        objective,
        bbbx.Real(shape=2),
        inequalities=lambda x, data, *_: data["w"] @ x - data["cap"] ** 2,
    )
    weights, x = np.zeros(2, np.float32), np.array([2.0, 3])
    again = functools.partial(instantiate, problem, retrace=False)
    first = again(({"w": weights, "cap": 1.5}, 2, True, "name"))
    weights += 1
    second = again(({"w": jnp.asarray(weights), "cap": 3}, 3, True, "name"))
    third = again(({"w": weights, "cap": 3}, 3, False, "name"))
    assert calls == ["name"]
    for instance, value in ((first, 13), (second, 35 * math.e), (third, 5)):
        assert instance.model.objective(x) == pytest.approx(value) == instance.check(x)[0]
    assert first.model.hessian(x, np.empty(0)).tolist() == [2, 2]
    assert second.model.hessian(x, np.empty(0)) == pytest.approx(6 * math.e * x)
    assert (dense(first.model, x), first.model.row_upper.tolist()) == ([[0, 0]], [2.25])
    assert (dense(second.model, x), second.model.row_upper.tolist()) == ([[1, 1]], [9])


def test_args_may_be_indices_or_go_through_linear_algebra():
    calls = []

    def objective(x, index, matrix):
        calls.append(index)
        return x[index] ** 2 * jnp.linalg.inv(matrix)[0, 0]

    problem, x = bbbx.Problem(objective, bbbx.Real(shape=3)), np.array([1.0, 2, 3])
    instantiate(problem, (1, np.eye(2)))
    calls.clear()
    for index, scale in ((0, 1.0), (2, 1.0), (2, 4.0), (0, 1.0)):
        model = instantiate(problem, (index, scale * np.eye(2)), retrace=False).model
        assert isinstance(model.evaluator, TapeEvaluator)
        assert model.gradient(x).tolist() == (2 * x / scale * (np.arange(3) == index)).tolist()
    assert not calls


def test_tracing_is_in_float64_and_leaves_jax_alone():
    enabled = jax.config.jax_enable_x64
    instance = instantiate(bbbx.Problem(lambda x: (x + 1e-12) - 1, bbbx.Real()))
    assert instance.model.objective([1.0]) == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert instance.check([1.0])[0] == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert jax.config.jax_enable_x64 == enabled


def test_a_problem_pickles_and_notices_a_change():
    problem, x = plant(), np.array([1.0, 2, 3])
    instantiate(problem)
    assert instantiate(pickle.loads(cloudpickle.dumps(problem))).model.objective(x) == -11
    problem.maximize = True
    assert instantiate(problem).model.objective(x) == 11


def test_a_deadline_that_passes_while_tracing_ends_the_set_up():
    deadline, calls = time.monotonic() + 0.2, []

    def slow(x):
        calls.append(None)
        time.sleep(max(deadline - time.monotonic(), 0) + 0.01)
        return x

    for _ in range(2):  # the second time, the deadline has passed before the call
        with pytest.raises(OutOfTime):
            instantiate(bbbx.Problem(slow, bbbx.Real()), deadline=deadline)
    assert len(calls) == 1
    in_time = instantiate(plant(), deadline=time.monotonic() + 600)
    assert in_time.model.hessian(np.ones(3), np.ones(5)).tolist() == [2, -2, -2]


def test_a_model_written_as_a_python_loop():
    def in_a_loop(x, a):
        return sum(jnp.where(x[k] > 0, jnp.sqrt(x[k]), a[k]) * x[k - 1] ** 2 for k in range(30))

    x, problem = np.cos(np.arange(30.0)), bbbx.Problem(in_a_loop, bbbx.Real(shape=30))
    for a in (np.ones(30), np.arange(30.0)):

        def at_once(x, a=a):
            return (jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), a) @ jnp.roll(x, 1) ** 2)[None]

        assert_agrees(instantiate(problem, (a,)).model.evaluator, x, by_jax(at_once, x))


def test_an_object_in_args_is_read_afresh():
    settings = types.SimpleNamespace(scale=2.0)
    problem = bbbx.Problem(lambda x, s: s.scale * x, bbbx.Real(), args=(settings,))
    before = instantiate(problem).model
    settings.scale = 3.0
    assert (before.objective([1.0]), instantiate(problem).model.objective([1.0])) == (2, 3)


def test_an_array_that_is_closed_over_is_read_once():
    scales = np.array([1.0, 2.0])
    instance = instantiate(bbbx.Problem(lambda x: scales @ x**2, bbbx.Real(shape=2)))
    scales *= 10
    assert instance.model.hessian(np.ones(2), np.empty(0)).tolist() == [2, 4]
    assert instance.model.objective(np.ones(2)) == 3
