"""A mistake in a model gets a message with its cause and its cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.problem._instance import instantiate

THREE = bbbx.Real(shape=3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bbbx.Real(3, 1), "crossed.*lower = 3.0 and upper = 1.0"),
        (lambda: bbbx.Integer([0, 5], 4), r"at index \[1\] are crossed"),
        (lambda: bbbx.Real(math.inf), "crossed"),
        (lambda: bbbx.Real(0, [1, math.nan]), "upper bound contains NaN"),
        (lambda: bbbx.Real("low"), "lower bound must be a number"),
        (lambda: bbbx.Real([0, 0], 1, shape=3), r"do not broadcast to shape=\(3,\)"),
        (lambda: bbbx.Boolean(shape=2.5), "shape must be"),
        (lambda: bbbx.Variable(0, [1, 2, 3], integer=[0, 2]), "not a list of indices"),
        (lambda: bbbx.Problem(jnp.sum, {"a": (0, 1)}), r"variables\['a'\]\[0\] must be made by"),
        (lambda: bbbx.Problem(jnp.sum, bbbx.Boolean), "got the class Boolean"),
        (lambda: bbbx.Problem(jnp.sum, {}), "no variables"),
        (lambda: bbbx.Problem(THREE, jnp.sum), "objective must be a function"),
        (lambda: bbbx.Problem(jnp.sum, THREE, equalities=[jnp.sum]), "one function"),
        (lambda: bbbx.Problem(jnp.sum, THREE, convex="no"), "True, False or None"),
        (lambda: bbbx.Problem(jnp.sum, THREE, names=["a"]), "1 names for 3 variables"),
        (lambda: bbbx.Problem(jnp.sum, THREE, x0=[1, 2]), r"shape \(2,\).*shape \(3,\)"),
        (lambda: bbbx.Problem(jnp.sum, THREE, x0=[1, math.inf, 2]), r"finite.*x\[1\]"),
        (lambda: bbbx.Problem(jnp.sum, {"a": THREE}, x0={"b": 1}), "structure of the variables"),
    ],
)
def test_a_wrong_statement(make, message):
    with pytest.raises(bbbx.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (
            lambda x: np.exp(x).sum(),
            r"objective function \(test_mistakes.py, line \d+\).*jax.numpy",
        ),
        (lambda x: np.array([x[0], x[1]]).sum(), "jax.numpy in place of numpy"),
        (lambda x: np.ones(3)[x[0].astype(int)], r"jnp.asarray\(table\)"),
        (lambda x: x[0] if x[1] > 0 else x[2], "jnp.where"),
        (lambda x: max(x[0], 1), "jnp.maximum"),
        (lambda x: math.exp(x[0]), "jax.numpy in place of math"),
        (lambda x: x[x > 0].sum(), "traced mask"),
        (lambda x: [1, 2][x[0].astype(int)], "Python integer"),
        (lambda x: x, r"scalar, got an array of shape \(3,\).*jnp.sum"),
        (lambda x: (x[0], x), "JAX supplies the derivatives"),
        (lambda x: None, "return statement"),
        (lambda x: x[0] * 1j, "real numbers"),
        (lambda x: x @ np.ones(4), r"x has the shapes \(3,\)"),
        (lambda x, price: price, "missing 1 required.*args"),
    ],
)
def test_a_wrong_objective(objective, message):
    with pytest.raises(bbbx.InputError, match=message):
        instantiate(bbbx.Problem(objective, THREE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inequalities": lambda x: {"cap": x <= 3}}, r"\['cap'\] returned booleans.*x - 3"),
        ({"equalities": lambda x: [x[0], True]}, r"equalities\[1\] returned booleans"),
        ({"equalities": lambda x: None}, "return statement"),
        ({"equalities": lambda x: "x[0] == 1"}, "real numbers, got str"),
        ({"inequalities": lambda x: x / np.array([1, 0, 1])}, r"inequalities\[1\].*NaN or inf"),
        ({"inequalities": jnp.sum, "constraint_names": "ab"}, "2 constraint_names for 1"),
    ],
)
def test_a_wrong_constraint(options, message):
    with pytest.raises(bbbx.InputError, match=message):
        instantiate(bbbx.Problem(jnp.sum, THREE, **options))


def test_args_of_a_wrong_shape():
    problem = bbbx.Problem(jnp.dot, THREE, args=(np.ones(3),))
    with pytest.raises(bbbx.InputError, match=r"args have the shapes \[\(4,\)\].*\[\(3,\)\]"):
        instantiate(problem, (np.ones(4),))


def test_a_solve_inside_jit_points_to_solution_map():
    with pytest.raises(bbbx.InputError, match="solution_map"):
        jax.jit(lambda a: instantiate(bbbx.Problem(jnp.dot, THREE), (a,)))(np.ones(3))
    with pytest.raises(bbbx.InputError, match="solution_map"):
        jax.jit(lambda a: instantiate(bbbx.Problem(lambda x: a @ x, THREE)))(np.ones(3))


def test_a_users_own_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        instantiate(bbbx.Problem(lambda x: x[0] * (1 / 0), THREE))
