"""Lifted covers against every point of their rows, in rational arithmetic."""

import itertools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx import testing
from bbbx.cuts import _rounds, _separators
from bbbx.cuts._covers import cover_cuts
from bbbx.cuts._probing import Implications
from bbbx.cuts._separation import Separator, Timing
from bbbx.lp._rows import Rows, caps_of
from bbbx.presolve._boxes import Box

SIZE = 7
POINTS = np.array(list(itertools.product((0, 1), repeat=SIZE)))

exact = np.frompyfunc(Fraction, 1, 1)


def covers_of(weights, floor, limit, x, lower=0.0, upper=1.0):
    size, none = len(weights), np.zeros(0, np.int64)
    box = Box(np.full(size, lower), np.full(size, upper))
    implications = Implications(box, caps_of(*box), none, none, np.zeros(0))
    row = Rows.of(np.zeros(size, np.int64), np.arange(size), weights, np.array([limit]))
    row = row._replace(floor=np.array([floor]), origin=np.zeros(1, np.int64))
    cuts = cover_cuts(row, x, implications, np.ones(size, bool))
    matrix = np.zeros((cuts.size, size))
    matrix[cuts.row, cuts.column] = cuts.value
    return matrix, cuts.limit


def test_a_cover_is_lifted_to_a_facet():
    # No two of the last three fit, and the first fits only alone.
    weights, x = np.array([9.0, 6, 6, 5]), np.array([0, 0.6, 0.6, 0.56])
    matrix, limits = covers_of(weights, -np.inf, 10.0, x)
    assert [*matrix[0], limits[0]] == [1, 1, 1, 1, 1]


def test_covers_keep_every_point_that_is_feasible_within_the_tolerance():
    rng, seen = np.random.default_rng(0), 0
    for _ in range(400):
        weights = (
            rng.choice([-1, 1], SIZE) * rng.integers(1, 30, SIZE) * rng.choice([1, 0.1, 1 / 3])
        )
        weights = (
            weights * rng.choice([1, 1, 1e-4, 1e9]) * rng.choice([1] * 20 + [1e-13, 1e13], SIZE)
        )
        points, box = POINTS.copy(), np.array([np.zeros(SIZE), np.ones(SIZE)])
        if rng.random() < 0.3:
            points[:, 0] = box[:, 0] = rng.choice([0, 1, -7, 10**9])
        limit = weights @ rng.choice(points) + rng.choice([0, 0, -9e-7, weights[1] / 2])
        floor = rng.choice([-np.inf, -np.inf, limit, limit - abs(weights[2])])
        x = np.clip(rng.choice([0, 1, 1, 0.1, 0.5, 0.8, 0.95], SIZE), *box)
        matrix, limits = covers_of(weights, floor, limit, x, *box)
        values, tolerance = points.astype(object) @ exact(weights), Fraction(1e-6)
        feasible = (values - tolerance <= limit) & (values + tolerance >= floor)
        assert (points[feasible] @ matrix.T <= limits).all()
        assert (matrix @ x > limits).all()
        seen += len(limits)
    assert seen > 100


@pytest.mark.parametrize("seed", range(4))
def test_knapsacks_with_covers_alone(seed, monkeypatch):
    made = []

    def covers(*given):
        made.append(cover_cuts(*given))
        return made[-1]

    only = Separator("covers", Timing.ROOT, _separators._after_probing(covers))
    monkeypatch.setattr(_rounds, "SEPARATORS", [only])
    rng = np.random.default_rng(seed)
    weights, values = rng.uniform(-3, 10, (3, 12)), rng.uniform(1, 9, 12)
    room = 0.4 * weights.sum(axis=1)
    problem = bbbx.Problem(
        lambda y: jnp.dot(values, y),
        bbbx.Boolean(12),
        inequalities=lambda y: weights @ y - room,
        maximize=True,
    )
    points = np.array(list(itertools.product((0, 1), repeat=12)))
    best = (points[(points @ weights.T <= room).all(axis=1)] @ values).max()
    with testing.forced_cuts():
        result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))
    assert any(cuts.size for cuts in made)
