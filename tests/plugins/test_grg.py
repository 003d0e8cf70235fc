"""GRG on its own. Its answers are judged by the KKT conditions, computed here."""

import time

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import library

import bbbx
from bbbx.problem._instance import instantiate
from bbbx_grg import GRG


def kkt_error(model, answer, lower, upper):
    x, multipliers = answer.x, answer.multipliers
    values, gradient = model.constraints(x), model.gradient(x)
    rows, columns = model.jacobian_pattern
    slope = gradient + np.bincount(columns, model.jacobian(x) * multipliers[rows], model.size)
    slope = np.where(x <= lower + 1e-7, np.minimum(slope, 0), slope)
    slope = np.where(x >= upper - 1e-7, np.maximum(slope, 0), slope)
    active = multipliers != 0
    slack = values - np.where(multipliers > 0, model.row_upper, model.row_lower)
    excess = np.concatenate(
        [values - model.row_upper, model.row_lower - values, lower - x, x - upper]
    )
    residuals = np.concatenate([slope, multipliers[active] * slack[active]])
    return max(excess.max(), np.abs(residuals).max() / max(1.0, np.abs(gradient).max()))


def solve_root(model, start=None, convex=True, **options):
    start = np.zeros(model.size) if start is None else np.asarray(start, float)
    return GRG(**options).prepare(model)(
        bbbx.Request(model.lower, model.upper, start, convex=convex)
    )


def is_kkt_point(model, answer):
    return answer.outcome == "solved" and kkt_error(model, answer, model.lower, model.upper) < 1e-6


def test_the_root_relaxations_of_the_library(shared):
    failed = {"True": [], "False": []}
    for name, row in library(shared).items():
        instance = instantiate(bbbx.read_nl(shared / "minlplib" / f"{name}.nl"))
        answer = solve_root(instance.model, instance.start, convex=row["convex"] == "True")
        if not is_kkt_point(instance.model, answer):
            failed[row["convex"]].append(name)
    assert not failed["True"]
    assert len(failed["False"]) <= 5


# A least-squares objective of low rank, a ball, and linear rows of which one is a copy.
FAMILY = bbbx.Problem(
    lambda x, a, c, rows, limits, radius: jnp.sum((a @ x) ** 2) + c @ x,
    bbbx.Real(-2, 3, 7),
    inequalities=lambda x, a, c, rows, limits, radius: (rows @ x - limits, x[:4] @ x[:4] - radius),
    equalities=lambda x, a, c, rows, limits, radius: jnp.array([1.0, 2.0]) * (x[0] - x[6]),
    args=(np.ones((3, 7)), np.ones(7), np.ones((8, 7)), np.ones(8), 1.0),
)


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), max_superbasics=st.sampled_from([1, 1000]))
def test_warm_children_of_degenerate_problems(seed, max_superbasics):
    random = np.random.default_rng(seed)
    a, c, rows = (random.integers(-2, 3, shape).astype(float) for shape in ((3, 7), 7, (8, 7)))
    model = instantiate(FAMILY, (a, c, rows, random.integers(0, 3, 8).astype(float), 4.5)).model
    solve = GRG(max_superbasics=max_superbasics).prepare(model)
    lower, upper = model.lower.copy(), model.upper.copy()
    parent = solve(bbbx.Request(lower, upper, np.zeros(7), convex=True))
    assert is_kkt_point(model, parent)
    for variable in random.permutation(7)[:4]:
        lower[variable] = upper[variable] = np.round(parent.x[variable] / 2)
        child = solve(bbbx.Request(lower, upper, parent.x, parent.warm, convex=True))
        if child.outcome == "infeasible":
            assert_proves_infeasibility(model, child, lower, upper)
            return
        assert child.outcome == "solved"
        assert kkt_error(model, child, lower, upper) < 1e-6
        parent = child


def assert_proves_infeasibility(model, answer, lower, upper):
    x, multipliers = answer.x, answer.multipliers
    active = np.abs(multipliers) > 1e-12
    slack = model.constraints(x) - np.where(multipliers > 0, model.row_upper, model.row_lower)
    rows, columns = model.jacobian_pattern
    slope = np.bincount(columns, model.jacobian(x) * multipliers[rows], model.size)
    fall = np.minimum(slope * (lower - x), slope * (upper - x)).sum()
    assert multipliers[active] @ slack[active] + fall > 0


def test_a_child_takes_fewer_steps_from_its_parent(shared):
    model = instantiate(bbbx.read_nl(shared / "minlplib" / "batch.nl")).model
    solve = GRG().prepare(model)
    root = solve(bbbx.Request(model.lower, model.upper, np.zeros(model.size), convex=True))
    upper = model.upper.copy()
    upper[np.argmax(model.integer * root.x * (1 - root.x))] = 0
    warm, cold = (
        solve(bbbx.Request(model.lower, upper, root.x, state, convex=True))
        for state in (root.warm, None)
    )
    assert model.objective(warm.x) == pytest.approx(model.objective(cold.x))
    assert 3 * warm.iterations < cold.iterations


def test_the_basis_changes_when_a_basic_variable_loses_its_pivot():
    # Along the circle, each variable in turn has no say in the constraint.
    problem = bbbx.Problem(lambda x: x[0], bbbx.Real(shape=2), equalities=lambda x: x @ x - 1)
    answer = solve_root(instantiate(problem).model, [0.99, 0.14], convex=False)
    np.testing.assert_allclose(answer.x, [-1, 0], atol=1e-8)
    np.testing.assert_allclose(answer.multipliers, [0.5])


def test_phase_one_leaves_a_start_whose_linearisation_is_infeasible():
    problem = bbbx.Problem(lambda x: x, bbbx.Real(0, 3), inequalities=lambda x: 4 - x**2)
    answer = solve_root(instantiate(problem).model, [0.1], convex=False)
    np.testing.assert_allclose(answer.x, [2])


def test_the_line_search_backs_off_from_nan():
    problem = bbbx.Problem(lambda x: x - jnp.log(x - 5), bbbx.Real())
    np.testing.assert_allclose(solve_root(instantiate(problem).model, [50]).x, [6])


ARGUMENTS = {
    "plain": lambda a: a[0],
    "scaled": lambda a: a[0] / 3,
    "sum": lambda a: a[0] + 2 * a[1],
    "from above": lambda a: 1 - a[0],
}


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("power", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_a_minimum_right_on_an_infinite_slope(kind, power, argument):
    row = {kind: lambda x: ARGUMENTS[argument](x) ** power - x[2]}
    model = instantiate(bbbx.Problem(lambda x: x[2], bbbx.Real(0, [1, 1, 10]), **row)).model
    for start in ([0, 0, 0], [1, 1, 1], [0.3, 0.6, 7]):
        answer = solve_root(model, start, convex=False)
        assert answer.outcome == "solved"
        assert (answer.x[2], *model.constraints(answer.x)) == pytest.approx((0, 0), abs=1e-9)


def test_an_infinite_slope_on_a_linear_row():
    problem = bbbx.Problem(
        lambda x: x[2],
        bbbx.Real(0, [1, 1, 10]),
        equalities=lambda x: jnp.sqrt(x[0] - x[1]) - x[2],
        inequalities=lambda x: x[1] - x[0],
    )
    for start in ([0, 0, 0], [0.5, 0.5, 1], [1, 1, 1], [0.7, 0.2, 3]):
        x = solve_root(instantiate(problem).model, start, convex=False).x
        assert (x[0] - x[1], x[2]) == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize("price", [1, 10, 100])
@pytest.mark.parametrize("power", [0.2, 0.5, 0.7])
def test_an_infinite_slope_is_left_where_that_pays(power, price):
    problem = bbbx.Problem(
        lambda x: price * x[0] - x[1], bbbx.Real(0, 1, 2), equalities=lambda x: x[0] ** power - x[1]
    )
    model, best = instantiate(problem).model, (power / price) ** (1 / (1 - power))
    for start in ([0, 0], [1, 1]):
        answer = solve_root(model, start, convex=False)
        assert model.objective(answer.x) == pytest.approx(price * best - best**power, rel=1e-6)


@pytest.mark.parametrize("big", [1e11, 1e13, 1e15])
def test_the_room_in_a_big_m_row_does_not_loosen_the_other_rows(big):
    costs, demands = np.array([[1.0, 5, 2], [3, 4, 6], [7, 1, 1]]), np.array([2.0, 3, 4])
    problem = bbbx.Problem(
        lambda v: jnp.sum(costs * v[0]),
        [bbbx.Real(0, shape=(3, 3)), bbbx.Boolean(shape=3)],
        inequalities=lambda v: v[0] - big * v[1][:, None],
        equalities=lambda v: v[0].sum(0) - demands,
    )
    model = instantiate(problem).model
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[9:] = upper[9:] = [1, 1, 0]
    start = np.concatenate([np.zeros(3), demands, np.zeros(3), lower[9:]])
    answer = GRG().prepare(model)(bbbx.Request(lower, upper, start, convex=True, exacting=True))
    assert model.objective(answer.x) == pytest.approx(demands @ costs[:2].min(axis=0))


def test_rosenbrock():
    problem = bbbx.Problem(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), bbbx.Real(shape=3)
    )
    answer = solve_root(instantiate(problem).model, [-1.2, 1, -1.2], convex=False)
    np.testing.assert_allclose(answer.x, 1, atol=1e-7)


def test_thousands_of_superbasics():
    target = np.sin(np.arange(3000) / 20)
    problem = bbbx.Problem(
        lambda x: jnp.sum((x - target) ** 2) + jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.exp(x)) / 9,
        bbbx.Real(-1, 0.9, 3000),
        equalities=lambda x: x.sum() - 20,
    )
    model = instantiate(problem).model
    assert is_kkt_point(model, solve_root(model))


def test_a_deadline_that_has_passed(shared):
    model = instantiate(bbbx.read_nl(shared / "minlplib/large/syn40m04hfsg.nl")).model
    request = bbbx.Request(
        model.lower, model.upper, np.zeros(model.size), deadline=time.monotonic()
    )
    assert GRG().prepare(model)(request).outcome == "failed"


def test_a_bad_option():
    with pytest.raises(bbbx.InputError, match="max_iterations"):
        GRG(max_iterations=0)
