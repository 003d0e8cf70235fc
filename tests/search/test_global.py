"""The global search: what it proves, what it leaves open, and all that follows along."""

import itertools
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from long_searches import Inline
from wavy import EGG_CRATE_OPTIMUM, egg_crate

import bbbx
from bbbx.lp.simplex._solve import linear_solver
from bbbx.relaxation import _relaxation
from bbbx.search.strategy import _effort
from bbbx_grg import GRG

PROBLEM = egg_crate()


def camel(x, y):
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def assert_proved(result, optimum):
    assert result.status == "optimal", result.message
    assert result.fun == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert result.bound <= optimum + 1e-9


@pytest.mark.parametrize("splitter", ["violation", "strong", "widest"])
def test_each_splitter_proves_the_optimum(splitter):
    result = bbbx.solve(PROBLEM, splitter=splitter)
    assert_proved(result, EGG_CRATE_OPTIMUM)
    assert result.stats.splits > 0


@pytest.mark.parametrize("backend", ["slsqp", "ipopt"])
def test_another_backend_serves(backend):
    assert_proved(bbbx.solve(PROBLEM, backend=backend), EGG_CRATE_OPTIMUM)


def test_the_pressure_vessel():
    """The optimum is that of Yang, Huyck, Karamanoglu and Khan (2013)."""

    def cost(v):
        (s, h), r, length = 0.0625 * v["plates"], v["R"], v["L"]
        return 0.6224 * s * r * length + 1.7781 * h * r**2 + (3.1661 * length + 19.84 * r) * s**2

    def limits(v):
        (s, h), r, length = 0.0625 * v["plates"], v["R"], v["L"]
        return 0.0193 * r - s, 0.00954 * r - h, 1296000 - jnp.pi * r**2 * (length + 4 / 3 * r)

    variables = {"plates": bbbx.Integer(1, 99, 2), "R": bbbx.Real(10, 200), "L": bbbx.Real(10, 200)}
    assert_proved(bbbx.solve(bbbx.Problem(cost, variables, inequalities=limits)), 6059.714335048436)


def test_an_empty_ring_is_infeasible():
    ring = bbbx.Problem(
        lambda x: x.sum(),
        bbbx.Real(-2, 2, 2),
        inequalities=lambda x: jnp.array([1.01 - x[0] * x[1], x @ x - 2]),
    )
    assert bbbx.solve(ring).status == "infeasible"


def test_a_complementarity_needs_no_upper_bounds():
    problem = bbbx.Problem(
        lambda x: -x[0] - 2 * x[1],
        bbbx.Real(0, shape=4),
        inequalities=lambda x: jnp.array([x[0] - 3 - x[2], x[1] - 2 - x[3], x[0] + x[1] - 9]),
        equalities=lambda x: x[:2] * x[2:],
    )
    assert_proved(bbbx.solve(problem), -7)


@pytest.mark.parametrize(
    ("objective", "size", "optimum"),
    [
        (lambda x: (x**4 - 2 * x**2).sum(), 1, -1),
        (lambda x: (x**4 - 4 * x**3).sum(), 1, -27),
        (
            lambda x: camel(*x),
            2,
            -1.0316284534898774,
        ),
    ],
    ids=["two wells", "odd power", "six-hump camel"],
)
def test_a_polynomial_needs_no_bounds(objective, size, optimum):
    assert_proved(bbbx.solve(bbbx.Problem(objective, bbbx.Real(shape=size))), optimum)


@pytest.mark.parametrize(
    ("objective", "variables", "point"),
    [
        (
            lambda x: jnp.sin(5 * x[0]) - jnp.minimum(x[0] * (1 / x[1]), 5) - x[0] * x[1],
            bbbx.Variable([1, 0], [2, 1], integer=[False, True]),
            [1.0, 0.0],
        ),
        (
            lambda x: 3 * x[0] * x[1] - 2 * x[0] - 2.5 * x[1] + 0 * jnp.log(x[0]),
            bbbx.Real(0, 1, 2),
            [1e-9, 1.0],
        ),
        (lambda x: x[0] ** jnp.sqrt(x[1]) + x[1], bbbx.Real([1, -2], [5, 3]), [1.0, -2.0]),
    ],
    ids=["pole at a Boolean", "undefined vertex", "one to the NaN"],
)
def test_no_point_is_lost_to_an_infinity_or_a_nan(objective, variables, point):
    result = bbbx.solve(bbbx.Problem(objective, variables), node_limit=300)
    assert result.bound <= float(objective(jnp.array(point))) + 1e-6


# ---- How other solvers came to say "optimal" wrongly ----


def test_an_infinite_range_that_prevents_the_proof_is_named():
    """The objective falls below any bound, but along no ray."""
    problem = bbbx.Problem(
        lambda v: v["far"] * jnp.sin(v["far"]) + v["near"] ** 3,
        {"far": bbbx.Real(0), "near": bbbx.Real(-1, 1)},
    )
    result = bbbx.solve(problem, node_limit=300)
    assert (result.status, result.bound) == ("feasible", -math.inf)
    assert "finite bounds on far." in result.message


def test_a_node_that_cannot_be_split_stays_in_the_bound():
    """Only x = 1/3 as a float earns the bonus, and no split or solve lands on it."""
    problem = bbbx.Problem(lambda x: x - 5.0 * (jnp.exp(x) == math.exp(1 / 3)), bbbx.Real(0, 1))
    result = bbbx.solve(problem)
    assert result.bound <= 1 / 3 - 5 + 1e-9
    assert result.status == "feasible" or result.fun < -4


@pytest.mark.parametrize("seed", range(6))
def test_no_linear_solver_is_believed(monkeypatch, seed):
    honest, chance, lies = linear_solver, random.Random(seed), []

    def lying(program):
        solve = honest(program)

        def lie(cutoff, limit):
            outcome, *effort = solve(cutoff, limit)
            if chance.random() < 0.3:
                lies.append(outcome)
                program.y[:] *= [chance.gauss(1, 1) for _ in program.y]
                program.x[:] = np.where(np.isfinite(program.upper), program.upper, program.x)
                outcome = chance.choice(list(bbbx.Outcome))
            return outcome, *effort

        return lie

    monkeypatch.setattr("bbbx.lp._relaxation.linear_solver", lying)
    bounds = [step.bound for step in bbbx.solve(PROBLEM, node_limit=400).history]
    assert lies and -math.inf < max(bounds) <= EGG_CRATE_OPTIMUM + 1e-9


def test_an_integral_point_that_violates_a_product_is_split():
    def cost(k):
        return (k[0] * k[1] - 391) ** 2 + (k[1] * k[2] - 437) ** 2 + k.sum()

    grid = np.array(list(itertools.product(range(1, 41), repeat=3))).T
    optimum = ((grid[0] * grid[1] - 391) ** 2 + (grid[1] * grid[2] - 437) ** 2 + grid.sum(0)).min()
    assert_proved(bbbx.solve(bbbx.Problem(cost, bbbx.Integer(1, 40, 3))), optimum)


def test_a_bound_that_passes_a_point_is_dropped(monkeypatch, caplog):
    bound, calls = _relaxation.Relaxation.bound, []

    def too_high(*given):
        calls.append(None)
        return bound(*given) + 100

    class Late:
        """It finds no point until the relaxation has given a bound."""

        def prepare(self, model):
            solve = GRG().prepare(model)
            return lambda request: solve(request) if calls else bbbx.Answer(bbbx.Outcome.INFEASIBLE)

    monkeypatch.setattr(_relaxation.Relaxation, "bound", too_high)
    monkeypatch.setattr(
        "bbbx.api._trivial_heuristic.TrivialHeuristic.try_simple_points", lambda *_: None
    )
    result = bbbx.solve(PROBLEM, backend=Late())
    assert result.status == "feasible" and result.bound <= EGG_CRATE_OPTIMUM
    assert "has passed a feasible point" in caplog.text


# ---- Effort ----


def test_without_a_limit_it_stops_on_its_budget_and_goes_on_from_a_checkpoint(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(_effort, "BUDGET", 0)
    monkeypatch.setattr(_effort, "HOPELESS_BUDGET", 0)
    first, again = (bbbx.solve(PROBLEM, checkpoint=tmp_path / name) for name in "ab")
    assert (first.status, first.stopped_by) == ("feasible", "finished")
    assert "its own budget" in first.message and "time_limit" in first.message
    assert (first.stats.work, first.fun, first.bound) == (again.stats.work, again.fun, again.bound)
    for name, more in zip("ab", ({"time_limit": 100}, {"prove": True}), strict=True):
        assert_proved(bbbx.solve(PROBLEM, checkpoint=tmp_path / name, **more), EGG_CRATE_OPTIMUM)


@pytest.mark.parametrize("options", [{"prove": False}, {"classic": True}])
def test_the_local_searches_split_nothing(options):
    result = bbbx.solve(PROBLEM, **options)
    assert (result.status, result.stats.linear_programs) == ("feasible", 0)


# ---- All else follows along ----


def test_the_best_assignments_are_kept():
    """For each k, the least of k·sin(x) + (k − 1.4)² is at sin(x) = ∓1."""
    problem = bbbx.Problem(
        lambda v: v["k"] * jnp.sin(v["x"]) + (v["k"] - 1.4) ** 2,
        {"k": bbbx.Integer(-3, 5), "x": bbbx.Real(-7, 7)},
    )
    result = bbbx.solve(problem, keep=6)
    expected = sorted((k - 1.4) ** 2 - abs(k) for k in range(-3, 6))[:6]
    assert result.status == "optimal"
    assert [solution.fun for solution in result.solutions] == pytest.approx(expected, abs=1e-5)


def test_the_trace_has_the_ranges_and_is_drawn_and_saved():
    result = bbbx.solve(PROBLEM, record=True, node_limit=12)
    trace = result.trace.later[0]
    children = [visit for visit in trace if visit.restricts]
    assert children and "∈[" in str(result.trace)
    for visit in children:
        parent = trace[visit.parent]
        assert visit.level == parent.level + 1 and visit.ranges[:-1] == parent.ranges
    labels = [text.get_text() for text in bbbx.plot.tree(trace).axes[0].texts]
    assert any("≤" in label for label in labels) and any("≥" in label for label in labels)
    assert str(bbbx.Result.from_json(result.to_json()).trace) == str(result.trace)


def test_workers_share_it():
    workers = Inline()
    assert_proved(bbbx.solve(egg_crate(5), executor=workers), EGG_CRATE_OPTIMUM)
    assert workers.tasks


def test_splitters_are_compared():
    study = bbbx.compare([PROBLEM], splitters=["violation", "widest"])
    assert study.methods == ("violation", "widest") and np.isfinite(study.times).all()


def test_a_solution_map_finds_the_deeper_well():
    problem = bbbx.Problem(
        lambda x, tilt: (x**2 - 1) ** 2 + tilt * x, bbbx.Real(-2, 2), args=(0.1,)
    )
    best = jax.vmap(lambda tilt: bbbx.solution_map(problem)(tilt)[0])(jnp.array([0.3, -0.3]))
    deepest = np.roots([4, 0, -4, 0.3]).min()
    assert np.asarray(best) == pytest.approx([deepest, -deepest], abs=1e-4)
