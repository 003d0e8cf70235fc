"""Bounds that do not depend on units, on the models that people write. Optima are by algebra."""

import logging
import math
import time
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.search.bounds._certificate import Certifier
from bbbx.search.bounds._dual_correction import correct_duals
from bbbx.search.bounds._elimination import basic_solution
from bbbx_grg import GRG

INF = math.inf
EPOCH = 1.7e9


def assert_optimal(result, optimum, within=1e-6):
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=within, abs=within)
    assert result.bound <= optimum + within * max(1.0, abs(optimum))


def fit(loss, spacing, y):
    t = EPOCH + spacing * np.arange(len(y))
    return bbbx.Problem(lambda w: jnp.sum(loss(w[0] * t + w[1] - np.array(y))), bbbx.Real(shape=2))


@pytest.mark.parametrize("spacing", [86400, 3600, 60])
@pytest.mark.parametrize(
    ("loss", "y", "optimum"),
    [(jnp.square, [10, 20, 30], 0), (jnp.square, [10, 23, 30], 6), (jnp.abs, [10, 23, 30], 3)],
)
def test_a_line_through_timestamps(loss, y, optimum, spacing):
    assert_optimal(bbbx.solve(fit(loss, spacing, y)), optimum)


@pytest.mark.parametrize("spacing", [3600, 1])
def test_a_fit_whose_curvature_fades_claims_nothing_false(spacing):
    """The line through the points costs 3·log 2, and far from it the loss is all but straight."""
    result = bbbx.solve(fit(lambda r: jnp.logaddexp(r, -r), spacing, [10, 20, 30]))
    assert result.bound <= 3 * math.log(2) + 1e-5
    assert result.status == "feasible" or result.fun == pytest.approx(3 * math.log(2), rel=1e-5)


def assert_claims_nothing_beyond(result, value):
    """`value` is that of a feasible point."""
    assert result.bound <= value + 1e-6 * abs(value)
    assert result.status != "optimal" or result.fun <= value + 1e-5 * abs(value) + 1e-9


def test_a_line_through_many_timestamps():
    seconds = np.linspace(0, 3600, 8000)
    y = 3 + seconds / 720 + 1e-3 * np.sin(np.arange(8000))
    problem = bbbx.Problem(
        lambda w: jnp.sum((w[0] * (EPOCH + seconds) + w[1] - y) ** 2), bbbx.Real(shape=2)
    )
    optimum = np.polyfit(seconds, y, 1, full=True)[1][0]
    assert bbbx.solve(problem).fun == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("limit", [INF, 1e15])
def test_a_parabola_through_dates_claims_nothing_false(limit):
    """The data are exact and on a parabola, but the Hessian is singular in float64."""
    dates = 20240101.0 + np.arange(20)
    design, y = np.vander(dates, 3), (dates - 20240110) ** 2
    problem = bbbx.Problem(lambda w: jnp.sum((design @ w - y) ** 2), bbbx.Real(-limit, limit, 3))
    assert_claims_nothing_beyond(bbbx.solve(problem), 0.0)


@pytest.mark.parametrize("cost", [1e-3, 1e-5])
def test_a_cost_that_a_penalty_drowns_in_the_gradient_is_not_forgotten(cost):
    problem = bbbx.Problem(
        lambda x: 1e12 * (x[0] - x[1]) - cost * x[1],
        bbbx.Real(0, 1e6, 2),
        inequalities=lambda x: x[1] - x[0],
    )
    assert_claims_nothing_beyond(bbbx.solve(problem), -1e6 * cost)


def test_float32_before_a_jump_claims_nothing_false():
    """10·0.7 rounds to 7 in float32, and is below 7 if only the 0.7 is rounded so."""
    problem = bbbx.Problem(
        lambda k: k,
        bbbx.Integer(1, 100),
        inequalities=lambda k: 7 - jnp.floor(jnp.float32(k) * np.float32(0.7)),
    )
    assert_claims_nothing_beyond(bbbx.solve(problem), 10)


def test_nearly_parallel_rows_are_no_ray():
    problem = bbbx.Problem(
        lambda x: -x[0],
        bbbx.Real(0, shape=2),
        inequalities=lambda x: [x[0] - x[1] - 1, (1 + 1e-12) * x[1] - x[0]],
    )
    assert bbbx.solve(problem).status != "unbounded"


@pytest.mark.parametrize("penalty", [1e9, 1e15])
def test_a_small_cost_beside_a_penalty(penalty):
    problem = bbbx.Problem(lambda v: penalty * v[0] - 0.01 * v[1], bbbx.Real(0, [INF, 1e6]))
    assert_optimal(bbbx.solve(problem), -10_000)


@pytest.mark.parametrize("backend", ["grg", "slsqp", "ipopt"])
def test_a_gentle_row_beside_a_steep_slack_is_not_infeasible(backend):
    problem = bbbx.Problem(
        lambda v: v[0],
        bbbx.Real(0, [1, 2e6, 2e6]),
        inequalities=lambda v: 1e6 * v[0] + ((v[1] + v[2]) / 1e6 - 1) ** 2 - 0.25,
    )
    assert_optimal(bbbx.solve(problem, backend=backend), 0)


@pytest.mark.parametrize("gain", [jnp.log, lambda x: jnp.log(jnp.log(x + 2)) + 1e9])
def test_a_slow_endless_rise_has_no_bound(gain):
    variables = [bbbx.Real(1), bbbx.Boolean()]
    result = bbbx.solve(bbbx.Problem(lambda v: gain(v[0]) - v[1], variables, maximize=True))
    assert result.status in ("feasible", "unbounded")
    assert result.bound == INF


@pytest.mark.parametrize("big", [1e9, 1e13, 1e17])
def test_a_constant_beside_a_big_m_keeps_its_digits(big):
    problem = bbbx.Problem(
        lambda v: -v[0] - 10 * v[1],
        [bbbx.Real(0, 5), bbbx.Boolean()],
        inequalities=lambda v: v[0] - 0.3 - big * (1 - v[1]),
    )
    assert_optimal(bbbx.solve(problem), -10.3)


def test_a_row_in_large_units_is_met_from_inside():
    problem = bbbx.Problem(
        lambda x: -x @ np.array([3.0, 4.0]),
        bbbx.Real(shape=2),
        inequalities=lambda x: 1e12 * (x @ x - 2),
    )
    assert_optimal(bbbx.solve(problem), -5 * math.sqrt(2))


def test_a_regression_on_dependent_columns():
    """An intercept beside one indicator for each group: the best fit is the groups' means."""
    group, y = np.arange(30) % 3, np.random.default_rng(0).normal(size=30)
    design = np.column_stack([np.ones(30), np.eye(3)[group]])
    problem = bbbx.Problem(lambda w: jnp.sum((design @ w - y) ** 2), bbbx.Real(shape=4))
    assert_optimal(bbbx.solve(problem), sum(10 * y[group == g].var() for g in range(3)))


def test_presolve_may_fix_every_integer_of_a_non_convex_problem():
    problem = bbbx.Problem(
        lambda v: v[2] - v[0] * v[1],
        [bbbx.Real(0, 3), bbbx.Real(0, 3), bbbx.Boolean()],
        inequalities=lambda v: [v[0] + v[1] - 3 * v[2], 1 - v[0]],
    )
    assert bbbx.solve(problem).fun == pytest.approx(-1.25)


def test_a_bound_that_passes_a_point_is_dropped(caplog):
    """The dip is too narrow for sampling to refute convex=True, but the start lies in it."""
    problem = bbbx.Problem(
        lambda k: (k - 2.3) ** 2 - 1e4 * jnp.exp(-(((k - 77) * 1e4) ** 2)),
        bbbx.Integer(-1000, 1000),
        convex=True,
    )

    class FromZero:
        def prepare(self, model):
            solve = GRG().prepare(model)
            return lambda r: solve(bbbx.Request(r.lower, r.upper, np.zeros(1), convex=True))

    with caplog.at_level(logging.WARNING, "bbbx"):
        result = bbbx.solve(problem, x0=77, backend=FromZero(), classic=True)
    assert (result.status, result.x, result.bound) == ("feasible", 77, -INF)
    assert "has passed a feasible point" in caplog.text
    assert "dropped" in result.message


def test_a_point_may_pass_the_bound_by_using_the_tolerance(caplog):
    """The start misses its row by 1e-7, which is a small share of its terms."""
    problem = bbbx.Problem(
        lambda v: v[1] - v[0],
        [bbbx.Boolean(), bbbx.Real(1, 5)],
        inequalities=lambda v: 2.4 * v[0] + v[1] - 3.4 + 1e-7,
    )
    result = bbbx.solve(problem, x0=[1, 1], classic=True)
    assert (result.status, result.fun, result.bound) == ("optimal", 0, 0)
    assert not caplog.text


def test_no_multipliers_are_computed_long_after_the_deadline(monkeypatch):
    now, late = time.monotonic, [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now() + late[0])
    problem = bbbx.Problem(lambda x: x @ x, bbbx.Real(shape=2), inequalities=lambda x: 1 - x.sum())
    assert bbbx.solve(problem, time_limit=1e3).multipliers is not None
    result = bbbx.solve(problem, time_limit=1e3, callback=lambda _: late.insert(0, 2e3))
    assert result.fun == pytest.approx(0.5)
    assert result.multipliers is None


def test_grg_looks_at_the_clock_often_on_a_long_tape():
    """Each step evaluates 2,000 losses, so a few of them are all the work between two looks."""
    data = np.random.default_rng(0).normal(size=(2000, 8))
    problem = bbbx.Problem(lambda w: jnp.sum(jnp.abs(data @ w - 1) ** 1.01), bbbx.Real(shape=8))
    model = instantiate(problem).model
    solve, box = GRG().prepare(model), (model.lower, model.upper, np.zeros(8))
    whole, late = (solve(bbbx.Request(*box, deadline=at)).iterations for at in (INF, 0.0))
    assert late < whole / 2


SIZES = st.sampled_from([1e-9, 1e-3, 1.0, 1e4, 1e9])
#: Convex functions of z whose least value on z₀ + z₁ ≥ 1 is known, with the row's multiplier.
BOWLS = [
    (lambda z: z @ z, 0.5, 1.0),
    (lambda z: jnp.sum(jnp.exp(z)), 2 * math.exp(0.5), math.exp(0.5)),
    (lambda z: jnp.sum(jnp.sqrt(1 + z**2)), math.sqrt(5), 1 / math.sqrt(5)),
]


@pytest.mark.parametrize(("bowl", "optimum", "multiplier"), BOWLS)
def test_a_levelled_plane_is_a_bound_from_any_point_and_tight_from_a_good_one(
    bowl, optimum, multiplier
):
    problem = bbbx.Problem(
        lambda x, units, cost, row: cost * bowl(x / units),
        bbbx.Real(shape=2),
        inequalities=lambda x, units, cost, row: row * (1 - jnp.sum(x / units)),
        args=(np.ones(2), 1.0, 1.0),
    )

    @given(
        SIZES, SIZES, SIZES, SIZES, st.sampled_from([1e-9, 1e-5, 1e-2, 1, 30]), st.integers(0, 99)
    )
    def check(first, second, cost, row, error, seed):
        units, noise = np.array([first, second]), np.random.default_rng(seed).normal(size=3)
        model = instantiate(problem, (units, cost, row)).model
        certifier = Certifier(model, np.array([True]), np.array([False]))
        x = units * (0.5 + error * noise[:2])
        given = (
            x,
            np.array([multiplier * cost / row * abs(1 + error * noise[2])]) / model.row_scales,
        )
        given += model.lower, model.upper
        with np.errstate(all="ignore"):
            bound = correct_duals(certifier, certifier.plane(*given, False), *given).bound / cost
        assert bound <= optimum + 1e-14
        assert error > 1e-5 or bound >= optimum - 1e-6

    check()


@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 999))
def test_elimination_meets_as_many_equations_as_are_independent(equations, unknowns, seed):
    random = np.random.default_rng(seed)
    matrix, constants = (
        random.integers(-2, 3, (equations, unknowns)),
        random.integers(-2, 3, equations),
    )
    places = np.nonzero(matrix)
    z, pivots = basic_solution(*places, 1.0 * matrix[places], 1.0 * constants, unknowns)
    exact = [Fraction(value).limit_denominator(10**6) for value in z]
    assert (matrix.astype(object) @ exact + constants == 0)[pivots >= 0].all()
    assert (pivots >= 0).sum() == np.linalg.matrix_rank(matrix)


def test_an_offset_inside_a_big_m_row_does_not_make_its_edge_infeasible():
    """The row is x − 8e7·(1 − (y + 1)) ≤ 0. At y = 0 it leaves x = 0 alone, which is optimal."""
    case = bbbx.testing.random_case("scaled-mixed", 1574, max_variables=3)
    bbbx.testing.check_result(case, bbbx.solve(case.problem))
