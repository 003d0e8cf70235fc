"""Tangents, no-goods and deepening, each against enumeration."""

import itertools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.compiled import _decorators
from bbbx.search.state import _options
from bbbx.search.strategy import _deepening, _stages, _tightening
from bbbx.testing import forced_cuts, forced_tangents
from bbbx.testing._forcing import forced_deepening
from bbbx_criteria import Reliability

SIZE = 6
GRID = np.array(list(itertools.product(range(-1, 3), repeat=SIZE)), float)


def integer_problem(seed):
    """A separable cost under curved and linear rows, and its value at each point of the grid."""
    random = np.random.default_rng(seed)
    centre, weight = random.uniform(-1, 2, SIZE), random.uniform(0.5, 3, SIZE)
    rows = random.integers(-4, 5, (3, SIZE))
    limits = rows @ random.integers(0, 2, SIZE) + 0.5

    def cost(x, numpy=jnp):
        return (weight * (x - centre) ** 2 + numpy.exp(x / 2)).sum(axis=-1)

    def excess(x, numpy=jnp):
        curved = [(x**2).sum(axis=-1) - 7.5, numpy.exp(x[..., 0] - x[..., 1]) - 3 - x[..., 2]]
        return numpy.concatenate([x @ rows.T - limits, numpy.stack(curved, axis=-1)], axis=-1)

    problem = bbbx.Problem(cost, bbbx.Integer(-1, 2, SIZE), inequalities=excess)
    return problem, np.where((excess(GRID, np) <= 0).all(axis=1), cost(GRID, np), np.inf)


def plants(seed, count=7):
    """Plants with fixed and square costs share a demand. Each set of them has a closed form."""
    random = np.random.default_rng(seed)
    fixed, square = random.uniform(1, 6, count), random.uniform(0.2, 2, count)
    problem = bbbx.Problem(
        lambda v: fixed @ v["on"] + square @ v["x"] ** 2,
        {"on": bbbx.Boolean(count), "x": bbbx.Real(0, 10, count)},
        inequalities=lambda v: v["x"] - 10 * v["on"],
        equalities=lambda v: v["x"].sum() - 6,
    )
    sets = np.array(list(itertools.product((0, 1), repeat=count))[1:])
    return problem, (sets @ fixed + 36 / (sets @ (1 / square))).min()


@pytest.fixture
def approximations(monkeypatch):
    """The outer approximations that the searches of a test have ended with."""
    found, tighten = [], _tightening.tighten

    def watched(search, *arguments):
        tighten(search, *arguments)
        found.append(search.solvers.spec.outer)

    monkeypatch.setattr(_stages, "tighten", watched)
    return found


def test_no_nogood_excludes_a_point_below_the_optimum_or_changes_it(approximations):
    learned = 0
    for seed in range(12):
        problem, costs = integer_problem(seed)
        with forced_tangents():
            result = bbbx.solve(problem, keep=4)
        best = np.sort(costs)[:4]
        assert result.status == "optimal"
        assert [solution.fun for solution in result.solutions] == pytest.approx(best)
        pool, wanted = approximations[-1].nogoods, GRID[costs < best[-1] * (1 - 1e-5)]
        signed = np.stack([wanted, -wanted], axis=2).reshape(len(wanted), -1)
        for ends, caps, length in zip(pool.ends, pool.caps, pool.lengths, strict=True):
            if length:
                learned += 1
                assert not (signed[:, ends[:length]] <= caps[:length]).all(axis=1).any()
    assert learned >= 20


@pytest.mark.parametrize("seed", range(6))
def test_perspective_tangents_keep_the_optimum(seed, approximations):
    problem, optimum = plants(seed)
    with forced_tangents(), forced_cuts():
        result = bbbx.solve(problem)
    assert (approximations[-1].tangents.literal >= 0).any()
    assert result.status == "optimal" and result.fun == pytest.approx(optimum)
    assert result.bound <= optimum + 1e-9


@pytest.mark.parametrize("backend", ["grg", "slsqp", "ipopt"])
def test_every_backend_gets_the_tangents_unless_the_option_is_off(backend):
    problem, optimum = plants(0, count=4)
    with forced_tangents():
        on, off = (
            bbbx.solve(problem, backend=backend, outer_approximation=flag) for flag in (True, False)
        )
    assert on.stats.linear_programs > 0 == off.stats.linear_programs
    assert on.status == off.status == "optimal"
    assert on.fun == pytest.approx(optimum) == off.fun


@pytest.mark.parametrize(
    "options", [{}, {"backend": "slsqp"}, {"auxiliary": False, "interruption": False}]
)
@pytest.mark.parametrize("tangents", [False, True])
def test_unchecked_kernels_get_the_types_of_their_annotations(
    request, monkeypatch, tangents, options
):
    """They are checked here, and conftest.py fails a test in which one had other types."""
    monkeypatch.setattr(_decorators, "load_or_compile", lambda kernel, _: kernel._dispatcher)
    _decorators.unchecked.cache_clear()
    request.addfinalizer(_decorators.unchecked.cache_clear)
    features = replace(_options.DEFAULT, outer_approximation=tangents)
    monkeypatch.setattr(_options, "DEFAULT", features)
    (whole, costs), (mixed, optimum) = integer_problem(0), plants(0)
    with forced_tangents():
        found = [bbbx.solve(problem, keep=3, **options).fun for problem in (whole, mixed)]
    assert found == pytest.approx([costs.min(), optimum])


def test_a_subclass_of_the_default_criterion_gets_the_whole_node_and_may_keep_its_arrays():
    (problem, costs), seen = integer_problem(0), []

    class Keeping(Reliability):
        def __call__(self, node):
            seen.append((node.x, node.x.copy(), node.level))
            return super().__call__(node)

    with forced_tangents():
        result = bbbx.solve(problem, criterion=Keeping(observations=0), keep=3)
    assert result.fun == pytest.approx(costs.min()) and len(seen) > 5
    assert all((kept == copy).all() for kept, copy, _ in seen)


def test_a_search_in_kernels_stops_at_any_node_and_resumes(tmp_path):
    (problem, costs), path, calls = integer_problem(3), tmp_path / "search.json", 0
    with forced_tangents():
        while (result := bbbx.solve(problem, node_limit=3, checkpoint=path)).status != "optimal":
            calls += 1
            assert result.bound <= costs.min() and result.stats.nodes == 3 * calls
    assert calls > 1 and result.fun == pytest.approx(costs.min())


@pytest.mark.parametrize("seed", range(6))
def test_each_ceiling_that_is_reached_is_a_bound(monkeypatch, seed):
    (problem, costs), bounds, search_under = integer_problem(seed), [], _deepening._search_under

    def watched(search, ceiling):
        bounds.append(search_under(search, ceiling))
        return bounds[-1]

    monkeypatch.setattr(_deepening, "_search_under", watched)
    with forced_deepening():
        result = bbbx.solve(problem, time_limit=60)
    assert result.status == "optimal" and result.fun == pytest.approx(costs.min())
    assert bounds == sorted(bounds) and bounds[-1] <= costs.min()
