"""Cuts are kept where the whole gap is a tiny share of the cost."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.cuts._diving import dive
from bbbx.cuts._root_solver import RootSolver
from bbbx.problem._instance import instantiate
from bbbx_grg import GRG

UNITS, HOURS = 8, 24


def fleet(seed):
    rng = np.random.default_rng(seed)
    most = rng.uniform(50, 400, UNITS).round()
    ranges = (300, 1000), (15, 28), (3e-4, 4e-3), (100, 2000)
    costs = [rng.uniform(*ends, UNITS) for ends in ranges]
    load = 0.62 - 0.22 * np.cos(np.arange(HOURS) / 3.8) + rng.uniform(-0.03, 0.03, HOURS)
    return most, (0.3 * most).round(), *costs, (load * most.sum()).round()


def commitment(data, offset):
    *columns, demand = data
    most, least, idle, linear, square, start = (column[:, None] for column in columns)

    def cost(v):
        return jnp.sum(idle * v["on"] + (linear + square * v["p"]) * v["p"] + start * v["up"])

    shape = UNITS, HOURS
    return bbbx.Problem(
        lambda v: cost(v) + offset,
        {"on": bbbx.Boolean(shape), "p": bbbx.Real(0, most, shape), "up": bbbx.Real(0, 1, shape)},
        inequalities=lambda v: [
            v["p"] - most * v["on"],
            least * v["on"] - v["p"],
            1.1 * demand - (most * v["on"]).sum(axis=0),
            jnp.diff(v["on"], axis=1, prepend=0) - v["up"],
        ],
        equalities=lambda v: v["p"].sum(axis=0) - demand,
    )


def by_dynamic_programming(data):
    """Over the sets of running units. Each set's dispatch has one marginal price."""
    most, least, idle, linear, square, start, demand = data
    on = np.array(list(itertools.product((0, 1), repeat=UNITS)))
    switching = np.maximum(on[None] - on[:, None], 0) @ start
    best = np.where(on.any(axis=1), np.inf, 0.0)
    for load in demand:
        price, step = np.full((len(on), 1), 32.0), 32.0
        for _ in range(50):
            power = on * np.clip((price - linear) / (2 * square), least, most)
            step /= 2
            price += step * np.sign(load - power.sum(axis=1, keepdims=True))
        cost = on @ idle + power @ linear + power**2 @ square
        possible = (on @ most >= 1.1 * load) & (on @ least <= load)
        best = (best[:, None] + switching).min(axis=0) + np.where(possible, cost, np.inf)
    return best.min()


@pytest.mark.parametrize(("seed", "offset"), [(0, 0.0), (1, 0.0), (1, 1e7)])
def test_a_commitment_is_proved_in_few_nodes(seed, offset):
    data = fleet(seed)
    result = bbbx.solve(commitment(data, offset), node_limit=300, rel_gap=0, abs_gap=0.5)
    assert result.status == "optimal"
    assert result.fun - offset == pytest.approx(by_dynamic_programming(data), abs=0.5)


def test_a_dive_passes_over_a_variable_that_it_cannot_round():
    problem = bbbx.Problem(
        lambda y: jnp.sum((y[1:] - 0.3) ** 2), bbbx.Boolean(4), equalities=lambda y: y[0] - 0.1
    )
    model, solver = instantiate(problem).model, RootSolver(GRG(), convex=True, deadline=np.inf)
    root = solver.solve(model, np.zeros(4))
    assert dive(solver, root, ceiling=np.inf) == pytest.approx(3 * 0.3**2)
    assert dive(solver, root, ceiling=0.2) == np.inf
