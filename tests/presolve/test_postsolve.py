"""The stack of records leads both ways, whatever the presolvers do to the variables."""

import itertools
import pickle
import subprocess
import sys

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from presolvers import drop_fixed, permute, presolving_with

import bbbx
from bbbx.presolve._postsolve import ABSENT, Extension, Postsolve, Transform
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

PRICES = jnp.array([4.0, 1.0, 3.0, 0.5])


def add_sums(x):
    x[3:] = x[0] + x[1], x[1] + x[2]


class Halved(Transform):
    """The second variable is half of the first."""

    digest = "halved"

    def backward(self, x):
        x = super().backward(x)
        x[1] = x[0] / 2
        return x


def stack():
    """(a, b, c) → (a, b, c, a + b, b + c) → (b + c, c, a), where b = a / 2."""
    lower, upper = np.arange(5.0), 10 + np.arange(5.0)
    grown = Extension(lower[:3], upper[:3], 5, [add_sums])
    return Postsolve(3, 0).then(grown).then(Halved(lower, upper, np.array([4, 2, 0])))


def test_points_and_boxes_pass_through_each_record_in_turn():
    postsolve = pickle.loads(pickle.dumps(stack()))
    assert postsolve.forward([6, 3, 4]).tolist() == [7, 4, 6]
    assert postsolve.backward(np.array([7.0, 4.0, 6.0, np.nan])).tolist() == [6, 3, 4]
    box = postsolve.backward_box(np.array([5.0, 3.0, 2.0]), np.array([9.0, 8.0, 7.0]))
    assert np.array(box).tolist() == [[2, 1, 3], [7, 11, 8]]
    assert postsolve.digest == "halved"


def test_a_variable_keeps_its_number():
    postsolve = stack()
    assert not postsolve.keeps_order
    assert [postsolve.number(column) for column in range(5)] == [3, 2, 0, 4, 5]
    assert [postsolve.column(number) for number in range(6)] == [2, ABSENT, 1, 0, 3, 4]
    assert postsolve.forward_values(np.array([10, 20, 30]), 0).tolist() == [0, 30, 10]
    assert postsolve.backward_values(np.array([10, 20, 30]), 0).tolist() == [30, 0, 20]


def test_the_way_back_from_appended_variables_is_a_view():
    postsolve, x = Postsolve(3, 0, stack().records[:1]), np.arange(5.0)
    assert postsolve.keeps_order
    assert postsolve.backward(x).tolist() == [0, 1, 2]
    assert postsolve.backward(x).base is x


def priced():
    """A table, a kink and a fixed variable, between two free ones."""
    return bbbx.Problem(
        lambda v: PRICES[v["k"].astype(int)] + abs(v["x"] - v["fixed"]) + v["x"] ** 2,
        {"k": bbbx.Integer(0, 3), "fixed": bbbx.Real(2, 2), "x": bbbx.Real(-3, 3)},
        inequalities=lambda v: v["k"] + v["x"] + v["fixed"] - 4,
    )


def presolved_for(instance):
    return prepare(instance, declared=None, implied_bounds=True, qcr=True)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("presolver", [permute, drop_fixed])
def test_the_presolved_model_agrees_with_the_problem(presolver, last):
    instance = instantiate(priced())
    with presolving_with(presolver, last=last):
        presolved = presolved_for(instance)
    model, postsolve = presolved.model, presolved.postsolve
    assert presolved.convex
    assert model.size > instance.model.size
    for k, x in itertools.product(range(4), (-2.5, 0.25, 1.5)):
        point = instance.flatten({"k": k, "fixed": 2, "x": x})
        there = postsolve.forward(point)
        assert model.objective(there) == pytest.approx(PRICES[k] + abs(x - 2) + x**2)
        assert model.violations(there).max() == pytest.approx(max(k + x - 2, 0))
        assert postsolve.backward(there).tolist() == point.tolist()


def test_a_worker_needs_no_jax_for_it():
    with presolving_with(permute, last=True):
        postsolve = presolved_for(instantiate(priced())).postsolve
    program = (
        "import pickle, sys; postsolve = pickle.load(sys.stdin.buffer); "
        "print(postsolve.backward(postsolve.forward([2, 1, 0.5])).tolist(), 'jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=cloudpickle.dumps(postsolve), capture_output=True
    )
    assert done.stdout.decode().strip() == "[2.0, 1.0, 0.5] False", done.stderr


@pytest.mark.parametrize("last", [False, True])
def test_describe_names_the_users_variables(last):
    problem = bbbx.Problem(
        lambda v: v["a"] ** 2 + v["k"] * v["t"] + v["z"],
        {"a": bbbx.Real(0, 1), "k": bbbx.Integer(0, 5), "t": bbbx.Real(-1), "z": bbbx.Real(0, 1)},
    )
    with presolving_with(permute, last=last):
        found = bbbx.describe(problem)
    assert found.obstacles == {"objective": ("k", "t")}
    assert found.needs_bounds == ("t",)
