"""Each technique of the relaxation, held against points that the model's own functions accept."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.relaxation._lift import lift
from bbbx.relaxation._obbt import tighten_by_solving
from bbbx.relaxation._relaxation import ROOT, Relaxation

MIXING = np.array([[2.0, -1.3, 0.4], [0.3, 1.1, -0.7], [-0.9, 0.2, 1.7]])


def on_simplex(x):
    x[2] = 1 - x[0] - x[1]
    return x


def cut(x):
    return -sum(x[i] + x[j] - 2 * x[i] * x[j] for i, j in itertools.pairwise([0, 1, 2, 3, 4, 0]))


def box(lower, upper, size, integer=False):
    return bbbx.Variable(np.full(size, lower), np.full(size, upper), integer=integer)


#: The objective, the variables, and for an equality its function and a way to meet it.
MODELS = {
    "products": (lambda x: x[0] * x[1] * x[2] - x[0] * x[0] * x[1] + x[2] ** 3, box(-2, 3, 3)),
    "quotients": (lambda x: x[0] / x[1] - x[1] / (x[2] + x[0]) + 1 / x[2], box(0.1, 3, 3)),
    "poles": (lambda x: jnp.tanh(1 / x[0]) + jnp.exp(-1 / x[1] ** 2) * x[0], box(-1, 2, 2)),
    "waves": (lambda x: jnp.sin(3 * x[0]) * jnp.cos(x[0] - x[1]) + jnp.tanh(x[1]), box(-4, 4, 2)),
    "kinks": (lambda x: jnp.minimum(x[0], x[1] ** 2) - abs(x[0] - x[1]), box(-2, 2, 2)),
    "undefined branch": (
        lambda x: jnp.where(x[0] > 0, jnp.log(x[0]) * x[0], x[1]) - jnp.sqrt(x[1] + 1),
        box(-1, 2, 2),
    ),
    "comparison with NaN": (lambda x: jnp.where(jnp.sqrt(x[0]) < 1, x[1], -x[1]), box(-1, 2, 2)),
    "rounded jumps": (
        lambda x: jnp.where(0.3 * x[0] + x[1] - 0.5 > -1, x[0], -2.0) * jnp.floor(x[1] / 0.7),
        box(-2, 2, 2),
    ),
    "indefinite form": (lambda x: x @ (MIXING - np.eye(3)) @ x + x[0], box(-2, 3, 3)),
    "convex form": (lambda x: x @ (MIXING @ MIXING.T) @ x - jnp.sin(x[0]), box(-2, 3, 3)),
    "wholes": (
        lambda x: jnp.linalg.norm(x - 1) + x[0] * jnp.log(x[0]) - x[1] ** 2,
        box(0.01, 3, 2),
    ),
    "products of sums": (
        lambda x: x[0] * (x[1] + x[2] - 1) - x[0] * (2 * x[1] - x[2]) * 3,
        box(-1, 2, 3),
    ),
    "RLT": (
        lambda x: x[3] * (x[0] - 2 * x[1] + 3 * x[2]) + x[3] * (x[0] + x[1] + x[2]),
        box(-1, 2, 4),
        lambda x: x[:3].sum() - 1,
        on_simplex,
    ),
    "growth": (
        lambda x: x[0] ** 4 - 3 * x[0] ** 3 + x[0] * x[1] - x[1] ** 2,
        box(-np.inf, np.inf, 2),
    ),
    "odd cycles": (cut, box(0, 1, 5, integer=True)),
    "integers": (lambda x: (x[0] * x[1] - 5) ** 2 - x[0] ** 3 / 7, box(-6, 6, 2, integer=True)),
}


def relaxation_of(objective, variables, equalities=None):
    problem = bbbx.Problem(objective, variables, equalities=equalities)
    instance = instantiate(problem, None, math.inf, True)
    model = instance.model
    stats = bbbx.Stats()
    return instance, Relaxation(lift(model, model.lower, model.upper), stats, lambda: None), stats


def root_bound(objective, variables, equalities=None):
    _, relaxation, _ = relaxation_of(objective, variables, equalities)
    lower, upper = relaxation.lifted.lower.copy(), relaxation.lifted.upper.copy()
    relaxation.tighten(lower, upper, math.inf, None)
    relaxation.start(lower, upper, np.clip(0.0, lower, upper), None)
    return relaxation.bound(lower, upper, math.inf, ROOT)


@pytest.mark.parametrize("name", MODELS)
def test_no_step_loses_a_point_below_the_cutoff(name):
    objective, variables, equalities, project = (*MODELS[name], None, lambda x: x)[:4]
    instance, relaxation, stats = relaxation_of(objective, variables, equalities)
    model, random, checked = instance.model, np.random.default_rng(0), 0
    for _ in range(80):
        x = project(random.uniform(model.lower.clip(-9), model.upper.clip(max=9)))
        x = np.where(model.integer, np.rint(x), x)
        value, violation = instance.check(x)
        if (
            violation > 1e-12
            or not math.isfinite(value)
            or (x != x.clip(model.lower, model.upper)).any()
        ):
            continue
        lower, upper = relaxation.lifted.lower.copy(), relaxation.lifted.upper.copy()
        reach = 10 ** random.uniform(-3, 1, (2, model.size)) * random.integers(
            0, 4, (2, model.size)
        )
        reach = np.where(model.integer, np.rint(reach), reach + 1e-9)
        lower[: len(x)] = np.maximum(lower[: len(x)], x - reach[0])
        upper[: len(x)] = np.minimum(upper[: len(x)], x + reach[1])
        cutoff = value + 10 ** random.uniform(-9, 0)

        assert relaxation.tighten(lower, upper, cutoff, None) <= value + 1e-12
        relaxation.start(lower, upper, np.clip(0.0, lower, upper), None)
        assert relaxation.bound(lower, upper, cutoff, ROOT) <= value + 1e-12
        relaxation.fix_by_reduced_costs(lower, upper, cutoff)
        operands = relaxation.operands(lower, upper)
        assert tighten_by_solving(relaxation, operands, lower, upper, stats, math.inf)
        assert relaxation.cut_off_by(x) is None
        assert (lower[: len(x)] <= x + 1e-12).all() and (x - 1e-12 <= upper[: len(x)]).all()
        checked += 1
    assert checked >= 25 and stats.pivots


@pytest.mark.parametrize(
    ("objective", "variables", "equalities", "optimum"),
    [
        (cut, box(0, 1, 5, integer=True), None, -4),  # McCormick's rows alone give −5
        (cut, box(0, 1, 5), None, -4),
        (lambda x: x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2, box(-3, 4, 2), None, 0),
        (lambda x: (x * jnp.log(x)).sum(), box(1e-3, 3, 1), None, -1 / math.e),
        (
            lambda x: x[3] * x[0] + x[3] * x[1] + x[3] * x[2] - x[3],
            box(0, 2, 4),
            lambda x: x[:3].sum() - 1,
            0,
        ),
    ],
    ids=["odd cycle", "odd cycle of reals", "sum of squares", "whole", "RLT"],
)
def test_each_technique_closes_its_root(objective, variables, equalities, optimum):
    assert optimum - 1e-4 <= root_bound(objective, variables, equalities) <= optimum


def test_a_product_of_reals_may_have_its_optimum_inside_their_ranges():
    problem = bbbx.Problem(
        lambda x: -x[0] * x[1], box(0, 1, 2), inequalities=lambda x: x.sum() - 1.5
    )
    result = bbbx.solve(problem)
    assert result.status == "optimal" and result.bound <= -0.5625 <= result.fun + 1e-5
