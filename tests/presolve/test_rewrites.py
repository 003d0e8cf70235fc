"""Presolve on infinite constants, large offsets and small units."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from tapes import program_of

import bbbx
from bbbx.convexity._matrices import Symmetric, is_semidefinite
from bbbx.interval._expressions import Expressions
from bbbx.operators._operator import Op
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

INF = np.inf
Q = np.array([[2.0, 0.3], [0.3, 1.1]])


def presolved(objective, variables, **constraints):
    problem = bbbx.Problem(objective, variables, **constraints)
    return prepare(instantiate(problem), declared=None, implied_bounds=True, qcr=True)


def huber(r, inside=0.0, outside=0.0):
    return jnp.where(abs(r) <= 1, r**2 + inside, 2 * abs(r) - 1 + outside)


def ellipsoid(r, less=0.0):
    return jnp.sqrt(r @ (Q @ r) - less)


CONVEX = {
    "a bracket": (lambda x: jnp.where(x[0] > 5000, 0.1 * x[0] - 500, 0), 0, 1e5),
    "a far kink": (lambda x: jnp.where(x[0] > 1e9, 1e9 * (x[0] - 1e9), 0), 0, 2e9),
    "a far norm": (lambda x: ellipsoid(x - np.array([1e9, 0.3])), -2e9, 2e9),
    "a scaled square": (lambda x: (0.3 * (x[0] - 0.7 * x[1])) * (x[0] - 0.7 * x[1]), -9, 9),
    "a masked maximum": (lambda x: jnp.append(x + np.array([0, -INF]), 0.3).max(), -1, 1),
    "Huber's loss far out": (lambda x: huber(x[0] - 1e9), 0, 2e9),
}
NOT_CONVEX = {
    "an infinite side": (lambda x: -jnp.where(x[0] > 0, x[0], INF), 0, 6),
    "a far fixed charge": (lambda x: jnp.where(x[0] > 1e9, 1e6 * (x[0] - 1e9) + 0.5, 0), 0, 2e9),
    "an absorbed one": (lambda x: jnp.where(x[0] > 1e9, 1e9 * (x[0] - 1e9) + 0.5, 0), 0, 2e9),
    "Huber's loss with a wall": (lambda x: huber(x[0], inside=INF), -3, 3),
    "two far roots": (lambda x: jnp.sqrt((x[0] - 1e9) * (x[0] - 1e9 - 1)), 1e9 + 1, 2e9),
    "a far hole": (lambda x: ellipsoid(x - 1e9, less=1.0), 0, 2e9),
    "nearly a square": (lambda x: (x[0] - x[1]) * (x[0] - (1 + 1e-8) * x[1]), 0, 1e9),
    "a fraction": (lambda x: (0.1 * (x[0] - 1e9) - 1e-9) / (x[0] - 1e9), 1e9 + 1e-6, 1e9 + 1),
    "beyond 1e100": (lambda x: jnp.sin(1e-150 * x[0]) + x[1] ** 2, 1e150, 9e150),
    "a small fixed charge": (lambda x: jnp.where(x[0] > 0, 1e-21, 0), 0, 1),
}


@pytest.mark.parametrize("name", [*CONVEX, *NOT_CONVEX])
def test_only_what_is_convex_is_proved_so(name):
    function, lower, upper = (CONVEX | NOT_CONVEX)[name]
    result = presolved(function, bbbx.Real(lower, upper, 2))
    assert result.convex == (name in CONVEX)
    assert not np.isnan([result.model.row_lower, result.model.row_upper]).any()


def test_an_infinite_side_is_no_maximum():
    problem = bbbx.Problem(
        lambda k: k, bbbx.Integer(0, 6), inequalities=lambda k: 3 - jnp.where(k > 0, k, INF)
    )
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", 0)


def test_a_kink_that_is_infinite_at_the_start():
    problem = bbbx.Problem(
        lambda k: (np.array([3, 5, 2]) / k).max(),
        bbbx.Integer(0, 9, 3),
        inequalities=lambda k: k.sum() - 9,
    )
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", 1.25)


@pytest.mark.parametrize("x", [0.0, -1.0])
def test_an_extended_point_is_finite(x):
    result = presolved(lambda x: jnp.maximum(-jnp.log(x), x), bbbx.Real(0, 3))
    (_, t), model = result.postsolve.forward([x]), result.model
    assert math.isfinite(t) and model.lower[1] <= t <= model.upper[1]


def test_a_lifted_kink_gets_no_bound_that_its_pieces_lack():
    model = presolved(lambda x: (-jnp.log(x)).max(), bbbx.Real(1, INF, 2)).model
    assert model.lower.tolist() == [1, 1, -INF]


def test_a_lifted_piece_keeps_a_small_constant_beside_a_large_one():
    def valley(x):
        return jnp.maximum(1e9 * (x - 1e9) - 0.5, 1e9 * (1e9 - x) - 0.5)

    model = presolved(valley, bbbx.Real(1e9 - 5, 1e9 + 5)).model
    room = model.row_upper - model.constraints(np.array([1e9, -0.5]))
    assert room.tolist() == [0, 0]


@pytest.mark.parametrize("order", [(3, 1, 4), (3, 4, 1), (1, 3, 4)])
def test_terms_cancel_only_if_they_do_so_exactly(order):
    # Register 3 is 1e20·x, and 4 is −1e20·x. Here `1` stands for x itself.
    a, b, c = (0 if r == 1 else r for r in order)
    code = [(Op.MUL, 1, 0, 1), (Op.MUL, 2, 0, 2), (Op.ADD, a, b, a), (Op.ADD, 5, c, 5)]
    program = program_of(1, [1e20, -1e20], code, [6])
    assert Expressions(program, np.zeros(1), np.ones(1)).sum_of(6).terms == {0: 1.0}


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_a_weight_neither_vanishes_nor_overflows(factor):
    code = [(Op.SIN, 0, 0, 0), (Op.MUL, 1, 2, 1), (Op.MUL, 1, 3, 1)]
    graph = Expressions(program_of(1, [factor], code, [4]), np.zeros(1), np.ones(1))
    assert graph.sum_of(4).terms == {3: factor}


def test_entries_of_a_matrix_cancel_only_if_they_do_so_exactly():
    places = np.zeros(3, int)
    assert not is_semidefinite(Symmetric(places[:1], places, places, np.array([1e20, -1, -1e20])))


def test_a_small_negative_bound_is_not_taken_for_zero():
    result = presolved(lambda x: x**3, bbbx.Real(-1, 1), inequalities=lambda x: -1e9 * x - 5e-3)
    assert result.model.lower[0] <= -5e-12 and not result.convex


def test_a_sign_that_a_chain_of_rows_implies_leads_to_a_proof():
    rows = {"inequalities": lambda x: [x[1] - 0.3 - x[0], 0.3 - x[1]]}
    result = bbbx.solve(bbbx.Problem(lambda x: x[0] ** 3 + x[1], bbbx.Real(-5, 5, 2), **rows))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.3))


def test_tiny_bounds_that_were_given_stay():
    result = presolved(jnp.log, bbbx.Real(1e-250, 1e-210))
    assert (result.lower[0], result.upper[0]) == (1e-250, 1e-210)


@pytest.mark.parametrize("weight", [1e-9, 1, 1e9])
def test_an_entropy_leaves_the_rest_of_its_function_alone(weight):
    def function(x):
        return weight * jnp.where(x[0] > 0, x[0] * jnp.log(x[0]), 0) + 0.1 * (x[1] - 1e15)

    result = presolved(function, bbbx.Real(0, [1, 2e15]))
    assert result.convex
    assert result.model.objective(np.array([1, 1e15 + 1])) == pytest.approx(0.1, rel=1e-12)
