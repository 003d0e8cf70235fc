import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from tapes import SEEDS, program_of, run

import bbbx
from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.operators._operator import Op
from bbbx.presolve._objective_step import objective_step
from bbbx.problem._instance import instantiate


def step_of(objective, **constraints):
    variables = bbbx.Variable(np.full(3, -5.0), 9.0, integer=np.array([True, True, False]))
    problem = bbbx.Problem(objective, variables, **constraints)
    return objective_step(instantiate(problem, None, np.inf).model)


@pytest.mark.parametrize(
    ("objective", "step"),
    [
        (lambda v: 6 * v[0] - 9 * v[1] + 0.123, 3.0),
        (lambda v: 0.3 * v[0] + 0.7 * v[1], 0.1),
        (lambda v: np.pi * (2 * v[0] + 3 * v[1]), np.pi),
        (lambda v: v[0] + np.sqrt(2) * v[1], 0.0),
        (lambda v: v[0] + 1.0000000001 * v[1], 0.0),
        (lambda v: v[0] + v[2], 0.0),
        (lambda v: 4 * v[0] * v[1] + 2 * v[1] ** 3, 2.0),
        (lambda v: (v[0] - 0.5) ** 2 + jnp.abs(v[1]), 0.25),
        (lambda v: v[0] / (v[1] + 6), 0.0),
        (lambda v: v[0] * v[2], 0.0),
        (lambda v: 0 * v[0] + 1, 0.0),
    ],
)
def test_the_step_of_an_objective(objective, step):
    assert step_of(objective) == pytest.approx(step, rel=1e-12)


def test_only_an_equality_puts_a_real_variable_on_the_grid():
    def linear(v):
        return 2 * v[2] - 3 * v[0] - 6 * v[1] - 0.77

    assert step_of(lambda v: v[2], equalities=linear) == 1.5
    assert step_of(lambda v: v[2], equalities=lambda v: v[2] - 2 * v[0] * v[1]) == 2.0
    assert step_of(lambda v: v[2], inequalities=linear) == 0.0
    assert step_of(lambda v: v[2], equalities=lambda v: v[2] + v[2] ** 3 - v[0]) == 0.0


def test_a_step_within_the_tolerance_of_its_equality_does_not_count():
    assert step_of(lambda v: v[2], equalities=lambda v: v[2] - 1e-6 * v[0]) == 0.0


@settings(max_examples=600)
@given(SEEDS)
def test_enumerated_values_differ_by_multiples_of_the_step(seed):
    rng = np.random.default_rng(seed)
    constants, code = rng.choice([2, 3, -1, 0.5, 0.1, 1.5, np.e], 3), []
    binary = [Op.ADD, Op.SUB, Op.MUL, Op.MUL, Op.DIV, Op.POW, Op.MAX, Op.LT, Op.SELECT]
    for size in range(5, rng.integers(6, 11)):
        op = rng.choice([*binary, Op.SQUARE, Op.ABS, Op.FLOOR, Op.SQRT])
        a, b, c = rng.permutation([size - 1, *rng.integers(size, size=2)])
        code.append((op, a, b if op in binary else a, c if op == Op.SELECT else a))
    program = program_of(2, constants, code, [4 + len(code)])
    gradient = SparseProgram(None, bbbx.Pattern(np.zeros(2, int), np.arange(2)))
    evaluator = TapeEvaluator(program, gradient, None, np.array([3]), np.ones(2, bool))
    none, box = np.zeros(0, int), (np.full(2, -2.0), np.full(2, 3.0), np.ones(2, bool))
    model = bbbx.Model(*box, none, none, evaluator, bbbx.Pattern(none, none), none, none)
    values = np.ravel([run(program, x) for x in itertools.product(range(-2, 4), repeat=2)])
    values = values[np.isfinite(values)]
    if (step := objective_step(model)) and len(values):
        steps = (values - values[0]) / step
        assert np.abs(steps - np.rint(steps)).max() <= 1e-13 * (1 + np.abs(values).max() / step)


@pytest.mark.parametrize(
    ("objective", "upper", "step"),
    [
        (lambda k: 0.3 * k[0] + 1e15, 9, 0.0),  # the values are rounded to eighths
        (lambda k: 0.3 * k[0] + 0.7 * k[1], np.inf, 0.1),
        (lambda k: 3 * k[0] - 7 * k[1], np.inf, 1.0),
        (lambda k: 1e9 * k[0] - (1e9 + 1e-6) * k[1], 1e6, 1e9),
        (lambda k: 1e9 * k[0] - (1e9 + 1e-6) * k[1], 1e15, 0.0),
        (lambda k: (k[0] - (1e9 + 1e-6)) ** 2, 2e9, 0.0),
        (lambda k: jnp.where(k[0] > 0, k[1], np.inf), 9, 0.0),
    ],
)
def test_a_step_that_rounding_could_blur_does_not_count(objective, upper, step):
    model = instantiate(bbbx.Problem(objective, bbbx.Integer(0, upper, 2))).model
    assert objective_step(model) == pytest.approx(step, rel=1e-12)
