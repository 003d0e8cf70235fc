"""No false claim about problems with published optima, wherever the search is stopped."""

import runpy

import jax.numpy as jnp
import pytest
from places import ROOT
from problems import paper_example, synthesis

import bbbx


def ex1221():
    """From MINLPLib, as is the next."""
    problem = bbbx.Problem(
        lambda v: jnp.array([2, 3]) @ v[0] + jnp.array([1.5, 2, -0.5]) @ v[1],
        [bbbx.Real(0, 10, 2), bbbx.Boolean(3)],
        inequalities=lambda v: [
            v[0][0] + v[1][0] - 1.6,
            1.333 * v[0][1] + v[1][1] - 3,
            v[1][2] - v[1][0] - v[1][1],
        ],
        equalities=lambda v: [v[0][0] ** 2 + v[1][0] - 1.25, v[0][1] ** 1.5 + 1.5 * v[1][1] - 3],
    )
    return problem, 7.667180069


def nvs04():
    def cost(k):
        return 100 * (0.5 + k[1] - (0.6 + k[0]) ** 2) ** 2 + (0.4 - k[0]) ** 2

    return bbbx.Problem(cost, bbbx.Integer(0, 200, 2)), 0.72


def haverly():
    return runpy.run_path(str(ROOT / "examples" / "pooling.py"))["problem"], 400


def akoka():
    return paper_example(), 829


@pytest.mark.parametrize("make", [synthesis, ex1221, nvs04, haverly, akoka])
def test_no_false_claim_on_a_published_problem(make):
    problem, optimum = make()
    sign, slack = (-1 if problem.maximize else 1), 1e-5 * max(1, abs(optimum))
    stops = [{"node_limit": nodes} for nodes in (0, 1, 2, 5, 25)]
    for options in [*stops, {"prove": False}, {"classic": True}, {}]:
        result = bbbx.solve(problem, **options)
        assert result.status not in ("infeasible", "unbounded"), options
        assert sign * (result.bound - optimum) <= slack, options
        assert result.fun is None or sign * (optimum - result.fun) <= slack, options
        assert result.status != "optimal" or abs(result.fun - optimum) <= slack, options
    assert result.status == "optimal"
