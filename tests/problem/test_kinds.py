"""Discrete, OneOf and SemiContinuous, against enumeration in plain Python."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbbx
from bbbx.testing import enumerate_optimum

SIZES = [4.7, 0.1, 2.2, 10.0, -1.5]


def mixed(target=3.0):
    variables = {
        "size": bbbx.Discrete(SIZES, shape=2),
        "mode": bbbx.OneOf(3),
        "flow": bbbx.SemiContinuous(2, 5, shape=2),
    }
    return bbbx.Problem(
        lambda v, target: (
            ((v["size"] - jnp.array([2.0, 5.0])) ** 2).sum()
            + v["mode"] @ jnp.array([3.0, 1.0, 2.0])
            + ((v["flow"] - jnp.array([0.7, 1.0]) * jnp.array([1.0, target])) ** 2).sum()
        ),
        variables,
        inequalities=lambda v, target: {"cap": v["flow"].sum() - 4},
        args=(target,),
    )


BEST = {"size": [2.2, 4.7], "mode": [0, 1, 0], "flow": [0, 3]}
BEST_VALUE = 0.2**2 + 0.3**2 + 1 + 0.7**2


def assert_best(x):
    assert x["size"].tolist() == BEST["size"]
    assert x["mode"].tolist() == BEST["mode"]
    assert x["flow"][0] == 0
    assert x["flow"][1] == pytest.approx(3)


@pytest.mark.parametrize("options", [{}, {"classic": True}, {"backend": "slsqp"}])
def test_the_result_holds_values(options):
    result = bbbx.solve(mixed(), **options)
    assert (result.status, result.convex) == ("optimal", True)
    assert result.fun == pytest.approx(BEST_VALUE)
    assert_best(result.x)


def test_names_and_multipliers_are_the_users_own():
    result = bbbx.solve(mixed(target=6.0))
    assert result.names == (
        *("flow[0]", "flow[1]", "mode[0]", "mode[1]", "mode[2]", "size[0]", "size[1]"),
    )
    assert result.multipliers.inequalities == {"cap": pytest.approx(2 * (6 - 4))}
    assert "4.7" in str(result)


def test_a_start_is_given_in_values():
    start = {"size": [10.0, -1.5], "mode": [1, 0, 0], "flow": [0.0, 2.5]}
    result = bbbx.solve(mixed(), x0=start, callback=lambda _: True)
    assert {name: x.tolist() for name, x in result.x.items()} == start


def test_a_start_need_not_be_listed():
    start = {"size": [3.0, 99.0], "mode": [0.3, 0.3, 0.3], "flow": [1.0, 7.0]}
    assert_best(bbbx.solve(mixed(), x0=start).x)


def test_a_saved_result_keeps_the_values(tmp_path):
    bbbx.solve(mixed()).save(tmp_path / "result.json")
    assert_best(bbbx.Result.load(tmp_path / "result.json").x)


def test_a_problem_can_be_pickled_with_its_kinds():
    variables = pickle.loads(pickle.dumps(mixed().variables))
    assert repr(variables["mode"]) == "OneOf(3)"
    assert variables["size"].values.tolist() == sorted(SIZES)


def test_solution_map_gives_values_and_their_derivatives():
    plan = bbbx.solution_map(mixed())
    x, fun = plan(3.0)
    assert x["size"].tolist() == pytest.approx(BEST["size"])
    assert fun == pytest.approx(BEST_VALUE)
    slopes, rise = jax.jacfwd(plan)(3.0)
    assert slopes["flow"].tolist() == pytest.approx([0, 1], abs=1e-5)
    assert slopes["size"].tolist() == [0, 0]
    # At 1.5 the flow rests on its least value, 2, and the cost is (2 − target)².
    slopes, rise = jax.jacfwd(plan)(1.5)
    assert slopes["flow"].tolist() == pytest.approx([0, 0], abs=1e-5)
    assert rise == pytest.approx(-1, abs=1e-5)


def test_the_oracle_knows_the_kinds():
    best = enumerate_optimum(mixed())
    assert best.fun == pytest.approx(BEST_VALUE)
    assert best.x["size"].tolist() == BEST["size"]


def packing(values):
    matrix = np.random.default_rng(0).normal(size=(3, 6))
    return bbbx.Problem(
        lambda x: ((matrix @ x - 1) ** 2).sum() + 0.01 * x @ x, bbbx.Discrete(values, shape=6)
    )


def test_a_checkpoint_resumes_and_knows_its_catalogue(tmp_path):
    file, expected = tmp_path / "search.json", enumerate_optimum(packing(SIZES)).fun
    calls = 1
    while (result := bbbx.solve(packing(SIZES), checkpoint=file, node_limit=6)).status != "optimal":
        calls += 1
        assert result.bound <= expected + 1e-9
        assert calls < 200
    assert calls > 1
    assert result.fun == pytest.approx(expected)
    with pytest.raises(bbbx.InputError, match="variables"):
        bbbx.solve(packing([4.7, 0.1, 2.3, 10.0, -1.5]), checkpoint=file)


def test_new_values_are_seen_by_the_next_solve():
    problem = bbbx.Problem(lambda v: (v["a"] - 3) ** 2, {"a": bbbx.Discrete([1, 2, 7])})
    assert bbbx.solve(problem).x["a"] == 2
    problem.variables["a"] = bbbx.Discrete([1, 3.5, 7])
    assert bbbx.solve(problem, retrace=False).x["a"] == 3.5


def test_kept_points_differ_in_what_is_on():
    problem = bbbx.Problem(lambda x: (x - 1.2) ** 2, bbbx.SemiContinuous(2, 5))
    assert [float(s.x) for s in bbbx.solve(problem, keep=3).solutions] == pytest.approx([2, 0])


@pytest.mark.parametrize(
    ("lower", "upper", "target", "best"),
    [(2, None, 0.9, 0), (2, None, 1e4, 1e4), (None, -2, -1.1, -2), (-1, 3, 0.4, 0.4)],
)
def test_semi_continuous_ranges_of_every_form(lower, upper, target, best):
    result = bbbx.solve(
        bbbx.Problem(lambda x: (x - target) ** 2, bbbx.SemiContinuous(lower, upper))
    )
    assert result.status == "optimal"
    assert result.x == pytest.approx(best, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_an_endless_range_does_not_refute_the_word_for_convexity():
    problem = bbbx.Problem(lambda x: (x - 1.2) ** 2, bbbx.SemiContinuous(2, None), convex=True)
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.64))


def test_a_long_even_catalogue_is_proved():
    values = np.linspace(0.5, 30.5, 3001)
    target = np.array([7.123, 19.996, 0.0])
    result = bbbx.solve(bbbx.Problem(lambda x: ((x - target) ** 2).sum(), bbbx.Discrete(values, 3)))
    assert (result.status, result.convex) == ("optimal", True)
    assert result.x.tolist() == [values[abs(values - t).argmin()] for t in target]


def test_the_kinds_are_kept_in_a_diagnosis():
    problem = bbbx.Problem(
        lambda v: v["x"],
        {"x": bbbx.SemiContinuous(2, 5), "size": bbbx.Discrete([1, 4])},
        inequalities=lambda v: {"low": 0.5 - v["x"], "high": v["x"] - 1, "idle": v["size"] - 3},
    )
    diagnosis = bbbx.diagnose(problem)
    assert sorted(diagnosis.conflict) == ["inequalities['high']", "inequalities['low']"]
    assert diagnosis.x["size"] == 1
    assert diagnosis.x["x"] == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: bbbx.Discrete([]), "at least one"),
        (lambda: bbbx.Discrete(3), "flat list"),
        (lambda: bbbx.Discrete([[1, 2], [3, 4]]), "flat list"),
        (lambda: bbbx.Discrete([1, np.nan]), "finite"),
        (lambda: bbbx.Discrete(["steel", "oak"]), "OneOf"),
        (lambda: bbbx.OneOf(0), "at least 1"),
        (lambda: bbbx.OneOf([1, 2]), "Discrete"),
        (lambda: bbbx.SemiContinuous(5, 2), "crossed"),
    ],
)
def test_bad_kinds_are_refused(make, cause):
    with pytest.raises(bbbx.InputError, match=cause):
        make()


@st.composite
def kinds(draw):
    """A kind of variable, and all of its values."""
    kind = draw(st.sampled_from(["discrete", "one of", "semi"]))
    if kind == "discrete":
        values = draw(st.lists(st.integers(-30, 30).map(lambda k: k / 7), min_size=1, max_size=6))
        return bbbx.Discrete(values, shape=1), [[value] for value in values]
    if kind == "one of":
        n = draw(st.integers(1, 4))
        return bbbx.OneOf(n), np.eye(n).tolist()
    lower, width = draw(st.integers(-5, 4)), draw(st.integers(0, 3))
    values = [0, *range(lower, lower + width + 1)]
    return bbbx.SemiContinuous(lower, lower + width, 1, integer=True), [[v] for v in values]


@settings(max_examples=20)
@given(st.lists(kinds(), min_size=1, max_size=3), st.integers(0, 10**6), st.booleans())
def test_each_kind_agrees_with_enumeration(drawn, seed, convex):
    variables, values = zip(*drawn, strict=True)
    points = np.array([np.concatenate(point) for point in itertools.product(*values)])
    chance, size = np.random.default_rng(seed), points.shape[1]
    root, cost, row = chance.normal(size=(size, size)), *chance.normal(size=(2, size))
    matrix, limit = root.T @ root if convex else root, chance.normal()

    def objective(x):
        return x @ matrix @ x + 3 * cost @ x

    problem = bbbx.Problem(
        lambda v: objective(jnp.concatenate(v)),
        variables,
        inequalities=lambda v: row @ jnp.concatenate(v) - limit,
    )
    result, oracle = bbbx.solve(problem), enumerate_optimum(problem)
    feasible = [objective(x) for x in points if row @ x <= limit]
    if not feasible:
        assert (result.status, oracle) == ("infeasible", None)
        return
    assert result.status == "optimal"
    assert [result.fun, oracle.fun] == pytest.approx([min(feasible)] * 2, rel=1e-5, abs=1e-8)
    assert np.concatenate(result.x).tolist() in points.tolist()
