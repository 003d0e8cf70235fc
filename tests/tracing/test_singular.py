"""A singular matrix is undefined in whatever way it is inverted, and a badly scaled one is not."""

import itertools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as scipy_linalg
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import cholesky, det, inv, qr, slogdet, solve

import bbbx
from bbbx.compiled._deadline import Clock
from bbbx.problem._instance import instantiate, state

ROWS = np.random.default_rng(0).normal(size=(6, 3)).round(2)
CHOICES = np.array(list(itertools.product([0.0, 1.0], repeat=6)))
ONES = np.ones(3)


def gram(z, rows=ROWS):
    chosen = rows * z[:, None]
    return chosen.T @ chosen


FORMS = {
    "inv": lambda z: jnp.trace(inv(gram(z))),
    "solve": lambda z: solve(gram(z), z[:3] + 1).sum(),
    "cho_solve": lambda z: scipy_linalg.cho_solve(scipy_linalg.cho_factor(gram(z)), ONES).sum(),
    "cholesky": lambda z: jnp.log(jnp.diag(cholesky(gram(z)))).sum(),
    "lu_solve": lambda z: scipy_linalg.lu_solve(scipy_linalg.lu_factor(gram(z)), ONES).sum(),
    "qr": lambda z: scipy_linalg.solve_triangular(qr(ROWS * z[:, None])[1], ONES) @ ONES,
    "slogdet": lambda z: slogdet(gram(z))[1],
    "det of order 3": lambda z: 1 / det(gram(z)),
    "vmap": lambda z: jax.vmap(inv)(jnp.stack([gram(z), gram(z + 1)])).sum(),
    "scan": lambda z: lax.scan(lambda c, _: (solve(gram(z), c), None), ONES, None, 2)[0].sum(),
    "cond": lambda z: lax.cond(z[0] < 2, lambda: inv(gram(z)).sum(), lambda: 0.0),
    "jit": jax.jit(lambda z: inv(gram(z)).sum()),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_function_has_a_value_just_where_the_matrix_is_regular(name):
    problem, is_regular = bbbx.Problem(FORMS[name], bbbx.Boolean(6)), CHOICES.sum(1) >= 3
    statement = state(problem, None, True, Clock())
    assert [np.isfinite(statement.check(z)[0]) for z in CHOICES] == is_regular.tolist()
    model = statement.compiled(Clock()).model
    if model.evaluator.value_program.callback:
        assert [np.isfinite(model.objective(z)) for z in CHOICES] == is_regular.tolist()
        assert (np.isfinite(model.evaluator.values_at(CHOICES)[:, 0]) == is_regular).all()


def test_no_scaling_of_rows_and_columns_makes_a_matrix_singular_or_regular():
    def scaled(z, left, right):
        return slogdet(left[:, None] * (gram(z) @ np.triu(ROWS[:3])) * right)[1]

    problem, random = bbbx.Problem(scaled, bbbx.Boolean(6)), np.random.default_rng(1)
    for _ in range(5):
        instance = instantiate(problem, tuple(10.0 ** random.uniform(-30, 30, (2, 3))))
        assert (np.isfinite([instance.check(z)[0] for z in CHOICES]) == (CHOICES.sum(1) >= 3)).all()


@pytest.mark.parametrize(
    ("criterion", "order"),
    [
        (lambda linalg, a: linalg.inv(a).trace(), 3),
        (lambda linalg, a: linalg.slogdet(a)[1], 3),
        (lambda linalg, a: linalg.slogdet(a)[1], 2),
        (lambda linalg, a: 1 / linalg.det(a), 2),
    ],
)
def test_the_optimum_is_that_of_the_regular_designs(criterion, order):
    rows = ROWS[:, :order]
    problem = bbbx.Problem(
        lambda z: criterion(jnp.linalg, gram(z, rows)),
        bbbx.Boolean(6),
        inequalities=lambda z: z.sum() - 4,
    )
    best = min(criterion(np.linalg, gram(z, rows)) for z in CHOICES if order <= z.sum() <= 4)
    seen = []
    result = bbbx.solve(problem, x0=np.arange(6) < order - 1, callback=seen.append)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))
    assert all(found.x.sum() >= order for found in seen)


def test_columns_that_are_always_dependent_give_no_point():
    rows = np.c_[ROWS[:, :2], ROWS[:, :2] @ [0.3, 0.7]]
    problem = bbbx.Problem(lambda z: jnp.trace(inv(rows.T @ (z[:, None] * rows))), bbbx.Boolean(6))
    instance = instantiate(problem)
    assert not np.isfinite([instance.check(z)[0] for z in CHOICES]).any()


def test_a_determinant_may_be_zero():
    problem = bbbx.Problem(lambda z: det(gram(z)) - 1e-3 * z.sum(), bbbx.Boolean(6))
    best = min(np.linalg.det(gram(z)) - 1e-3 * z.sum() for z in CHOICES)
    assert bbbx.solve(problem).fun == pytest.approx(best)
