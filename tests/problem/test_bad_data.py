"""A datum that leaves a function without a value is named, and proves no infeasibility."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln

import bbbx
from bbbx.problem._instance import instantiate

COST, GAPPY = np.array([2.0, 1.0, np.inf]), np.array([2.0, np.nan, 1.0])
CHOICE = bbbx.Boolean(3)
WHERE = {
    "tape": lambda z: 0.0,
    "xla": lambda z: gammaln(z[0] + 1),
}
BAD = {
    "inf times a Boolean": (
        lambda z, a: COST @ z,
        "inf at [2] of a closed-over array of shape (3,)",
    ),
    "NaN in an array": (lambda z, a: jnp.sum((z - GAPPY) ** 2), "nan at [1] of a closed-over"),
    "NaN literal": (lambda z, a: (z[0] - np.nan) ** 2, "the constant nan"),
    "inf literal": (lambda z, a: z[0] ** 2 - np.inf, "the constant inf"),
    "args": (lambda z, a: jnp.sum(a["cost"] * z**2), "inf at args[0]['cost'][2]"),
    "scalar in args": (lambda z, a: jnp.exp(z[0] * a["mean"]), "nan at args[0]['mean']"),
    "under jit": (lambda z, a: jax.jit(lambda z: jnp.sin(z @ GAPPY))(z), "nan at [1] of a closed"),
    "in a scan": (
        lambda z, a: lax.scan(lambda c, t: (c + t * np.nan, None), 0.0, z**2)[0],
        "the constant nan",
    ),
}
ARGS = ({"cost": COST, "mean": np.nan},)


@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("name", BAD)
def test_an_objective_that_is_nowhere_finite_is_an_error(name, where):
    function, datum = BAD[name]
    problem = bbbx.Problem(lambda z, a: function(z, a) + WHERE[where](z), CHOICE, args=ARGS)
    with pytest.raises(bbbx.InputError, match=f"the objective .* reads {re.escape(datum)}"):
        bbbx.solve(problem)


@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("power", [1, 3])
def test_so_is_a_constraint_that_is_always_nan(where, power):
    problem = bbbx.Problem(
        lambda z, limit: z.sum(),
        CHOICE,
        inequalities=lambda z, limit: {"load": z**power - limit + WHERE[where](z)},
        args=(GAPPY,),
    )
    with pytest.raises(bbbx.InputError, match=r"\['load'\]\[1\].* reads nan at args\[0\]\[1\]"):
        bbbx.solve(problem)


def test_so_is_an_infinity_that_finite_data_give():
    problem = bbbx.Problem(lambda z, n: z @ z + jnp.log(n), CHOICE, args=(1.0,))
    assert bbbx.solve(problem).fun == 0
    with pytest.raises(bbbx.InputError, match="from its data alone"):
        bbbx.solve(problem, args=(0.0,))
    values = jax.vmap(bbbx.solution_map(problem))(jnp.array([1.0, 0.0]))[1]
    np.testing.assert_array_equal(values, [0, np.nan])


RIGHT = {
    "where": (lambda z: jnp.where(z > 0.5, COST, 0).sum(), 1),
    "masked": (lambda z: jnp.where(np.isnan(GAPPY), 5, GAPPY) @ z, 1),
    "nansum": (lambda z: jnp.nansum(GAPPY * z) + 1, 1),
    "minimum": (lambda z: jnp.minimum(COST, 3) @ z, 1),
    "table": (lambda z: jnp.asarray(COST)[(z @ np.arange(3)).astype(int)], 1),
    "denominator": (lambda z: (z / COST).sum() + 1, 1),
    "exponent": (lambda z: jnp.exp(-COST * (z + 1)).min() + 1, 1),
    "slice": (lambda z: (COST * (z + 1))[1], 1),
}


@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("name", RIGHT)
def test_data_that_are_kept_out_of_the_result_are_no_error(name, where):
    function, least = RIGHT[name]
    problem = bbbx.Problem(
        lambda z: function(z) + WHERE[where](z), CHOICE, equalities=lambda z: z.sum() - 1
    )
    assert bbbx.solve(problem).fun == pytest.approx(least)


def test_a_table_that_is_mostly_infinite_is_no_error_in_xla():
    table = np.where(np.arange(200) == 150, 3.0, np.inf)
    problem = bbbx.Problem(
        lambda k: jnp.asarray(table)[k.astype(int)] + 0 * gammaln(k + 1), bbbx.Integer(0, 199)
    )
    assert bbbx.solve(problem).x == 150


def test_the_data_that_an_objective_reads_are_named_on_request():
    def cause(objective):
        problem = bbbx.Problem(
            objective, CHOICE, inequalities=lambda z, a: z - a["cost"], args=ARGS
        )
        return instantiate(problem).undefined_objective_cause()

    assert cause(lambda z, a: jnp.log(z - 1).sum() + jax.nn.logsumexp(z)) == ""
    assert cause(lambda z, a: jnp.where(z > 0.5, a["cost"], 0).sum()) == (
        "The objective reads inf at args[0]['cost'][2]."
    )
