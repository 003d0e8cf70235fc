import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.operators._operator import Op
from bbbx.presolve._lift_kinks import lift
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

A = np.random.default_rng(0).normal(size=(5, 2))

# The objective, a constraint, and the number of variables to add.
CASES = {
    "absolute value": (lambda x: jnp.abs(x[0] - 0.3) + x[1] ** 2, jnp.sum, 1),
    "least deviations": (lambda x: jnp.abs(A @ x - 0.1).sum(), jnp.sum, 5),
    "largest of several": (lambda x: (A @ x).max(), jnp.sum, 1),
    "nested": (lambda x: jnp.exp(jnp.maximum(jnp.abs(x[0]), x[1] ** 2)), jnp.sum, 2),
    "smallest": (lambda x: -jnp.log(jnp.minimum(x[0] + 4, 5 - x[1])), jnp.sum, 1),
    "in a constraint": (lambda x: x @ x, lambda x: jnp.abs(x).sum() - 1, 2),
    "shared": (lambda x: jnp.abs(x[0]) + x[1], lambda x: jnp.abs(x[0]) - x[1], 1),
    "where": (lambda x: jnp.where(x[0] > x[1], x[0], x[1]), jnp.sum, 1),
    "beside logsumexp": (lambda x: jax.nn.logsumexp(400 * x) + jnp.abs(x[0]), jnp.sum, 1),
}


def holds(model, x):
    activity = model.constraints(x)
    inside = (model.lower <= x) & (x <= model.upper)
    return inside.all() and (activity <= model.row_upper + 1e-12).all()


@pytest.mark.parametrize("declared", [None, True])
@pytest.mark.parametrize("name", CASES)
def test_the_lifted_model_has_the_same_least_value_at_each_point(name, declared):
    objective, constraint, added = CASES[name]
    instance = instantiate(bbbx.Problem(objective, bbbx.Real(-3, 3, 2), inequalities=constraint))
    result = prepare(instance, declared=declared, implied_bounds=True, qcr=True)
    model, rng = result.model, np.random.default_rng(1)
    assert result.convex and model.size == len(result.lower) == 2 + added
    assert sorted(model.origin)[-2:] == [-1, 0]
    if "logsumexp" not in name:
        assert not np.isin(model.evaluator.value_program.code[:, 0], [Op.ABS, Op.MAX, Op.MIN]).any()
    for x in rng.uniform(-1, 1, (40, 2)) * rng.choice([0.5, 3], (40, 1)):
        (value, violation), point = instance.check(x), result.postsolve.forward(x)
        assert model.objective(point) == pytest.approx(value)
        assert holds(model, point) == (violation == 0)
        point[2:] += rng.normal(0.1, 0.2, added)
        assert not holds(model, point) or (
            violation == 0 and model.objective(point) >= value - 1e-9
        )


def test_a_kink_in_concave_position_is_not_lifted():
    instance = instantiate(bbbx.Problem(lambda x: x**2 - jnp.abs(x), bbbx.Real(-3, 3)))
    assert lift(instance.model, math.inf) is None
