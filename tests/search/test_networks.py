"""The compiled search of a network's inputs, and enumeration, against plain enumeration."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import in_numpy

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.relaxation._input_search import CLOSED, FOUND, InputSearch, OpenBoxes
from bbbx.relaxation._layers import layers_of
from bbbx.relaxation._lift import lift
from bbbx.search.nodes import _crown_bounder, _enumeration, _spatial_bounder
from bbbx.search.strategy import _stages

ACTIVATIONS = {
    "relu": jax.nn.relu,
    "tanh": jnp.tanh,
    "leaky": lambda a: jnp.maximum(a, 0.1 * a),
    "leaky by where": jax.nn.leaky_relu,
    "softplus": jax.nn.softplus,
    "silu": jax.nn.silu,
    "clipped": lambda a: jnp.clip(a, -0.5, 0.7),
    "waves": lambda a: jnp.sin(2 * a) - jnp.abs(a),
}


def network(sizes, activation, seed):
    random = np.random.default_rng(seed)
    layers = [
        (random.normal(size=(i, o)) * np.sqrt(2 / i), random.normal(size=o) / 2)
        for i, o in itertools.pairwise(sizes)
    ]

    def net(h):
        for weights, biases in layers[:-1]:
            h = activation(h @ weights + biases)
        return h @ layers[-1][0] + layers[-1][1]

    return net


def at(function, points):
    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(function))(points))


def grid(*axes):
    return np.array(list(itertools.product(*axes)), float)


@pytest.fixture
def forced(monkeypatch):
    """The search of the inputs goes first, and spreads over many nodes."""
    monkeypatch.setattr(_stages, "_WORK_BEFORE_GLOBAL", 0)
    monkeypatch.setattr(_crown_bounder, "_WORK", 150_000)
    monkeypatch.setattr(_crown_bounder, "_LEAST_NEURONS", 0)
    monkeypatch.setattr(_crown_bounder, "_NEURONS_PER_INPUT", 0)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_no_box_is_closed_that_holds_a_better_point(name):
    """With no heuristic to find the best point first, and a cutoff only just above it."""
    net, random = network([3, 6, 5, 2], ACTIVATIONS[name], seed=len(name)), np.random.default_rng(0)
    points = grid(*[range(-6, 7)] * 3)
    values = at(lambda k: net(k / 4), points)
    limit = float(np.quantile(values[:, 1], 0.6)) + 1e-4
    problem = bbbx.Problem(
        lambda k: net(k / 4)[0],
        bbbx.Integer(-6, 6, 3),
        inequalities=lambda k: (net(k / 4)[1] - limit, k[0] + 2 * k[1] - 7),
    )
    model = instantiate(problem).model
    with np.errstate(all="ignore"):
        layers = layers_of(lift(model, model.lower, model.upper))
    search = InputSearch(layers, model.evaluator.nonlinear)
    is_feasible = (values[:, 1] <= limit) & (points[:, 0] + 2 * points[:, 1] <= 7)

    def points_below(lower, upper, cutoff):
        boxes, found = OpenBoxes(lower[None], upper[None], np.array([-np.inf])), set()
        while len(boxes.bound):
            ending, boxes, x, _ = search.run(boxes, cutoff, 10**9)
            assert ending in (CLOSED, FOUND)
            found |= {tuple(x)} if ending == FOUND else set()
        return found

    tried = 0
    for _ in range(40):
        lower, upper = np.sort(random.integers(-6, 7, (2, 3)), axis=0).astype(float)
        inside = np.flatnonzero(is_feasible & ((lower <= points) & (points <= upper)).all(axis=1))
        if len(inside):
            best, tried = inside[values[inside, 0].argmin()], tried + 1
            assert tuple(points[best]) in points_below(lower, upper, values[best, 0] + 1e-13)
            assert not points_below(lower, upper, values[best, 0] - 1e-7)
    assert tried > 10


@pytest.mark.parametrize("name", ["relu", "tanh"])
@pytest.mark.parametrize("form", ["objective", "constraint", "equality"])
def test_a_continuous_optimum_is_below_a_fine_grid_and_near_it(name, form, forced):
    net = network([2, 8, 8, 1], ACTIVATIONS[name], seed=3)
    points = grid(*[np.linspace(-2, 2, 401)] * 2)
    values = at(net, points)[:, 0]
    box, least = bbbx.Real(-2, 2, 2), values.min()
    if form == "objective":
        problem = bbbx.Problem(lambda x: net(x)[0], box)
    elif form == "constraint":
        limit = float(np.quantile(values, 0.2))
        problem = bbbx.Problem(lambda x: x @ x, box, inequalities=lambda x: net(x) - limit)
        least = (points**2).sum(axis=1)[values <= limit].min()
    else:
        variables = {"x": box, "y": bbbx.Real()}
        problem = bbbx.Problem(
            lambda v: v["y"], variables, equalities=lambda v: net(v["x"]) - v["y"]
        )
    result = bbbx.solve(problem)
    assert result.status == "optimal" and not result.stats.linear_programs
    assert least - 0.03 < result.bound <= least + 1e-12


def test_the_search_goes_on_from_a_checkpoint(forced, tmp_path):
    net = network([4, 10, 10, 1], lambda a: jnp.sin(2 * a), seed=5)
    problem = bbbx.Problem(lambda k: net(k / 4)[0], bbbx.Integer(-7, 7, 4))
    results = [bbbx.solve(problem, checkpoint=tmp_path / "net.json", node_limit=4)]
    while results[-1].stopped_by == "node_limit":
        results.append(bbbx.solve(problem, checkpoint=tmp_path / "net.json", node_limit=60))
    least = at(lambda k: net(k / 4), grid(*[range(-7, 8)] * 4)).min()
    assert len(results) > 1 and results[-1].status == "optimal"
    assert results[-1].fun == pytest.approx(least) and all(r.bound <= least for r in results)


def test_an_equinox_network_in_args_is_proved():
    mlp = eqx.nn.MLP(4, "scalar", 16, 2, key=jax.random.key(0))
    problem = bbbx.Problem(lambda k, mlp: mlp(k / 3), bbbx.Integer(-8, 8, 4), args=(mlp,))
    result = bbbx.solve(problem)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(at(lambda k: mlp(k / 3), grid(*[range(-8, 9)] * 4)).min())


def test_a_splitter_that_the_user_chose_is_asked(forced):
    net, asked = network([2, 6, 6, 1], lambda a: jnp.sin(3 * a), seed=1), []

    def first(node):
        asked.append(j := int(node.candidates[0]))
        return bbbx.Split(j, float(node.point[j]), False)

    bbbx.solve(bbbx.Problem(lambda x: net(x)[0], bbbx.Real(-3, 3, 2)), splitter=first, node_limit=9)
    assert asked


def rugged(k, library=jnp):
    angle = k @ np.array([1.3, 2.1, 0.7, 3.3]) + k[..., 0] * k[..., 2]
    return library.sin(angle) + 0.01 * k[..., 1] * k[..., 3]


@pytest.mark.parametrize("form", ["plain", "epigraph", "bounded epigraph", "off the tape"])
@pytest.mark.parametrize("keep", [1, 3])
def test_enumeration_keeps_the_best_points(form, keep, monkeypatch):
    closed, call = [], _enumeration.Enumeration.__call__
    monkeypatch.setattr(_stages, "_WORK_BEFORE_GLOBAL", 0)
    monkeypatch.setattr(_spatial_bounder, "_BEFORE_ENUMERATING", 0.0)
    monkeypatch.setattr(_enumeration, "_MOST_WORK", 130_000)
    monkeypatch.setattr(
        _enumeration.Enumeration, "__call__", lambda *a: closed.append(call(*a)) or closed[-1]
    )
    points, box = grid(*[range(-3, 4)] * 4), bbbx.Integer(-3, 3, 4)
    values = np.sort(at(rugged, points)[points[:, 0] * points[:, 1] >= 2])
    if "epigraph" in form:
        floor = float(values[1] + values[2]) / 2 if "bounded" in form else -np.inf
        values = np.maximum(values, floor)
        problem = bbbx.Problem(
            lambda v: -0.5 * v["t"],
            {"k": box, "t": bbbx.Real(upper=-2 * floor)},
            inequalities=lambda v: (2 * rugged(v["k"]) + v["t"], 2 - v["k"][0] * v["k"][1]),
        )
    else:
        objective = rugged if form == "plain" else in_numpy(lambda k: rugged(np.asarray(k), np))
        problem = bbbx.Problem(objective, box, inequalities=lambda k: 2 - k[0] * k[1])
    result = bbbx.solve(problem, keep=keep)
    assert result.status == "optimal" and (any(closed) or form == "bounded epigraph")
    assert [s.fun for s in result.solutions] == pytest.approx(values[:keep], abs=2e-6)


def test_enumeration_takes_over_a_node_that_a_doubtful_jump_leaves_open():
    def missed(k):
        return 50.0 * (jnp.exp(jnp.log(k)) != 81)

    problem = bbbx.Problem(
        lambda v: 81 - v["k"] + 10 * (v["j"] - 1) ** 2 + v["y"],
        {"k": bbbx.Integer(75, 81), "j": bbbx.Integer(0, 2), "y": bbbx.Real(-100, 100)},
        inequalities=lambda v: missed(v["k"]) - v["y"],
    )
    with jax.enable_x64():
        least = min(81 - k + float(missed(float(k))) for k in range(75, 82))
    result = bbbx.solve(problem)
    assert result.status == "optimal" and result.fun == pytest.approx(least, abs=1e-5)
