"""Lifted kinks beside a loss whose Hessian runs through XLA."""

import cloudpickle
import jax.numpy as jnp
import numpy as np

import bbbx
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate


def test_the_hessian_is_the_sum_of_its_parts_also_in_a_copy():
    data = np.random.default_rng(0).normal(size=(1500, 20)) / 5
    problem = bbbx.Problem(
        lambda w: jnp.exp(data @ w).sum(),
        bbbx.Real(-1, 1, shape=20),
        inequalities=lambda w: jnp.abs(w[0]) + w[1] ** 2 - 0.5,
    )
    presolved = prepare(instantiate(problem), declared=None, implied_bounds=True, qcr=True)
    assert presolved.convex and presolved.model.size == 21
    assert presolved.model.evaluator.hessian_program.callback
    w = np.linspace(-0.3, 0.3, 20)
    expected = np.pad(data.T @ (np.exp(data @ w)[:, None] * data), (0, 1))
    expected[1, 1] += 3 * 2
    for model in (presolved.model, cloudpickle.loads(cloudpickle.dumps(presolved.model))):
        found = np.zeros((21, 21))
        found[model.hessian_pattern] = model.hessian(
            presolved.postsolve.forward(w), np.full(model.rows, 3.0)
        )
        np.testing.assert_allclose(found, np.tril(expected), atol=1e-9)
