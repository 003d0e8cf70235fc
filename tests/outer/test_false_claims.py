"""Problems on which a bound by tangents could claim too much. Optima are by enumeration."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.testing import forced_tangents


def least_deviation(matrix, target):
    """The least ‖matrix·k − target‖₁ over all whole k ≥ 0, and over all whole k."""
    centre = np.linalg.lstsq(matrix, target)[0]
    known = np.abs(matrix @ np.rint(centre).clip(0) - target).sum()
    reach = known * np.abs(np.linalg.pinv(matrix)).max(axis=1)  # no better point is further away
    ranges = (
        range(math.floor(c - r), math.ceil(c + r) + 1) for c, r in zip(centre, reach, strict=True)
    )
    points = np.array(list(itertools.product(*ranges)))
    values = np.abs(points @ matrix.T - target).sum(axis=1)
    return values[(points >= 0).all(axis=1)].min(), values.min()


@pytest.mark.parametrize("seed", [2, 3, 14, 19, 35, 39])
@pytest.mark.parametrize("lower", [0.0, -math.inf])
def test_a_slope_of_rounding_does_not_fix_an_integer_at_infinity(seed, lower):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(5, 4)).round(1)
    target = matrix @ random.uniform(1, 4, 4)
    optimum = least_deviation(matrix, target)[lower < 0]
    problem = bbbx.Problem(
        lambda k: jnp.abs(matrix @ k - target).sum(), bbbx.Integer(lower, math.inf, 4)
    )
    with forced_tangents():
        result = bbbx.solve(problem)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=1e-5)
    assert result.bound <= optimum + 1e-9
