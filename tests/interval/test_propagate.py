import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from tapes import SEEDS, model_of, random_box, random_point, random_program, run

import bbbx
from bbbx.base._tolerances import FEASIBILITY
from bbbx.interval._perturbation import perturb_model
from bbbx.interval._propagate import Propagator
from bbbx.problem._instance import instantiate

INF = np.inf


@settings(max_examples=2500)
@given(SEEDS)
def test_a_planted_point_survives(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, 3, rng.integers(2, 9), outputs=2)
    lower, upper = random_box(rng, 3)
    point, matrix = random_point(rng, lower, upper), rng.choice([0, 0, 1, -2.5, 1e7], (2, 3))
    objective, *activity = [*run(program, point), *matrix @ point]
    if np.isnan([objective, *activity]).any() or objective == INF:
        return
    with np.errstate(invalid="ignore"):
        slack = rng.choice([-0.5e-6, 0, 0, 1, INF], (2, 3))
        row_lower = np.fmax(activity - slack[0], -INF)
        row_upper = np.fmin(activity + np.abs(slack[1]), INF)
    integer = (point == np.round(point)) & (rng.random(3) < 0.5)
    model = model_of(program, lower, upper, integer, row_lower, row_upper, matrix)
    propagator = Propagator(model)
    bound = propagator.tighten(lower, upper, rng.choice([objective, INF]))
    assert bound <= objective
    assert ((lower <= point) & (point <= upper)).all()


def depth_first(propagator, lower, upper, best, changed=None):
    bound = propagator.tighten(lower, upper, best, changed)
    free = np.flatnonzero(lower < upper)[:1]
    if bound == INF or not len(free):
        return min(best, bound)
    for value in np.arange(lower[free[0]], upper[free[0]] + 1):
        child = lower.copy(), upper.copy()
        child[0][free] = child[1][free] = value
        best = depth_first(propagator, *child, best, free)
    return best


@settings(max_examples=400)
@given(SEEDS)
def test_a_search_by_propagation_alone_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, 3, 10, outputs=2)
    matrix, limits = rng.integers(-3, 4, (1, 3)).astype(float), rng.uniform(-1, 3, 2)
    lower, upper = np.full(3, -2.0), np.full(3, 2.0)
    model = model_of(program, lower, upper, np.ones(3, bool), [-INF, -2], limits, matrix)
    best = INF
    for point in itertools.product(range(-2, 3), repeat=3):
        (objective, row), (linear,) = run(program, point), matrix @ point
        if row <= limits[0] + FEASIBILITY and -2 <= linear <= limits[1] and objective < best:
            best = objective
    found = depth_first(Propagator(model), lower.copy(), upper.copy(), INF)
    assert found <= best
    if not len(perturb_model(model).jumps):  # otherwise only the user's own call can tell
        assert np.isclose(found, best, rtol=1e-14, atol=1e-290)


def tightened(objective, lower, upper, inequalities=None, effort=INF, cutoff=INF):
    problem = bbbx.Problem(objective, bbbx.Integer(lower, upper, 2), inequalities=inequalities)
    model = instantiate(problem).model
    lower, upper = model.lower.copy(), model.upper.copy()
    bound = Propagator(model, effort=effort).tighten(lower, upper, cutoff)
    return bound, lower.tolist(), upper.tolist()


def test_infinite_bounds_become_finite():
    def disc(k):
        return ((k - 0.5) ** 2).sum() - 0.4

    assert tightened(jnp.sum, -INF, INF, disc) == (0, [0, 0], [1, 1])
    assert tightened(jnp.sum, -INF, INF, disc, effort=2) == (-INF, [-INF] * 2, [INF] * 2)


@pytest.mark.parametrize(
    ("y", "most", "bound"), [((0, 1), INF, -INF), ((1, 1), 10, -9), ((0, 0), INF, 0)]
)
def test_zero_times_an_unbounded_range(y, most, bound):
    found = tightened(lambda k: k[1] - k.prod(), [0, y[0]], [INF, y[1]], lambda k: k.prod() - 10)
    assert found == (bound, [0, y[0]], [most, y[1]])


def test_the_cutoff_narrows_the_box():
    _, lower, upper = tightened(lambda k: ((k - 654321.4) ** 2).sum(), 0, 1e9, cutoff=0.33)
    assert (lower, upper) == ([654321] * 2, [654321] * 2)


def test_a_branch_that_is_not_taken_may_be_undefined():
    def guarded(k):
        return jnp.where(k > 0, jnp.log(k), -1.0).sum()

    assert tightened(guarded, -5, 5)[1] == [-5, -5]
    assert tightened(lambda k: jnp.sqrt(k).sum(), -5, 5)[1] == [0, 0]


def test_rows_that_chase_each_other_end_by_the_limit_on_work():
    bound, lower, _ = tightened(jnp.sum, 0, INF, lambda k: k - k[::-1] + 1)
    assert 0 < bound <= sum(lower) < 1e5
