import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tapes import SEEDS

import bbbx
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

N = 6
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=N)))


def wild(x, data):
    """Indefinite quadratic, cubic and trigonometric terms."""
    square, a, b = data
    return x @ square @ x + a @ (x * jnp.roll(x, 1) * jnp.roll(x, 2)) + jnp.sin(b @ x) + b @ x**3


WILD = bbbx.Problem(
    lambda x, data: wild(x, data[0]),
    bbbx.Boolean(N),
    inequalities=lambda x, data: wild(x, data[1]) - 1,
    equalities=lambda x, data: wild(x, data[2]) - wild(np.eye(N)[0], data[2]),
    args=([(np.ones((N, N)), np.ones(N), np.ones(N))] * 3,),
)


def dense(pattern, values, shape):
    matrix = np.zeros(shape)
    matrix[pattern] = values
    return matrix


def least_eigenvalue(model, x, function=0, sign=1):
    weights = sign * np.eye(model.nonlinear_rows + 1)[function]
    values = model.evaluator.hessian(x, weights)
    return np.linalg.eigvalsh(dense(model.hessian_pattern, values, (model.size,) * 2), "L")[0]


def presolved(objective, variables, *, classic=True, shift="per-variable", **constraints):
    instance = instantiate(bbbx.Problem(objective, variables, **constraints))
    return prepare(
        instance, declared=None, implied_bounds=not classic, qcr=not classic, shift=shift
    )


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(["per-variable", "uniform"]))
def test_a_shifted_problem_is_convex_and_the_same_at_corners(seed, shift):
    rng = np.random.default_rng(seed)
    data = [(rng.normal(size=(N, N)), *rng.normal(size=(2, N))) for _ in range(3)]
    instance = instantiate(WILD, (data,))
    result = prepare(instance, declared=None, implied_bounds=False, qcr=False, shift=shift)
    model, given_model = result.model, instance.model
    if result.infeasible:
        assert all(instance.check(x)[1] > 1e-6 for x in CORNERS)
        return
    assert result.convex and len(result.shifts) == 4
    assert model.origin.tolist() == [0, 1, 1]
    for x in CORNERS[::5]:
        assert model.objective(x) == given_model.objective(x)
        assert (model.constraints(x) == given_model.constraints(x)[model.origin]).all()
    for x in rng.choice([0, 1, *rng.random(3)], (10, N)):
        for function, sign in enumerate([1, 1, 1, -1]):
            assert least_eigenvalue(model, x, function, sign) >= 0


def test_the_shifted_derivatives_belong_to_the_shifted_values():
    square = np.random.default_rng(0).normal(size=(N, N))
    rows = {"equalities": lambda x: x[:4] @ np.array([1, 2, 1, 1]) - 2}
    model = presolved(lambda x: x @ square @ x, bbbx.Boolean(N), classic=False, **rows).model
    x, steps = np.linspace(0.1, 0.9, N), np.eye(N) / 2
    slopes = [model.objective(x + step) - model.objective(x - step) for step in steps]
    bends = [model.gradient(x + step) - model.gradient(x - step) for step in steps]
    assert model.gradient(x) == pytest.approx(slopes)
    hessian = dense(model.hessian_pattern, model.hessian(x, np.zeros(1)), (N, N))
    assert hessian == pytest.approx(np.tril(bends))
    assert least_eigenvalue(model, x) >= 0
    for corner in CORNERS[CORNERS[:, :4] @ [1, 2, 1, 1] == 2]:
        assert model.objective(corner) == pytest.approx(corner @ square @ corner, abs=1e-12)


def test_alpha_for_a_star():
    # The Hessian's eigenvalues are ±2 and 0. Each edge alone needs 1 at both its ends.
    def star(x):
        return x[0] * x[1:].sum()

    uniform = presolved(star, bbbx.Boolean(5), shift="uniform").shifts["objective"]
    assert uniform == pytest.approx([2] * 5)
    assert presolved(star, bbbx.Boolean(5)).shifts["objective"].sum() == pytest.approx(8, rel=0.01)
    assert not presolved(star, bbbx.Boolean(5), shift="none").convex


def test_any_two_values_count_as_boolean():
    result = presolved(lambda x: x[0] * x[1], bbbx.Integer([3, -8], [4, -7]))
    assert result.convex
    assert result.model.objective(np.array([4.0, -8.0])) == -32
    assert not presolved(lambda x: x[0] * x[1], bbbx.Integer(0, 2, 2)).convex


@pytest.mark.parametrize(
    ("function", "alpha"),
    [
        (lambda x: 3 * x[0] * x[1] + x[1] ** 2, 4.5),  # 3² / 2
        (lambda x: x[0] * x[1] + jnp.exp(x[1]), 1.0),  # 1² / exp(0)
        (lambda x: x[0] * x[1], None),
        (lambda x: x[0] - x[1] ** 2, None),
        (lambda x: -jnp.abs(x[0] - 0.5), None),
        (lambda x: jnp.floor(2 * x[0] + x[1]), None),
        (lambda x: jnp.sqrt(x[0]), None),
    ],
)
def test_mixed_problems_and_functions_without_a_hessian_bound(function, alpha):
    result = presolved(function, bbbx.Variable(0, 1, integer=np.array([True, False])))
    assert result.convex_as_written == (alpha is not None)
    assert alpha is None or result.shifts["objective"] == pytest.approx([alpha, 0])


def test_a_strictly_convex_quadratic_gets_a_negative_alpha():
    def spread(x):
        return x @ x + (x.sum() - 3.5) ** 2

    assert presolved(spread, bbbx.Boolean(20), classic=False).shifts["objective"] == pytest.approx(
        [-2] * 20, abs=0.02
    )
    assert not presolved(spread, bbbx.Boolean(20)).shifts
