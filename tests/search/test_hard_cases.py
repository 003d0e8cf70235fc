"""Small problems that broke other solvers, and others of their kinds, under every backend."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from problems import paper_cost

import bbbx
from bbbx import Boolean, Integer, Problem, Real


@pytest.fixture(params=["grg", "slsqp", "ipopt"])
def solve(request):
    return lambda problem, **options: bbbx.solve(problem, backend=request.param, **options)


def assert_optimal(result, fun, x=None, tolerance=2e-6):
    assert result.status == "optimal", result.message
    assert result.fun == pytest.approx(fun, rel=tolerance, abs=1e-8)
    if x is not None:
        np.testing.assert_allclose(np.hstack(result.x), x, atol=1e-4)


def test_no_success_at_an_infeasible_point(solve):
    problem = Problem(
        lambda v: v[0] ** 2 + v[1] ** 2, [Real(2), Real(0)], equalities=lambda v: v[0] + v[1] - 1
    )
    assert solve(problem).status == "infeasible"
    assert solve(problem, classic=True).status == "infeasible"


def test_more_equalities_than_variables(solve):
    problem = Problem(
        lambda y: jnp.array([10, 20, 12, 23, 42]) @ y,
        Boolean(5),
        inequalities=lambda y: jnp.array([12, 45, 12, 22, 21]) @ y**2 - 45,
        equalities=lambda y: jnp.full(500, y[0] + y[1] - 1),
        maximize=True,
    )
    assert_optimal(solve(problem), 64, [1, 0, 1, 0, 1])


def test_non_convex_with_no_upper_bound(solve):
    problem = Problem(
        lambda v: v[0] * v[1] - v[1],
        [Integer(0), Boolean()],
        inequalities=lambda v: v[0] * v[1] - 10,
        maximize=True,
    )
    assert_optimal(solve(problem), 9, [10, 1])
    classic = solve(problem, classic=True)
    assert classic.stopped_by == "finished"
    assert classic.status == "feasible" or classic.fun == 9


def test_infeasible_is_not_called_feasible(solve):
    problem = Problem(
        lambda k: jnp.exp(k.sum()),
        Integer(0, 2, 2),
        inequalities=lambda k: 5 - k.sum(),
        maximize=True,
    )
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize("classic", [False, True])
def test_a_tiny_fraction_is_not_zero(solve, classic):
    problem = Problem(
        lambda k: jnp.array([6400, 1900, 200]) @ k,
        Integer(0, shape=3),
        inequalities=lambda k: 1 - jnp.array([1e7, 2500, 250]) @ k,
    )
    assert_optimal(solve(problem, classic=classic), 200, [0, 0, 1])


@pytest.mark.parametrize("start", [None, 3.0, -3.0])
def test_a_local_optimum_is_not_called_global(solve, start):
    problem = Problem(lambda x: x, Real(), inequalities=lambda x: 1 - x**2)
    result = solve(problem, x0=start)
    assert result.status in ("feasible", "unbounded")
    assert result.bound == -np.inf


def test_hock_schittkowski_71_from_a_float32_program(solve):
    problem = Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        Real(1, 5, 4),
        inequalities=lambda x: 25 - jnp.prod(x),
        equalities=lambda x: x @ x - 40,
    )
    result = solve(problem, x0=[1, 5, 5, 1])
    assert jnp.ones(1).dtype == np.float32
    assert result.status == "optimal"
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.parametrize("classic", [False, True])
def test_a_nan_gradient_at_the_start(solve, classic):
    problem = Problem(lambda x: jnp.linalg.norm(x) ** 2 - 3.2 * x[0], Integer(-3, 3, 3))
    assert_optimal(solve(problem, x0=np.zeros(3), classic=classic), -2.4, [2, 0, 0])


def test_integers_without_upper_bounds_in_a_sum(solve):
    a = jnp.array([481.79, 412.04, 365.54, 375.88, 379.75, 632.92, 127.89, 835.71, 200.21])
    b = jnp.array([5, 4, 3, 3, 3, 5, 1, 6, 1])
    problem = Problem(
        lambda k: jnp.sum(a / (b + k)), Integer(0, shape=9), equalities=lambda k: k.sum() - 7
    )
    assert_optimal(solve(problem), 854.8962)


@pytest.mark.parametrize("classic", [False, True])
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_scale(solve, scale, classic):
    problem = Problem(lambda x: scale * paper_cost(x), Integer(0, 6, 3))
    assert_optimal(solve(problem, classic=classic), 829 * scale, [1, 1, 1])


@pytest.mark.parametrize("classic", [False, True])
def test_undefined_at_a_bound(solve, classic):
    problem = Problem(
        lambda v: 2 * v[0] - 7 * jnp.log(v[0]) + v[1] - jnp.sqrt(v[1]), [Integer(0, 9), Real(0, 4)]
    )
    assert_optimal(solve(problem, classic=classic), -1.9540605, [4, 0.25])


@pytest.mark.parametrize("classic", [False, True])
def test_a_feasible_relaxation_with_no_integer_point(solve, classic):
    problem = Problem(
        lambda k: 0.0, Integer(shape=2), inequalities=lambda k: jnp.sum((k - 0.5) ** 2) - 0.4
    )
    assert solve(problem, classic=classic).status == "infeasible"


@pytest.mark.parametrize("classic", [False, True])
def test_a_wide_range(solve, classic):
    result = solve(Problem(lambda k: (k - 654321.4) ** 2, Integer(0, 10**9)), classic=classic)
    assert_optimal(result, 0.16)
    assert result.stats.nodes < 10


@pytest.mark.parametrize("big", [1e4, 1e7, 1e9])
def test_a_big_m_row_does_not_leak(solve, big):
    problem = Problem(
        lambda v: (v[0] - 3) ** 2 + 5 * v[1],
        [Real(0), Boolean()],
        inequalities=lambda v: v[0] - big * v[1],
    )
    assert_optimal(solve(problem), 5, [3, 1])


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_variable_in_odd_units(solve, unit):
    problem = Problem(
        lambda v: (v[0] / unit - 2.3) ** 2 + (v[1] - 1.6) ** 2 + 1,
        [Real(), Integer()],
        inequalities=lambda v: v[0] / unit + v[1] - 4,
    )
    assert_optimal(solve(problem), 1.25)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_a_row_in_odd_units(solve, scale):
    problem = Problem(
        lambda v: -v[0] - v[1],
        [Real(), Integer()],
        inequalities=lambda v: scale * (v[0] ** 2 + v[1] ** 2 - 10),
    )
    assert_optimal(solve(problem), -2 - np.sqrt(6), tolerance=1e-5)


def test_free_variables_in_a_least_squares_fit(solve):
    random = np.random.default_rng(3)
    a, b = random.normal(size=(12, 4)), 40 * random.normal(size=12)
    problem = Problem(
        lambda v: 1e6 * jnp.sum((a @ jnp.append(*v) - b) ** 2), [Real(shape=3), Integer()]
    )
    fits = [np.linalg.lstsq(a[:, :3], b - k * a[:, 3])[1][0] for k in range(-99, 99)]
    assert_optimal(solve(problem), 1e6 * min(fits))


def test_kinks(solve):
    problem = Problem(
        lambda v: jnp.abs(v[0] - 0.3) + jnp.maximum(v[1] - 2.6, 2 * (2.6 - v[1])) + v[0] / 2,
        [Real(-5, 5), Integer(-5, 5)],
    )
    assert_optimal(solve(problem), 0.55, [0.3, 3])


def test_an_infinite_slope_at_the_optimum(solve):
    problem = Problem(
        lambda v: 3 * v[1] - jnp.sqrt(v[0]) + 1,
        [Real(0, 4), Boolean()],
        inequalities=lambda v: v[0] - 4 * v[1],
    )
    result = solve(problem)
    assert result.fun == pytest.approx(1, abs=2e-3)
    assert result.bound <= 1


def test_entropy_from_the_bound(solve):
    problem = Problem(
        lambda v: v[0] * jnp.log(v[0]) + (v[1] - 1.2) ** 2, [Real(0, 3), Integer(0, 3)]
    )
    assert_optimal(solve(problem), 0.04 - 1 / np.e, [1 / np.e, 1])


def test_an_overflow_at_the_start(solve):
    problem = Problem(lambda v: jnp.exp(v[0]) - v[0] + (v[1] - 0.4) ** 2, [Real(), Integer()])
    assert_optimal(solve(problem, x0=[800.0, 5.0]), 1.16, [0, 0])


def test_a_function_that_is_defined_nowhere(solve):
    with pytest.raises(bbbx.InputError, match="objective is not finite at any point"):
        solve(Problem(lambda v: jnp.sqrt(-1 - v[0] ** 2) + v[1], [Real(-1, 1), Boolean()]))


def test_fractional_bounds_on_integers(solve):
    assert_optimal(solve(Problem(lambda k: k[0] - k[1], Integer(0.3, 4.7, 2))), -3, [1, 4])
    assert solve(Problem(lambda k: k, Integer(0.2, 0.8))).status == "infeasible"


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda k: -k, Integer(0)),
        Problem(lambda v: v[0] + (v[1] - 0.5) ** 2, [Real(), Integer(0, 3)]),
        Problem(
            lambda k: k[0] + k[1], Integer(shape=2), equalities=lambda k: 2 * k[0] - 3 * k[1] - 1
        ),
        Problem(lambda x: x**2, Real(1), maximize=True),
        Problem(lambda x: 1e-7 * x, Real()),
    ],
)
def test_unbounded(solve, problem):
    result = solve(problem)
    assert result.status == "unbounded"
    assert np.isinf(result.bound)


def test_an_unbounded_relaxation_is_not_an_unbounded_problem(solve):
    problem = Problem(
        lambda v: v[0],
        [Real(), Integer(0, 5, 2)],
        equalities=lambda v: jnp.sum(v[1] * jnp.array([3, 5])) - 7,
    )
    assert solve(problem).status == "infeasible"


def test_an_infimum_that_is_not_reached(solve):
    result = solve(Problem(lambda x: 1 + 1 / x, Real(1)))
    assert result.status in ("feasible", "optimal")
    assert result.bound <= 1
    assert result.status == "feasible" or result.fun <= 1 + 2e-6


def test_a_far_minimum_is_not_unbounded(solve):
    assert_optimal(solve(Problem(lambda x: (x / 1e10 - 1) ** 2 + 1, Real())), 1)


@pytest.mark.parametrize("classic", [False, True])
def test_a_non_convex_search_over_an_endless_range_ends(solve, classic):
    problem = Problem(
        lambda k: jnp.sin(k[0]) + jnp.cos(3 * k[1]) + 0.01 * jnp.sum(k**2), Integer(shape=2)
    )
    result = solve(problem, classic=classic)
    assert result.stopped_by == "finished"
    points = itertools.product(range(-30, 31), repeat=2)
    best = min(np.sin(a) + np.cos(3 * b) + 0.01 * (a * a + b * b) for a, b in points)
    assert result.bound <= best + 1e-9 <= result.fun + 2e-9
    assert classic or result.status == "optimal"


def test_an_incumbent_far_out_does_not_hide_the_ray():
    """With a or b at 0, a + b − c falls for ever in c."""
    problem = bbbx.Problem(
        lambda x: x[0] + x[1] - x[2],
        bbbx.Real(0, None, 3),
        inequalities=lambda x: jnp.array([jnp.minimum(x[0], x[1]), 1 - x.sum()]),
    )
    assert bbbx.solve(problem).status == "unbounded"
