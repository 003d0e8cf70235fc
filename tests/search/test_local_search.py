"""The tabu search, and the smoothing of kinks at which GRG stalls."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import in_numpy
from scipy.optimize import linear_sum_assignment

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.search.local._iterated import IteratedSearch
from bbbx.search.local._slots import Slots
from bbbx.search.state import _stalls
from bbbx.search.strategy import _stages, _tightening
from bbbx.search.strategy._search import Stage

RANDOM = np.random.default_rng(0)


def by_local_search_alone(problem, monkeypatch):
    def only(search):
        for _ in range(15):
            search.heuristics.tabu.descend()

    for schedule in ("GLOBAL_SCHEDULE", "LOCAL_SCHEDULE"):
        monkeypatch.setattr(_stages, schedule, {Stage.MAIN: only})
    result = bbbx.solve(problem, shift="none")
    assert result.status == "feasible" and not result.stats.nodes
    return result


def test_steps_keep_a_one_of_row_and_the_bounds():
    problem = bbbx.Problem(
        lambda v: jnp.sin(v["k"].sum() + v["z"][0, 0]),
        {"k": bbbx.Integer([0, -np.inf], [2, 50]), "z": bbbx.Boolean(shape=(2, 4))},
        equalities=lambda v: 2 * v["z"].sum(1) - 2,
    )
    model = instantiate(problem).model
    slots = Slots(model, model.lower, model.upper)
    x = slots.shuffled(slots.settled(np.zeros(10)), np.arange(4), RANDOM)
    steps = slots.steps(x, RANDOM)
    points = steps.points(x, np.arange(len(steps.slot))[:, None])
    assert slots.count == 4 and np.bincount(steps.slot)[[0, 2, 3]].tolist() == [2, 3, 3]
    assert (points[:, 2:].reshape(-1, 2, 4).sum(axis=2) == 1).all() and (points != x).any(
        axis=1
    ).all()
    assert ((model.lower <= points) & (points <= model.upper) & (points == np.rint(points))).all()


def test_a_cardinality_row_from_a_start_at_which_the_objective_is_undefined(monkeypatch):
    sensors = np.random.default_rng(1).normal(size=(14, 3))
    problem = bbbx.Problem(
        lambda z: jnp.sin(z[0]) - jnp.linalg.slogdet(sensors.T @ (z[:, None] * sensors))[1],
        bbbx.Boolean(shape=14),
        equalities=lambda z: z.sum() - 5,
    )
    least = min(
        np.sin(float(0 in s)) - np.linalg.slogdet(sensors[list(s)].T @ sensors[list(s)])[1]
        for s in itertools.combinations(range(14), 5)
    )
    assert by_local_search_alone(problem, monkeypatch).fun == pytest.approx(least)


def test_an_assignment_is_found_by_swaps(monkeypatch):
    cost = np.random.default_rng(2).uniform(1, 9, (7, 7))
    problem = bbbx.Problem(
        lambda z: jnp.log(jnp.sum(cost * z) + 1),
        bbbx.Boolean(shape=(7, 7)),
        equalities=lambda z: (z.sum(0) - 1, z.sum(1) - 1),
    )
    least = np.log(cost[linear_sum_assignment(cost)].sum() + 1)
    assert by_local_search_alone(problem, monkeypatch).fun == pytest.approx(least)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_catalogue_design_from_an_infeasible_start_in_any_units(unit, monkeypatch):
    random = np.random.default_rng(3)
    sizes, length, load = np.sort(random.uniform(1, 20, 12)), *random.uniform(1, 5, (2, 5))

    def area(k):
        return jnp.asarray(sizes)[k.astype(int)]

    problem = bbbx.Problem(
        lambda k: unit * length @ area(k),
        bbbx.Integer(0, 11, 5),
        inequalities=lambda k: (jnp.sum(load / area(k)) - 1.7) * 1e3,
    )
    areas = np.array(list(itertools.product(sizes, repeat=5)))
    least = (areas @ length)[(load / areas).sum(axis=1) <= 1.7].min()
    assert by_local_search_alone(problem, monkeypatch).fun == pytest.approx(unit * least)


TOWNS = np.array([[0, 0], [1, 0], [0, 1], [7, 7], [8, 7], [7, 9], [0, 9], [1, 9.0]])
WEIGHTS = np.array([5, 1, 1, 5, 1, 1, 5, 1.0])


def weber(sites):
    """A town that outweighs the rest of its cluster is where that cluster's site belongs."""
    return bbbx.Problem(
        lambda v: jnp.sum(
            WEIGHTS[:, None] * v["serve"] * jnp.linalg.norm(TOWNS[:, None] - v["site"], axis=-1)
        ),
        {"site": bbbx.Real(-1, 10, (sites, 2)), "serve": bbbx.Boolean(shape=(8, sites))},
        equalities=lambda v: v["serve"].sum(1) - 1,
    )


def test_continuous_solves_alternate_with_the_steps_and_end_at_kinks(monkeypatch):
    monkeypatch.setattr(_stalls, "_WASTED", 1)
    result = by_local_search_alone(weber(3), monkeypatch)
    assert result.fun == pytest.approx(6.0, rel=1e-7)


def test_smoothing_saves_most_of_the_iterations_and_keeps_the_proof(monkeypatch):
    def cost(v):
        distances = jnp.linalg.norm(TOWNS[None, :3] - v["site"][:, None], axis=-1)
        return (
            jnp.sum(distances @ WEIGHTS[:3])
            + jnp.sum((v["k"] - 0.4) ** 2)
            + (v["k"].sum() - 1.5) ** 2
        )

    variables = {"site": bbbx.Real(-1, 10, (2, 2)), "k": bbbx.Integer(0, 3, 3)}
    results = []
    monkeypatch.setattr(_tightening, "_WORK_BEFORE_TANGENTS", np.inf)  # so GRG answers each node
    for wasted in (np.inf, 1):
        monkeypatch.setattr(_stalls, "_WASTED", wasted)
        results.append(
            bbbx.solve(
                bbbx.Problem(cost, variables), x0={"site": np.full((2, 2), 3.3), "k": np.zeros(3)}
            )
        )
    plain, smoothed = results
    assert smoothed.status == "optimal" and smoothed.fun == pytest.approx(4.93, rel=1e-6)
    assert smoothed.stats.iterations < plain.stats.iterations / 3


def black_box(size):
    cost = in_numpy(lambda k: np.abs(k - np.arange(size) % 5).sum(axis=-1) ** 0.5)
    return bbbx.Problem(cost, bbbx.Integer(0, 9, size))


def test_a_black_box_is_searched_before_the_first_node():
    result = bbbx.solve(black_box(12), callback=lambda so_far: so_far.fun == 0)
    assert result.fun == 0 and not result.stats.nodes


def test_a_search_with_no_proof_in_sight_uses_its_time_limit(monkeypatch):
    turns = []

    def descend(self):
        turns.append(self)
        if len(turns) == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(IteratedSearch, "descend", descend)
    monkeypatch.setattr(_stages, "LOCAL_SCHEDULE", {Stage.IMPROVE: _stages._improve})
    assert bbbx.solve(black_box(12)).stopped_by == "finished"
    assert bbbx.solve(black_box(12), time_limit=1000, prove=False).stopped_by == "finished"
    assert bbbx.solve(black_box(12), time_limit=1000).stopped_by == "interrupt"


def test_a_black_box_without_a_derivative_gets_the_local_search():
    def cost(k):
        shape = jax.ShapeDtypeStruct((), k.dtype)
        return jax.pure_callback(lambda k: np.abs(np.asarray(k) - [3, 7, 1]).sum(), shape, k)

    result = bbbx.solve(bbbx.Problem(cost, bbbx.Integer(0, 9, shape=3)))
    assert (result.status, result.x.tolist()) == ("feasible", [3, 7, 1])
    with pytest.raises(bbbx.InputError, match="custom_jvp"):
        bbbx.solve(bbbx.Problem(cost, bbbx.Real(0, 9, shape=3)))
