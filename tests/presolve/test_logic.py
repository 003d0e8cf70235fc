"""Indicators, either-or, tables and curves: each rewrite is the problem that was written."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bbbx
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate
from bbbx.testing import enumerate_optimum


def presolved(problem):
    return prepare(instantiate(problem), declared=None, implied_bounds=True, qcr=True)


def pick(table, k):
    return jnp.asarray(table)[k.astype(int)]


def curve(chance, x, **options):
    knots = np.sort(chance.uniform(-1, 5, 5))
    return jnp.interp(x, knots, chance.normal(0, 2, 5), **options)


# Each is a function of whole x in 0…4, Booleans z, two affine functions a and b, and random data.
FORMS = {
    "where": lambda x, z, a, b, c: jnp.where(z[0], a, 0),
    "where, compared": lambda x, z, a, b, c: jnp.where(z[0] > 0.5, a, b),
    "where, convex": lambda x, z, a, b, c: jnp.where(z[0] == 1, a**2 - 3, b) + 0.1 * x[2],
    "where, two": lambda x, z, a, b, c: jnp.where((z[0] > 0.5) & (z[1] < 0.5), a, b),
    "where, integer": lambda x, z, a, b, c: jnp.where(x[0] >= 2, a, b),
    "product": lambda x, z, a, b, c: z[0] * a,
    "products": lambda x, z, a, b, c: z[0] * a + (1 - z[0]) * (b**2 - 2),
    "minimum": lambda x, z, a, b, c: jnp.minimum(a, b),
    "least of three": lambda x, z, a, b, c: jnp.min(jnp.stack([a, b, 3.5 - x[1]])) + 0.3,
    "apart": lambda x, z, a, b, c: 1.5 - jnp.abs(a),
    "sum of choices": lambda x, z, a, b, c: jnp.minimum(a, b) + jnp.minimum(x[0], 2.5 - x[1]),
    "table": lambda x, z, a, b, c: pick(c.normal(size=5), x[0]) + a,
    "table, transformed": lambda x, z, a, b, c: jnp.sin(pick(c.normal(size=5), x)).sum() + a,
    "table, shifted": lambda x, z, a, b, c: pick(c.normal(size=6), x[1] + 1) + a,
    "table of integers": lambda x, z, a, b, c: pick(c.integers(-3, 4, (5, 2)), x).sum(0)[1] + a,
    "table for each": lambda x, z, a, b, c: (
        jnp.asarray(c.normal(size=(3, 5)))[np.arange(3), x.astype(int)].sum() + a
    ),
    "table, even": lambda x, z, a, b, c: (pick(0.3 + 0.1 * np.arange(5), x[0]) + a) ** 2 - 2,
    "curve": lambda x, z, a, b, c: curve(c, x[0] + 0.3 * x[1]) + b,
    "curves, nested": lambda x, z, a, b, c: curve(c, curve(c, x) + x[::-1]).sum(),
    "curve, convex": lambda x, z, a, b, c: (
        jnp.interp(x[0] / 2 + x[1] / 2, np.array([0, 1.5, 2.2, 4]), np.array([1, -1, -1, 3.0])) + a
    ),
    "curves, mapped": lambda x, z, a, b, c: jax.vmap(jnp.interp)(
        x, np.sort(c.uniform(0, 4, (3, 4))), c.normal(size=(3, 4))
    ).sum(),
}
VARIABLES = {"x": bbbx.Integer(0, 4, shape=3), "z": bbbx.Boolean(shape=2)}


def problem_with(form, seed, role="row"):
    chance = np.random.default_rng(seed)
    rows, centre, price = chance.normal(size=(2, 3)), chance.uniform(0, 4, 3), chance.normal(size=2)

    def logic(v):
        a, b = rows @ (v["x"] - 2) + np.array([0.4, 0.7])
        return FORMS[form](v["x"], v["z"], a, b, np.random.default_rng(seed))

    def cost(v):
        return 0.3 * ((v["x"] - centre) ** 2).sum() + 2 * price @ v["z"]

    if role == "objective":
        return bbbx.Problem(lambda v: cost(v) + logic(v), VARIABLES)
    if role == "equality":
        return bbbx.Problem(cost, VARIABLES, equalities=logic)
    return bbbx.Problem(cost, VARIABLES, inequalities=logic, maximize=role == "not convex")


def assert_as_enumerated(problem, **options):
    result, best = bbbx.solve(problem, **options), enumerate_optimum(problem)
    assert result.status == ("infeasible" if best is None else "optimal")
    if best is not None:
        assert result.fun == pytest.approx(best.fun, rel=1e-5, abs=1e-8)
    return result


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_recognised_and_keeps_every_point(form):
    problem = problem_with(form, seed=1)
    instance, found = instantiate(problem), presolved(problem)
    model, kept = found.unshifted, 0
    assert found.convex
    for point in itertools.product(*[range(5)] * 3, *[range(2)] * 2):
        value, violation = instance.check(np.array(point))
        if violation <= 0:
            x, kept = found.postsolve.forward(point), kept + 1
            rows = model.constraints(x)
            assert (model.row_lower - 1e-9 <= rows).all()
            assert (rows <= model.row_upper + 1e-9).all()
            assert ((model.lower - 1e-9 <= x) & (x <= model.upper + 1e-9)).all()
            assert (x[model.integer] % 1 == 0).all()
            assert model.objective(x) == pytest.approx(value)
    assert 0 < kept < 500


@settings(max_examples=25, phases=[Phase.generate])
@given(
    st.sampled_from(list(FORMS)),
    st.integers(0, 10**6),
    st.sampled_from(["row", "row", "objective", "equality", "not convex"]),
)
def test_each_rewrite_agrees_with_enumeration(form, seed, role):
    assert_as_enumerated(problem_with(form, seed, role))


def test_a_minimum_that_is_used_twice_is_no_either_or():
    def row(x):
        least = jnp.minimum(x[0], x[1])
        return least + (least - 3) ** 2 - 3

    problem = bbbx.Problem(lambda x: x.sum(), bbbx.Integer(0, 4, shape=2), inequalities=row)
    assert assert_as_enumerated(problem).fun == 4


def test_m_comes_from_the_bounds_that_rows_imply():
    # Two jobs of lengths 3 and 2 cannot overlap. The short one goes first: 2 + 5.
    problem = bbbx.Problem(
        lambda s: s.sum() + 5,
        bbbx.Real(0, None, shape=2),
        inequalities=lambda s: [jnp.minimum(s[0] + 3 - s[1], s[1] + 2 - s[0]), s.sum() - 50],
    )
    result = bbbx.solve(problem)
    assert presolved(problem).convex
    assert (result.status, result.convex, result.fun) == ("optimal", False, pytest.approx(7))


def test_a_case_without_a_bound_is_left_as_written():
    problem = bbbx.Problem(
        lambda v: (v["x"] - 1e18) ** 2 * 1e-36 - 0.5 * v["z"],
        {"x": bbbx.Real(0, None), "z": bbbx.Boolean()},
        inequalities=lambda v: jnp.where(v["z"], v["x"] - 1, 0),
    )
    assert not presolved(problem).convex
    assert bbbx.solve(problem, node_limit=200).bound <= 1e-9


def test_a_branch_that_is_not_taken_may_be_undefined():
    problem = bbbx.Problem(
        lambda v: v["x"] - 0.5 * v["z"],
        {"x": bbbx.Integer(-3, 3), "z": bbbx.Boolean()},
        inequalities=lambda v: jnp.where(v["z"], 0.1 - jnp.sqrt(v["x"]), 0),
    )
    assert assert_as_enumerated(problem).fun == -3


def test_a_rounding_does_not_decide_a_case():
    problem = bbbx.Problem(
        lambda v: -v["x"] - v["z"].sum(),
        {"x": bbbx.Integer(0, 9), "z": bbbx.Boolean(shape=2)},
        inequalities=lambda v: jnp.where(0.1 * v["z"][0] + 0.2 * v["z"][1] > 0.3, v["x"] - 1, 0),
    )
    assert bbbx.solve(problem).fun == -10  # 0.1 + 0.2 > 0.3


def test_entries_of_very_different_sizes_stay_exact():
    problem = bbbx.Problem(
        lambda k: pick([1e9, 3e-9, 1e-9, 2e-9, 5e8], k).sum(), bbbx.Integer(0, 4, shape=2)
    )
    result = bbbx.solve(problem, abs_gap=0)
    assert result.x.tolist() == [2, 2]
    assert result.bound <= 2e-9


def test_a_table_with_an_infinite_entry():
    problem = bbbx.Problem(lambda k: pick([np.inf, 4.0, 2.0, 3.0], k) + 0.1 * k, bbbx.Integer(0, 3))
    assert bbbx.solve(problem).fun == pytest.approx(2.2)


def test_a_table_in_args_may_change():
    problem = bbbx.Problem(
        lambda k, table: table[np.arange(2), k.astype(int)].sum(),
        bbbx.Integer(0, 3, shape=2),
        args=np.array([[3.0, 1, 2, 5], [0, 4, 4, 4]]),
    )
    assert bbbx.solve(problem).x.tolist() == [1, 0]
    assert bbbx.solve(problem, args=problem.args[0][:, ::-1].copy()).x.tolist() == [2, 3]


@pytest.mark.parametrize(("side", "best"), [({}, 1.0), ({"right": "extrapolate"}, -1.0)])
def test_a_curve_beyond_its_knots(side, best):
    knots, values = np.array([0.0, 1, 2]), np.array([1.5, 2, 1])
    problem = bbbx.Problem(lambda x: jnp.interp(x, knots, values, **side), bbbx.Real(0, 4))
    assert presolved(problem).convex
    assert bbbx.solve(problem).fun == pytest.approx(best)


def test_a_curve_may_be_undefined_where_it_is_not_used():
    def cost(x):
        return jnp.where(x > 0, jnp.interp(jnp.sqrt(x), np.arange(3.0), np.array([1.0, 3, 2])), x)

    assert assert_as_enumerated(bbbx.Problem(cost, bbbx.Integer(-4, 4))).fun == -4
    result = bbbx.solve(bbbx.Problem(cost, bbbx.Real(-4, 4)), node_limit=500)
    assert result.bound <= result.fun == -4


def test_a_curve_in_float32():
    knots, values = np.float32([0, 0.1, 0.7, 2]), np.float32([0.3, 1.1, 0.013, 0.9])
    problem = bbbx.Problem(lambda x: jnp.interp(x, knots, values), bbbx.Real(0, 2))
    assert presolved(problem).convex
    assert bbbx.solve(problem).fun == pytest.approx(0.013, abs=1e-6)


def test_a_convex_curve_needs_no_boolean():
    knots, values = np.array([0.0, 1, 2, 4]), np.array([3.0, 1, 0.5, 2])
    problem = bbbx.Problem(lambda x: jnp.interp(x, knots, values).sum(), bbbx.Real(0, 4, shape=3))
    assert not presolved(problem).model.integer.any()
    assert bbbx.solve(problem).fun == pytest.approx(1.5)


def test_a_look_up_has_a_slope_inside_xla():
    areas = np.array([1.0, 1.5, 2.5, 4.0, 7.0])

    def through_xla(k):
        return (jnp.sort(pick(areas, k)) * np.array([1.0, -2.0])).sum() ** 2

    problem = bbbx.Problem(through_xla, bbbx.Integer(0, 4, shape=2))
    model = presolved(problem).model
    assert (model.gradient(np.array([1.0, 3.0])) * [-1, 1] > 0).all()
    for i, j in [(0, 0), (1, 3), (4, 2)]:
        low, high = sorted(areas[[i, j]])
        assert model.objective(np.array([i, j], float)) == pytest.approx((low - 2 * high) ** 2)


def test_workers_take_a_rewritten_model():
    assert_as_enumerated(problem_with("curves, nested", 3, "objective"), workers=2)


def test_the_word_for_convexity_is_about_the_values():
    problem = bbbx.Problem(
        lambda x: jax.scipy.special.gammaln(x).sum() - np.array([0.9, 1.7]) @ x,
        bbbx.Discrete([0.5, 1.3, 2.9, 3.1, 6.0, 9.0], shape=2),
        convex=True,
    )
    assert assert_as_enumerated(problem).convex
