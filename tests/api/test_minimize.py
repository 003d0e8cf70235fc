import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, milp

import bbbx


def distance(x):
    return (x[0] - 3.2) ** 2 + (x[1] - 4.4) ** 2


def test_an_allocation_with_args_and_a_dict():
    a = np.array([481.79, 412.04, 365.54, 375.88, 379.75, 632.92, 127.89, 835.71, 200.21])
    b = np.array([5, 4, 3, 3, 3, 5, 1, 6, 1])
    result = bbbx.minimize(
        lambda k, a, b: jnp.sum(a / (b + k)),
        np.zeros(9),
        (a, b),
        bounds=[(0, None)] * 9,
        integrality=1,
        constraints={"type": "eq", "fun": lambda k, total: k.sum() - total, "args": (7,)},
    )
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.bbbx_result.status) == (True, 0, "optimal")
    assert result.fun == pytest.approx(854.8962, abs=1e-4)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ((), [3, 4.4]),
        ({"type": "ineq", "fun": lambda x: 5 - x[0] - x[1], "jac": None}, [2, 3]),
        (LinearConstraint([1, 1], ub=5), [2, 3]),
        (LinearConstraint(scipy.sparse.coo_matrix([[1, 1]]), 10, 12), [4, 6]),
        (([[1, 1]], 5, 5), [2, 3]),
        (NonlinearConstraint(lambda x: [x @ x, x[1]], [-np.inf, 1], [5, 1]), [2, 1]),
        ([NonlinearConstraint(lambda x: x**2, 0, 9), LinearConstraint([[1, -1]], 0.5)], [3, 2.5]),
    ],
)
def test_each_kind_of_constraint(constraints, expected):
    result = bbbx.minimize(
        distance, [0.5, 20], bounds=Bounds(0, 9), integrality=[1, 0], constraints=constraints
    )
    assert result.x == pytest.approx(expected, abs=1e-5)


def test_a_linear_problem_agrees_with_milp():
    random = np.random.default_rng(1)
    cost, matrix = random.normal(size=6), random.integers(-3, 4, (4, 6))
    given = {
        "bounds": Bounds(-2, 3),
        "integrality": [1, 1, 1, 1, 0, 0],
        "constraints": LinearConstraint(matrix, [-np.inf, -1, 2, 0.5], [3, 4, 2, np.inf]),
    }
    ours, theirs = bbbx.minimize(lambda x: cost @ x, np.zeros(6), **given), milp(cost, **given)
    assert ours.fun == pytest.approx(theirs.fun)
    assert ours.keys() >= theirs.keys()


def test_statuses_are_those_of_milp():
    empty = bbbx.minimize(distance, [0, 0], integrality=1, constraints=([[1, 0]], 0.2, 0.8))
    assert (empty.status, empty.success, empty.x) == (2, False, None)
    assert bbbx.minimize(lambda x: x, 0.0, bounds=[(None, 1)]).status == 3
    options = {"maxiter": 1, "classic": True, "disp": False, "convex": True}
    assert bbbx.minimize(distance, [0, 0], integrality=1, options=options).status == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"bounds": (0, 1, 2)}, "pair for each"),
        ({"bounds": [(2, 1), (0, 1)]}, "crossed"),
        ({"integrality": [1, 4]}, "semi-continuous"),
        ({"integrality": [1, 0, 1]}, "integrality has the shape"),
        ({"constraints": LinearConstraint([1, 1, 1])}, "3 columns"),
        ({"constraints": LinearConstraint([1, 1], 2, 1)}, "crossed"),
        ({"constraints": LinearConstraint([1, math.nan], 0, 1)}, "finite"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "2 values, but 3"),
        ({"constraints": {"type": "le", "fun": distance}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x <= 3}}, "booleans"),
        ({"constraints": distance}, "must be a LinearConstraint"),
        ({"options": {"time_limt": 1}}, "no option 'time_limt'"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises(bbbx.InputError, match=message):
        bbbx.minimize(distance, [0, 0], **given)
