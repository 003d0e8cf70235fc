"""The answer does not depend on the units of a row or of the objective."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbbx
from bbbx import Boolean, Discrete, Integer, Problem, Real, solve, testing
from bbbx.interval._sizes import objective_size
from bbbx.problem._instance import instantiate
from bbbx.search.state._projection import projected

FACTORS = [1.0, 1e-6, 1e-12]
SIZES = [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]
BACKENDS = ["grg", "slsqp", "ipopt"]


def beam(variables):
    return Problem(
        lambda v: v[0] * v[1], variables, inequalities=lambda v: 5e-7 - v[0] * v[1] ** 3 / 12
    )


def test_a_beam_in_metres_from_a_catalogue():
    best = min(b * h for b in SIZES for h in SIZES if b * h**3 / 12 >= 5e-7)
    result = solve(beam(Discrete(SIZES, 2)))
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))
    assert testing.enumerate_optimum(beam(Discrete(SIZES, 2))).fun == pytest.approx(best)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("most", [0.1, 10.0])
def test_a_beam_in_metres_of_any_size(backend, most):
    """Height is the cheaper way to stiffness, so the width is at its least."""
    result = solve(beam(Real(0.01, most, 2)), backend=backend)
    assert result.status == "optimal"
    assert result.x == pytest.approx([0.01, 6e-4 ** (1 / 3)], rel=1e-5)


def test_a_product_of_likelihoods():
    sample = np.linspace(0, 3, 30)
    problem = Problem(
        lambda m: jnp.prod(jax.scipy.stats.norm.pdf(sample, m, 1.0)), Real(-5, 5), maximize=True
    )
    result = solve(problem)
    assert result.success and result.x == pytest.approx(sample.mean(), abs=1e-3)


@pytest.mark.parametrize("upper", [1e-8, 1.0, None])
def test_a_fit_in_farads(upper):
    volts = np.arange(1.0, 6.0)
    charge = 4.7e-9 * volts + 1e-11 * np.array([1, -1, 0, 1, -1])
    result = solve(Problem(lambda c: jnp.sum((c * volts - charge) ** 2), Real(0, upper)))
    assert result.status == "optimal"
    assert result.x == pytest.approx(charge @ volts / (volts @ volts), rel=1e-5)


def test_a_row_without_a_constant_among_concentrations():
    """The pH of a dilute acid: h·oh = 1e-14, and h − oh = a, where a = 1e-7."""
    problem = Problem(
        lambda v: v[0],
        Real(0, 1, 3),
        equalities=lambda v: [v[0] * v[1] - 1e-14, v[0] - v[1] - v[2], v[2] - 1e-7],
    )
    assert solve(problem).x[0] == pytest.approx(1e-7 * (1 + 5**0.5) / 2, rel=1e-5)


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize(
    "row",
    [
        lambda v: 3 - v[0] - v[1],
        lambda v: 2 - v[0] * v[1],
        lambda v: v[1] - 1e9 * (1 - v[0] / 2) - 1,
        lambda v: 2 - jnp.sort(v)[1] * v[1],
    ],
    ids=["linear", "curved", "big M", "in XLA"],
)
def test_the_same_points_are_accepted_in_any_units(row, factor):
    """Each row is tight at (2, 1)."""
    variables = bbbx.Variable(0, [2, 5], integer=[True, False])
    instance = instantiate(Problem(jnp.sum, variables, equalities=lambda v: factor * row(v)))
    accepted = [instance.check(np.array([2, 1 + miss]))[1] <= 1e-6 for miss in (0, 1e-9, 1e-5, 1)]
    assert accepted == [True, True, False, False]


def test_no_row_is_looser_than_a_millionth():
    instance = instantiate(Problem(lambda x: x, Real(), inequalities=lambda x: 1e9 - x))
    assert instance.check(np.array([1e9 - 1e-5]))[1] > 1e-6


@pytest.mark.parametrize("factor", FACTORS)
def test_multipliers_are_in_the_users_units(factor):
    problem = Problem(
        lambda x: x @ x,
        Real(shape=2),
        inequalities=lambda x: factor * (1 - x[0]),
        equalities=lambda x: factor * (jnp.exp(x[1]) - np.e),
    )
    found = solve(problem).multipliers
    assert (found.inequalities, found.equalities) == pytest.approx((2 / factor, -2 / np.e / factor))


@pytest.mark.parametrize("factor", FACTORS)
def test_a_diagnosis_in_any_units(factor):
    problem = Problem(
        lambda x: x,
        Real(0, 9),
        inequalities=lambda x: {"high": factor * (5 - x), "low": factor * (x - 3), "far": x - 8},
    )
    found = bbbx.diagnose(problem)
    assert set(found.conflict) == {"inequalities['high']", "inequalities['low']"}
    assert sum(found.violations.values()) == pytest.approx(2 * factor, rel=1e-5)


ZEROS = {
    "square": Problem(lambda x: jnp.sum((x - np.array([0.1, 0.7])) ** 2), Real(-3, 5, 2)),
    "quartic": Problem(lambda x: (x - 0.3) ** 4, Real(-3, 5)),
    "cancelling": Problem(lambda x: x**4 - 2 * x**2 + 1, Real(-3, 5)),
    "Rosenbrock": Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, Real(-2, 2, 2)
    ),
    "Ackley": Problem(
        lambda x: 20 + np.e - 20 * jnp.exp(-jnp.abs(x) / 5) - jnp.exp(jnp.cos(2 * np.pi * x)),
        Real(-3, 5),
    ),
    "defined by a row": Problem(
        lambda v: v[0], Real(shape=2), equalities=lambda v: (v[1] - 0.3) ** 2 - v[0]
    ),
    "goals": Problem(
        lambda v: v[:2].sum(),
        bbbx.Variable(0, 9, 4, integer=[False, False, True, True]),
        equalities=lambda v: 0.1 * v[2] + 0.7 * v[3] + v[0] - v[1] - 1.7,
    ),
    "constant": Problem(lambda x: 0.0 * x[0], Real(0, 3, 2), equalities=lambda x: x @ x - 2),
}


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_proved(name, factor):
    given = ZEROS[name]
    rows = {"equalities": given.equalities}
    result = solve(Problem(lambda x: factor * given.objective(x), given.variables, **rows))
    assert result.status == "optimal"
    assert -1e-7 * factor <= result.bound <= result.fun <= 1e-7 * factor


def test_a_given_gap_is_absolute():
    problem = Problem(lambda k: 1e-12 * (k - 6.6) ** 2, Integer(0, 9))
    assert solve(problem).x == 7
    loose = solve(problem, abs_gap=1e-9)
    assert (loose.status, loose.x) == ("optimal", 0)


@pytest.mark.parametrize("slack", [False, True])
@pytest.mark.parametrize("synergy", [0, 3])
@pytest.mark.parametrize("options", [{}, {"classic": True, "prove": True}], ids=["", "classic"])
@settings(max_examples=12)
@given(tenths=st.lists(st.integers(1, 30), min_size=6, max_size=6), seed=st.integers(0, 99))
def test_no_proof_loses_weights_in_float32_that_just_fit(tenths, seed, slack, synergy, options):
    random, tenths = np.random.default_rng(seed), np.array(tenths)
    capacity = tenths[random.permutation(6)[:3]].sum()
    weight, value = (tenths / 10).astype(np.float32), tenths + random.integers(0, 3, 6)

    def gain(x):
        return x[:6] @ value + synergy * (x[1:6] * x[:5]).sum()

    packs = map(np.array, itertools.product((0, 1), repeat=6))
    best = max(gain(x) for x in packs if tenths @ x <= capacity)
    problem = Problem(
        lambda x: gain(x) + jnp.sin(x[6]) / 100 * bool(synergy),
        bbbx.Variable(0, [1] * 6 + [slack], integer=np.arange(7) < 6),
        inequalities=lambda x: weight @ x[:6] + x[6] - capacity / 10,
        maximize=True,
    )
    with testing.forced_cuts():
        result = solve(problem, **options)
    assert result.bound >= best - 1e-4 and best - 1e-4 <= result.fun < best + 0.5


def test_a_row_of_integers_that_is_missed_by_little_closes_its_node():
    """k·j ≥ 6 + 3e-4 in units of 1e-3 is missed by 3e-7, which is too much of its terms."""
    problem = Problem(
        lambda v: v["k"].sum() + (v["x"] - 1) ** 2,
        {"k": Integer(1, 9, 2), "x": Real(0, 3)},
        inequalities=lambda v: 1e-3 * (6 + 3e-4 - v["k"].prod()),
    )
    result = solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(6))


def most(variables, row):
    return Problem(jnp.sum, variables, inequalities=row, maximize=True)


TENTHS = np.arange(1, 8) * 0.1
TABLE = np.array([0.1, 0.1 + 0.2, 0.5])
JUST_FIT = {
    "catalogue": (most(Discrete(TENTHS), lambda d: d - 0.3), 0.3),
    "float32 catalogue": (most(Discrete(TENTHS.astype(np.float32)), lambda d: d - 0.3), 0.3),
    "a real miss": (most(Discrete([1e-3, 2e-3, 3.0005e-3]), lambda d: 10 * d - 0.0300045), 2e-3),
    "table": (most(Integer(0, 2), lambda k: jnp.asarray(TABLE)[k.astype(int)] - 0.3), 1),
    "where": (most(Boolean(2), lambda z: jnp.where(z > 0.5, TENTHS[:2], 0).sum() - 0.3), 2),
    "ceil": (most(Real(0, 9), lambda x: jnp.ceil(x) * 0.1 - 0.3), 3),
    "saturation": (most(Real(0, 100), lambda x: jnp.minimum(x, 3) * 0.1 - 0.3), 100),
    "fixed": (most(Real(0.3333334, 0.3333334, 2), lambda x: x.sum() - 0.6666667), 0.6666668),
    "used up": (most(Real(0, 9, 2), lambda x: x.sum() - (1000.3 - 600.1 - 400.2)), 0),
    "switched off": (
        most(
            bbbx.Variable(0, [1, 0], integer=[False, True]),
            lambda v: v[0] + v[0] ** 2 - 9 * v[1] + 1e-17,
        ),
        0,
    ),
    "constant": (most(Real(0, 9), lambda x: [x - 2, np.float64(0.1 + 0.2 - 0.3)]), 2),
}


@pytest.mark.parametrize("name", JUST_FIT)
def test_a_rounding_in_the_data_breaks_no_row(name):
    problem, best = JUST_FIT[name]
    result = solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))


def test_a_tiny_constant_with_all_its_digits_is_meant():
    joules = Problem(lambda e: e / 1.6e-19, Real(0), inequalities=lambda e: 3.2e-19 - e)
    assert solve(joules).fun == pytest.approx(2)
    farads = Problem(lambda c: 1e9 * c, Real(0), inequalities=lambda c: np.float32(3e-9) - c)
    assert solve(farads).fun == pytest.approx(3)


def test_a_risk_far_below_a_millionth():
    failure, cost = np.array([0.5, 0.3, 0.2]), np.array([1, 2, 3])
    every = np.indices((60, 30, 30)).reshape(3, -1).T + 1
    best = (every @ cost)[(failure**every).sum(axis=1) <= 1e-7].min()
    problem = Problem(
        lambda k: k @ cost, Integer(1, 60, 3), inequalities=lambda k: jnp.sum(failure**k) - 1e-7
    )
    result = solve(problem, node_limit=200)
    assert (result.status, result.fun) == ("optimal", best)


MIXED_ROWS = {
    "linear": lambda k, y, weight: k @ weight + y,
    "convex": lambda k, y, weight: k @ weight + y * y,
    "squares": lambda k, y, weight: (k * k) @ weight + y,
    "product": lambda k, y, weight: k @ weight * (1 + y),
}


@pytest.mark.parametrize("force", [contextlib.nullcontext, testing.forced_tangents])
@pytest.mark.parametrize("factor", [1.0, 1e-12])
@pytest.mark.parametrize("name", MIXED_ROWS)
def test_a_continuous_variable_on_its_bound_makes_up_for_no_rounding(name, factor, force):
    """The planted point fills the row in decimals, and misses it in float32."""
    row, tried = MIXED_ROWS[name], 0
    for seed in range(16):
        random = np.random.default_rng(seed)
        weight, planted = random.integers(1, 12, 4) / 10, random.integers(0, 3, 4)
        rounded, value = weight.astype(np.float32).astype(float), weight * random.uniform(1, 1.1, 4)
        if row(planted, 0, rounded) <= (capacity := row(planted, 0, weight)):
            continue
        problem = Problem(
            lambda v, value, *_: row(v[0], 0, value) - v[1] / 100,
            (Integer(0, 2, 4), Real(0, 1)),
            inequalities=lambda v, _, weight, most: factor * (row(*v, weight) - most),
            args=(value, rounded, capacity),
            maximize=True,
        )
        with force():
            assert solve(problem).bound >= row(planted, 0, value) - 1e-5
        tried += 1
    assert tried > 3


@pytest.mark.parametrize(
    ("row", "noisy", "exact"),
    [
        (lambda x: x[0] - x[1], [1e-9, 0.0], [0.0, 0.0]),
        (lambda x: x[0] * x[1], [1e-8, 5.0], [0.0, 5.0]),
        (lambda x: (x[0] - 1) ** 2, [1.0001, 2.0], [1.0, 2.0]),
        (lambda x: x[0] + x[1] - 0.01, [0.0, 0.0100001], [0.0, 0.01]),
    ],
)
def test_a_solvers_noise_is_projected_away(row, noisy, exact):
    instance = instantiate(Problem(jnp.sum, Real(0, 9, 2), equalities=row))
    assert instance.check(np.array(noisy))[1] > 1e-6
    near = projected(instance.model, np.array(noisy))
    assert near == pytest.approx(exact, abs=1e-7) and instance.check(near)[1] <= 1e-6


@pytest.mark.parametrize("factor", [1.0, 1e-12])
def test_two_big_ms_hide_no_term_of_a_row_that_is_not_linear(factor):
    problem = Problem(
        lambda v: (v[0] - 4) ** 2 + 20 * v[1].sum(),
        (Real(0, 4), Boolean(2), Integer(0, 1)),
        inequalities=lambda v: factor * (v[0] + v[2] ** 2 - v[1] @ np.array([3e10, 6e10])),
    )
    result = solve(problem, x0=(4.0, np.zeros(2), 0))
    assert result.status == "optimal" and result.fun == pytest.approx(16)


def test_the_larger_of_two_switches_widens_no_tolerance():
    problem = Problem(
        lambda v: v[0] + 3 * v[1] - v[2],
        (Real(0, np.inf), Boolean(), Boolean()),
        inequalities=lambda v: 1e-10 * (1e8 * v[0] - 1e6 * v[1] - 7e7 * (1 - v[2]) + 1),
    )
    assert solve(problem, x0=(0.0, 0, 1)).fun == 0


def test_a_penalty_on_a_slacks_noise_widens_no_gap():
    problem = Problem(
        lambda x: 1e-12 * (x[0] + 1e9 * x[1]),
        Real(0, [5, np.inf]),
        inequalities=lambda x: 2 - x[0] - x[1],
    )
    assert objective_size(instantiate(problem).model, np.array([2.0, 1e-23])) < 1e-12 * 100


def test_noise_off_a_bound_widens_no_tolerance():
    problem = Problem(
        lambda v: v[0] + v[1],
        (Real(1, 2), Integer(1, 3)),
        inequalities=lambda v: 1e-10 * (1e7 * (v[0] - 1) + v[1] - 0.5),
    )
    assert instantiate(problem).check(np.array([1 + 1e-8, 1.0]))[1] > 1e-6
    assert solve(problem).status == "infeasible"


def test_a_start_with_rounding_errors_is_the_first_incumbent():
    problem = Problem(jnp.prod, Real(0, 1, 3), equalities=lambda x: x.sum() - 0.6)
    first = solve(problem, x0=[0.1, 0.2, 0.3], callback=lambda result: True)
    assert first.x.tolist() == [0.1, 0.2, 0.3] and "during set-up" in first.message


def test_a_black_box_in_small_units():
    def weight(k):
        shape = jax.ShapeDtypeStruct((), k.dtype)
        return jax.pure_callback(lambda k: 1e-12 * (np.asarray(k) @ [3, 5] - 7.0), shape, k)

    problem = Problem(
        lambda k: k @ np.array([2, 3]), Boolean(2), inequalities=weight, maximize=True
    )
    assert solve(problem).x.tolist() == [0, 1]


@pytest.mark.parametrize("seed", [217, 231])
def test_a_slow_root_does_not_bring_in_the_default_gap(seed):
    case = bbbx.testing.random_case("tiny-regression", seed, max_variables=3)
    bbbx.testing.check_result(case, bbbx.solve(case.problem), proved=False)
