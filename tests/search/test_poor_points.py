"""Kinds of model on which a local solver finds no point or a poor one, or a search crawls."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import bbbx
from bbbx import Boolean, Integer, Problem, Real

EFFORTS = pytest.mark.parametrize("prove", [False, None])

# ---- An infinite slope at a bound ----

COSTS = {
    "root": lambda s: s**0.5,
    "six tenths": lambda s: (s / 3) ** 0.6,
    "steep": lambda s: s**0.2,
}


def assert_finds(result, fun):
    assert result.status in ("optimal", "feasible"), result.message
    assert result.fun == pytest.approx(fun, rel=1e-7, abs=1e-9)


@EFFORTS
@pytest.mark.parametrize("start", [None, [1.0, 1.0]])
def test_a_root_at_zero(start, prove):
    problem = Problem(lambda x: x[1], Real(0, [1, 10]), equalities=lambda x: x[1] - jnp.sqrt(x[0]))
    assert_finds(bbbx.solve(problem, x0=start, prove=prove), 0)


@EFFORTS
def test_one_of_two_units_with_a_root_as_its_cost(prove):
    problem = Problem(
        lambda v: v["c"].sum(),
        {"c": Real(0, shape=2), "s": Real(0, 10, 2), "y": Boolean(shape=2)},
        equalities=lambda v: (v["c"] - jnp.sqrt(v["s"]), v["y"].sum() - 1),
        inequalities=lambda v: (v["s"] - 10 * v["y"], 5 - v["s"].sum()),
    )
    assert_finds(bbbx.solve(problem, prove=prove), math.sqrt(5))


@EFFORTS
@pytest.mark.parametrize("place", ["objective", "equalities", "inequalities"])
@pytest.mark.parametrize("form", COSTS)
def test_the_cheapest_of_four_units_with_economies_of_scale(form, place, prove):
    cost, prices = COSTS[form], np.array([1.6, 1.4, 1.1, 1.2])

    def rows(kind, v):
        return (cost(v["s"]) - v["c"],) if place == kind else ()

    problem = Problem(
        lambda v: prices @ (cost(v["s"]) if place == "objective" else v["c"]),
        {"c": Real(0, 20, 4), "s": Real(0, 10, 4), "y": Boolean(shape=4)},
        equalities=lambda v: (v["y"].sum() - 1, *rows("equalities", v)),
        inequalities=lambda v: (v["s"] - 10 * v["y"], 5 - v["s"].sum(), *rows("inequalities", v)),
    )
    assert_finds(bbbx.solve(problem, prove=prove), prices.min() * cost(5))


# ---- An idiom with a scaled argument ----

ENTROPIES = {
    "where": lambda q: jnp.where(q > 0, q * jnp.log(q), 0),
    "xlogy": lambda q: special.xlogy(q, q),
}
ARGUMENTS = {
    "half": (lambda x: x / 2, 0, 1),
    "millionth": (lambda x: x / 1e6, 0, 1e6),
    "negated": (lambda x: -3 * x, -1, 0),
    "complement": (lambda x: 1 - x, 0, 1),
    "shifted": (lambda x: (x - 1) / 3, 1, 4),
    "rounded": (lambda x: x / 49 - 1, 49, 98),
    "sum": (lambda x: (x[0] + 2 * x[1]) / 4, [0, 0], [1, 1]),
    "difference": (lambda x: x[0] - x[1] + 1, [0, 0], [1, 1]),
}


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("form", ENTROPIES)
def test_the_entropy_of_an_affine_argument(form, argument):
    q, lower, upper = ARGUMENTS[argument]
    problem = Problem(lambda x: ENTROPIES[form](q(x)), Real(lower, upper))
    result = bbbx.solve(problem, prove=False)
    assert (result.status, result.fun) == ("optimal", pytest.approx(-1 / math.e))


def test_an_entropy_whose_condition_is_on_the_variable():
    problem = Problem(lambda x: jnp.where(x > 1, (x - 1) * jnp.log(x - 1), 0), Real(1, 2))
    result = bbbx.solve(problem, prove=False)
    assert (result.status, result.fun) == ("optimal", pytest.approx(-1 / math.e))


@pytest.mark.parametrize("prices", [(0, 0.1, -0.1), (0, 2, -3)])
@pytest.mark.parametrize("form", ENTROPIES)
def test_the_binary_entropy_of_counts(form, prices):
    entropy, prices = ENTROPIES[form], np.array(prices, float)
    problem = Problem(
        lambda k: jnp.sum(entropy(k / 7) + entropy(1 - k / 7)) + prices @ k,
        Integer(0, 7, 3),
        equalities=lambda k: k.sum() - 9,
    )
    best = min(
        sum(n / 7 * math.log(n / 7) for n in (*k, *(7 - n for n in k)) if n) + prices @ k
        for k in itertools.product(range(8), repeat=3)
        if sum(k) == 9
    )
    result = bbbx.solve(problem, prove=False)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize("q", [lambda k: k / 2, lambda k: 3 - k / 2])
@pytest.mark.parametrize("charge", [1, 1e-6])
def test_a_fixed_charge_on_an_affine_argument_stays_a_jump(q, charge):
    problem = Problem(lambda k: jnp.where(q(k) > 0, charge + q(k), 0), Integer(0, 6))
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", 0)
    assert result.bound <= 0


# ---- A huge big-M ----


LINKS = {"by site": lambda x: x.sum(axis=1, keepdims=True), "by route": lambda x: x}


@pytest.mark.parametrize("link", LINKS)
def test_a_huge_big_m_takes_no_more_work_than_a_large_one(link):
    random = np.random.default_rng(0)
    charges, costs = random.uniform(20, 60, 12), random.uniform(1, 20, (12, 20))
    demands = random.uniform(1, 5, 20)
    best = min(
        charges @ y + demands @ costs[np.array(y)].min(axis=0)
        for y in itertools.product([False, True], repeat=12)
        if any(y)
    )
    problem = Problem(
        lambda v, big: charges @ v["y"] + jnp.sum(costs * v["x"]),
        {"y": Boolean(shape=12), "x": Real(0, shape=(12, 20))},
        inequalities=lambda v, big: LINKS[link](v["x"]) - big * v["y"][:, None],
        equalities=lambda v, big: v["x"].sum(0) - demands,
        args=(1.0,),
    )
    results = [bbbx.solve(problem, args=(big,), node_limit=1000) for big in (1e9, 1e11, 1e13)]
    for result in results:
        assert (result.status, result.fun) == ("optimal", pytest.approx(best))
        assert result.stats.work <= 2 * results[0].stats.work
        assert result.stats.iterations <= 2 * results[0].stats.iterations


# ---- Wide integers ----


def least_risk(risks, prices):
    """Enumerate the holdings of up to three assets that the algebra cannot rule out.

    With weights that add up to t, Σ d·w² = t²/Σ(1/d) + Σ d·(w − w*)², where w* is as t/d.
    """
    best = math.inf
    subsets = (list(s) for n in (2, 3) for s in itertools.combinations(range(len(risks)), n))
    for held in sorted(subsets, key=lambda held: -np.sum(1 / risks[held])):
        held.sort(key=lambda asset: -prices[asset])  # the widest range is the last
        d, price = risks[held], prices[held]
        if 0.999**2 / np.sum(1 / d) >= best:
            break
        ranges = [np.arange(math.ceil(1e4 / p), 60_000 // p + 1) * p for p in price[:-1]]
        others = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(held) - 1)
        spent = others.sum(axis=1)
        last = -(-np.maximum(99_900 - spent, 10_000) // price[-1]) * price[-1]  # more only adds
        risk = (others**2 @ d[:-1] + d[-1] * last**2) / 1e10
        best = risk[(last <= 60_000) & (spent + last <= 100_000)].min(initial=best)
    return best


def test_wide_integers_are_not_walked_one_by_one():
    risks, prices = np.array([4, 3, 8, 1, 4]), np.array([27, 15, 33, 7, 34])

    def rows(v):
        w, held = prices * v["shares"] / 1e5, v["held"]
        return 0.1 * held - w, w - 0.6 * held, held.sum() - 3, 0.999 - w.sum(), w.sum() - 1

    problem = Problem(
        lambda v: risks @ (prices * v["shares"] / 1e5) ** 2,
        {"shares": Integer(0, 100_000 // prices), "held": Boolean(shape=5)},
        inequalities=rows,
    )
    result = bbbx.solve(problem, node_limit=1000)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(least_risk(risks, prices), rel=1e-6)
