import itertools

import numpy as np
from hypothesis import given, settings
from tapes import SEEDS, model_of, random_box, random_point, random_program, run

from bbbx._tolerances import FEASIBILITY
from bbbx.presolve._propagate import Propagator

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
    assert np.isclose(found, best, rtol=1e-14, atol=1e-290)
