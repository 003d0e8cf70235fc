"""Lifting a kink leaves the other functions' tapes as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.presolve import _lift_kinks, _new_functions
from bbbx.problem._instance import instantiate

A = np.random.default_rng(0).normal(size=(7, 3))


def loss(x):
    return jnp.logaddexp(0, A @ x).sum()


def soft_maximum(x):
    return jax.nn.logsumexp(400 * A @ x)


# The objective, the rows, the same rows with t for |x₀|, and how many functions are built again.
CASES = {
    "links": (loss, lambda x: jnp.abs(x[0]) - 2 * x[1], lambda x, t: jnp.zeros(0), 0),
    "beside a choice that stays": (
        soft_maximum,
        lambda x: jnp.abs(x[0]) - 1,
        lambda x, t: jnp.zeros(0),
        0,
    ),
    "among other rows": (
        loss,
        lambda x: jnp.array(
            [jnp.abs(x[0]) ** 1.5 + x[2] ** 2, jnp.abs(x[0]) - 2, jnp.exp(x[1] + x[2])]
        ),
        lambda x, t: jnp.array([t**1.5 + x[2] ** 2, jnp.exp(x[1] + x[2])]),
        1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_untouched_functions_keep_their_tapes_and_derivatives(name, monkeypatch):
    objective, rows, lifted_rows, rebuilt = CASES[name]
    model = instantiate(bbbx.Problem(objective, bbbx.Real(-3, 3, 3), inequalities=rows)).model
    built, build = [], _new_functions.differentiated

    def counting(program, deadline):
        built.append(len(program.outputs))
        return build(program, deadline)

    monkeypatch.setattr(_new_functions, "differentiated", counting)
    evaluator = _lift_kinks.lift(model, np.inf).model.evaluator
    assert sum(built) == rebuilt

    def functions(v):
        return jnp.append(objective(v[:3]), lifted_rows(v[:3], v[3]))

    # At x₀ = 0 the curvature of |x₀|^1.5 is infinite, and none of it may be left.
    v, weights = np.array([0.0, 0.002, -0.001, 0.7]), np.arange(1.0, 1 + len(evaluator.degree))
    jacobian, hessian = np.zeros((len(weights), 4)), np.zeros((4, 4))
    jacobian[evaluator.jacobian_pattern] = evaluator.jacobian(v)
    hessian[evaluator.hessian_pattern] = evaluator.hessian(v, weights)
    with jax.enable_x64():
        assert evaluator.values(v) == pytest.approx(functions(v))
        assert jacobian == pytest.approx(jax.jacobian(functions)(v))
        assert hessian == pytest.approx(np.tril(jax.hessian(lambda v: weights @ functions(v))(v)))
