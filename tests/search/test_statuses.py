"""Each status claims what a user takes it to claim, and each solve ends."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from places import FIXTURES
from tapes import program_of

import bbbx
from bbbx import Boolean, Integer, Problem, Real, solve
from bbbx.interval._asymptotes import asymptotes
from bbbx.operators._operator import Op
from bbbx.search.state._path import Level, Path, Wing
from bbbx.tape._program import execute


def rising(function, variables=None, **rows):
    return Problem(function, variables or Real(2), maximize=True, **rows)


UNBOUNDED = {
    "cubic": Problem(lambda x: x**3 - 3 * x, Real(), x0=2.0),
    "economy of scale": rising(lambda x: x - 5 * jnp.sqrt(x) - jnp.log(x)),
    "exponential": rising(lambda x: jnp.exp(x / 1e5) - x**0.5, Real(1e7)),
    "wave": rising(lambda x: x + jnp.sin(x) / 2),
    "kink": rising(lambda x: jnp.minimum(2 * x, x + 5)),
    "along a valley": rising(
        lambda v: v[0], Real(0, None, 2), inequalities=lambda v: (0.3 * v[0] - v[1]) ** 2 - 1
    ),
    "above a hyperbola": rising(
        lambda v: v[0], Real(0.1, [math.inf, 5]), inequalities=lambda v: 1 - v[0] * v[1]
    ),
    "beside XLA": rising(
        lambda v: v[0] - jnp.sort(v[1:])[1] ** 2, Real(0, [math.inf, 1, 1]), x0=[0, 0.2, 0.5]
    ),
    "forgotten bound": rising(
        lambda v: v["n"] * (v["p"] - 2) - v["p"] ** 2, {"n": Integer(0), "p": Real(0, 10)}
    ),
}
BOUNDED = {
    "slow growth in a row": rising(
        lambda v: v[0],
        Real(1, None, 2),
        inequalities=lambda v: jnp.array([v[0] - v[1] + jnp.log(v[0]) - 20, v[1] - v[0]]),
    ),
    "late turn": rising(lambda x: jnp.minimum(jnp.log(x), 300)),
    "turn beyond the floats": rising(lambda x: jnp.minimum(jnp.log(x), 800)),
    "faint square": rising(lambda x: x - 1e-200 * x**2),
    "late wall": rising(lambda x: x, inequalities=lambda x: jnp.log(jnp.log(x)) - 6),
    "late wall in XLA": rising(
        lambda v: v[0], Real(2, None, 2), inequalities=lambda v: jnp.log(jnp.sort(v)[1]) - 300
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_is_proved(name):
    result = solve(UNBOUNDED[name])
    assert result.status == "unbounded" and math.isinf(result.bound) and not result.success


@pytest.mark.parametrize("name", BOUNDED)
def test_a_bounded_problem_is_not_called_unbounded(name):
    assert solve(BOUNDED[name]).status in ("optimal", "feasible")


@settings(max_examples=500)
@given(st.integers(0, 10**6))
def test_an_asymptote_agrees_with_values_far_out(seed):
    """With small constants and a few operations, 1e30 is far enough."""
    random, code = np.random.default_rng(seed), []
    binary = [Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MAX, Op.MIN, Op.LT, Op.SELECT]
    unary = [Op.NEG, Op.SQUARE, Op.SQRT, Op.LOG, Op.EXP, Op.ABS, Op.FLOOR, Op.TANH, Op.SIN]
    for size in range(4, random.integers(5, 9)):
        op = random.choice(binary + unary)
        a, b, c = random.permutation([size - 1, *random.integers(size, size=2)])
        code.append((op, a, b if op in binary else a, c if op == Op.SELECT else a))
    program = program_of(2, random.choice([-2, -1, 0.5, 2], 2), code, [3 + len(code)])
    origin, direction = random.integers(1, 4, 2) / 2, random.integers(-1, 2, 2) * 1.0
    (found,) = asymptotes(program, origin, direction)
    near, far = np.empty(1), np.empty(1)
    execute(program, origin + 1e12 * direction, near)
    execute(program, origin + 1e30 * direction, far)
    if found is None or found.is_constant or not np.isfinite(program.registers).all():
        return
    if found.runs_to:
        assert found.runs_to * far[0] > found.runs_to * near[0]
    elif found.order == (0, 0, 0, 0):
        assert min(found.low - 0.6, 1) <= far[0] <= max(found.high + 0.6, -1)


def test_a_wing_closes_where_a_step_changes_nothing():
    path, wing = Path(np.zeros(1), np.full(1, math.inf)), Wing(2.0**60, math.inf, 1, 0.0)
    path.append(Level(0), [wing, wing], (np.zeros(1), None))
    path.close(0, 0)
    assert path.open_wings() == [(0, 1)]


def test_a_start_far_out_does_not_overflow():
    """The row is at least 1000 everywhere."""
    problem = Problem(
        lambda v: 1e6 * (0.001 * v[1] + 0.005 * v[1] * jnp.exp(-v[0] / 10)),
        Real([0.625, -np.inf], [10240, np.inf]),
        inequalities=lambda v: (
            1e3 * (jax.nn.softplus(-v[1] / 50) + 5 * jnp.sqrt((v[1] / 100) ** 2) + v[1] / 200 + 1)
        ),
    )
    assert solve(problem, node_limit=200).status in ("infeasible", "unknown")


def test_one_case_of_a_minimum_is_not_held_against_the_other(caplog):
    target, cost = np.array([2.5, 1.1]), np.array([-1.0, -3.0])
    problem = Problem(
        lambda v: (
            jnp.minimum((v["x"] - target) ** 2, (v["x"] - 1) ** 2 + 0.5).sum() + cost @ v["y"]
        ),
        {"x": Real(0, 4, 2), "y": Boolean(2)},
        inequalities=lambda v: jnp.where(v["y"], 0, v["x"]),
    )
    result = solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(-4)) and not caplog.text


def logarithm(**rows):
    return Problem(lambda k: jnp.log(k - 5.5), Integer(0, 9), **rows)


def test_an_objective_that_is_undefined_wherever_the_rows_hold():
    with pytest.raises(bbbx.InputError, match=r"not finite at any point .* x = [0-3], where it is"):
        solve(logarithm(inequalities=lambda k: k - 3))


def test_rows_that_cannot_hold_beside_an_undefined_objective():
    assert solve(logarithm(equalities=lambda k: k**2 - 5)).status == "infeasible"


def test_without_a_proof_about_the_rows_alone_the_status_is_unknown():
    weights = np.array([12223, 12224, 36674, 61119, 85569.0])
    problem = Problem(
        lambda k: jnp.log(-1 - k.sum()),
        Integer(0, 9999, 5),
        equalities=lambda k: weights @ k - 89643481,
    )
    result = solve(problem, node_limit=3)
    assert (result.status, result.stopped_by) == ("unknown", "node_limit")


def test_the_worst_point_is_no_success():
    problem = rising(jnp.sum, Real(1, None, 2), inequalities=lambda x: jnp.sort(x)[-1] - 5e7)
    result = solve(problem)
    assert not result.success or result.fun == pytest.approx(1e8)
    assert result.success or "not seen to be a local optimum" in result.message


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: -jnp.exp(x), Real()),
        Problem(lambda v: v[1], Real(shape=2), inequalities=lambda v: -jnp.log1p(v[0]) - v[1]),
    ],
)
def test_running_out_of_digits_is_no_success(problem):
    assert not solve(problem).success


def test_minimize_has_no_success_down_an_endless_slope():
    result = bbbx.minimize(lambda x: x[0] ** 3 - 3 * x[0], [2.0], method="BFGS")
    assert not result.success or result.x == pytest.approx([1])


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: jnp.sum(jnp.sin(3 * x) + x**2 / 9), Real(-4, 4, 3)),
        Problem(lambda x: jnp.sum(jnp.sin(3 * x) + x**2 / 9), Integer(-40, 40, 3)),
        Problem(lambda x: jnp.abs(x[0] - 1) + jnp.cos(x[1]), Real(1, 5, 2), x0=[2, 2]),
        Problem(lambda x: jnp.sum((jnp.sort(x) - np.arange(3)) ** 2), Real(-4, 4, 3), x0=[1, 0, 3]),
        Problem(jnp.sum, Real(0, 3, 2), inequalities=lambda x: 1 - x @ x),
    ],
)
def test_a_local_optimum_is_a_success(problem):
    result = solve(problem, prove=False)
    assert result.success and result.local_optimum


class Idle:
    """A backend that calls any start a solution."""

    def prepare(self, model):
        return lambda r: bbbx.Answer(bbbx.Outcome.SOLVED, r.start.clip(r.lower, r.upper))


def test_a_backends_word_makes_no_success():
    problem = Problem(lambda x: jnp.sin(x), Real(-4, 4))
    result = solve(problem, backend=Idle(), classic=True)
    assert (result.x, result.success) == (0, False)
    assert not bbbx.Result.from_json(result.to_json()).success


def test_a_result_of_version_3_says_that_it_is_no_local_optimum():
    loaded = bbbx.Result.load(FIXTURES / "result-3.json")
    assert (loaded.status, loaded.stopped_by, loaded.x) == ("feasible", "finished", 0)
    assert not loaded.success
