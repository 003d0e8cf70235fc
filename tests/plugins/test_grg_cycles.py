"""GRG gives up a solve that goes round in a cycle."""

import jax.numpy as jnp
import numpy as np

import bbbx
from bbbx.problem._instance import instantiate
from bbbx_grg import GRG, _setup, _solver


def test_a_cycle_across_a_kink_in_a_row_ends_early(monkeypatch):
    monkeypatch.setattr(_setup, "_WORK_BETWEEN_PAUSES", 1)
    random = np.random.default_rng(0)
    data, target = random.normal(size=(30, 12)).cumsum(1), random.normal(size=30)
    problem = bbbx.Problem(
        lambda w: jnp.sum((data @ w - target) ** 2),
        bbbx.Real(-5, 5, shape=12),
        inequalities=lambda w: jnp.abs(w) - 5 * (np.arange(12) < 2),
    )
    model = instantiate(problem).model
    request = bbbx.Request(model.lower, model.upper, np.zeros(12))
    watched = GRG().prepare(model)(request)
    monkeypatch.setattr(_solver, "_CYCLE", 10**6)
    unwatched = GRG().prepare(model)(request)
    assert watched.outcome is unwatched.outcome
    assert watched.iterations < unwatched.iterations / 3
