"""Jumps whose operand is rounded. The expected values come from enumeration by plain calls."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from long_searches import Inline
from nl_files import expression_file

import bbbx
from bbbx.base._tolerances import FEASIBILITY
from bbbx.operators._operator import Op
from bbbx.parallel import _coordinator
from bbbx.tracing.to_jax._function import graph_function

INF = math.inf


def plain(function, *inputs):
    with jax.enable_x64(True):
        return float(function(*(np.array(part, float) for part in inputs)))


def enumerated(objective, row, points):
    """The values of the feasible points, the least first."""
    return sorted(plain(objective, k) for k in points if plain(row, k) <= FEASIBILITY)


def assert_proved(result, best):
    assert result.status == ("infeasible" if best == INF else "optimal")
    assert result.fun == (None if best == INF else pytest.approx(best, rel=1e-6, abs=1e-6))


def assert_no_false_claim(result, best):
    assert result.bound <= best + 1e-6 * max(1, abs(best))
    assert result.fun is None or result.fun >= best - 1e-5 * max(1, abs(best))
    if result.status in ("optimal", "infeasible"):
        assert_proved(result, best)


def off_the_tape(value):
    """The same value, from a loop that only XLA can run."""
    return value + jax.lax.while_loop(lambda s: s[0] < 1, count, (0, 0.0 * value))[1]


def count(state):
    return state[0] + 1, state[1]


def test_a_quotient_before_a_ceiling():
    problem = bbbx.Problem(
        lambda k: k,
        bbbx.Integer(0, 530),
        inequalities=lambda k: jnp.ceil(k / 75) - 7,
        maximize=True,
    )
    assert_proved(bbbx.solve(problem), 525)


@pytest.mark.parametrize("options", [{}, {"classic": True, "prove": True}])
def test_a_cube_root_before_a_floor(options):
    problem = bbbx.Problem(
        lambda k: k, bbbx.Integer(1, 64), inequalities=lambda k: 4 - jnp.floor(jnp.cbrt(k))
    )
    assert_proved(bbbx.solve(problem, **options), 64)


OPERANDS = [
    lambda k: k.sum() / 49 * 49,
    lambda k: (jnp.asarray(k) * 175 / 75).sum(),
    lambda k: k[0] * 175 / 75,
    lambda k: (0.1 * k).sum() * 10,
    lambda k: jnp.dot(jnp.full(3, 0.1), 5 * k),
    lambda k: 0.1 * k[0] + 0.2 * k[1] - 0.3 * k[2],
    lambda k: 0.1 * k[0] * k[0] * 10,
    lambda k: jnp.cbrt(k.prod()),
    lambda k: jnp.log2(k.prod() * 8),
    lambda k: jnp.log10(k.prod() * 250),
    lambda k: jnp.exp2(k[0]) / k[1],
    lambda k: jnp.power(k.prod() ** 3, 1 / 3),
    lambda k: k[0] * jax.lax.rsqrt(k[1] * k[2]),
    lambda k: jnp.sqrt(k[0]) * jnp.sqrt(k[1]),
    lambda k: k[0] * jnp.cbrt(64.0) - k[1],
    lambda k: jax.nn.logsumexp(jnp.log(k)) / jnp.log(2.0),
    lambda k: k[0] - 2 * k[1],
]
JUMPS = [
    jnp.floor,
    jnp.ceil,
    lambda a: jnp.round(a + 0.5),
    lambda a: jnp.sign(a - 3),
    lambda a: a % 2,
    lambda a: a // 2,
    lambda a: a.astype(int),
    lambda a: jnp.where(a >= 4, 2.0, 0.0),
    lambda a: 1.0 * (a == jnp.round(a)),
]
GRID = [np.array(k, float) for k in itertools.product(range(1, 5), repeat=3)]


def random_case(seed):
    """A jump, and a cost that favours a point at which its operand is all but whole."""
    rng = np.random.default_rng(seed)
    operand, jump = OPERANDS[seed % len(OPERANDS)], JUMPS[rng.integers(len(JUMPS))]
    operands = np.array([plain(operand, k) for k in GRID])
    centre = GRID[rng.choice(np.flatnonzero(np.abs(operands - operands.round()) < 1e-9))]
    sign, level = rng.choice([-1.0, 1.0]), plain(lambda k: jump(operand(k)), centre)
    weights = rng.uniform(0.1, 0.3, 3)
    return lambda k: sign * (jump(operand(k)) - level), lambda k: weights @ (k - centre) ** 2


def check_integer_case(seed, keep=1, wrap=lambda value: value, **options):
    step, cost = random_case(seed)
    weight = seed % 2  # the jump is in the objective, or else in the row

    def objective(k):
        return wrap(cost(k) + weight * step(k))

    def row(k):
        return (1 - weight) * step(k)

    problem = bbbx.Problem(objective, bbbx.Integer(1, 4, 3), inequalities=row)
    result = bbbx.solve(problem, keep=keep, prove=True, **options)
    values = enumerated(lambda k: cost(k) + weight * step(k), row, GRID)
    assert_proved(result, values[0])
    assert [solution.fun for solution in result.solutions] == pytest.approx(values[:keep], abs=1e-6)


def check_mixed_case(seed):
    """The jump moves the capacity for a flow, of which as much as possible is wanted."""
    step, cost = random_case(seed)
    problem = bbbx.Problem(
        lambda x: cost(x[0]) - x[1],
        (bbbx.Integer(1, 4, 3), bbbx.Real(-1e4, 5.5)),
        inequalities=lambda x: x[1] + step(x[0]) - 5,
    )
    result = bbbx.solve(problem)
    assert_no_false_claim(result, min(cost(k) - min(5.5, 5 - plain(step, k)) for k in GRID))
    return result


@pytest.mark.parametrize("seed", range(len(OPERANDS)))
def test_integer_problems_agree_with_enumeration(seed):
    check_integer_case(seed, keep=1 + 2 * (seed % 3 == 0), classic=seed % 4 == 1)


@pytest.mark.parametrize("seed", [1, 7])
def test_so_do_those_that_run_through_xla(seed):
    check_integer_case(seed, wrap=off_the_tape)


def test_a_leaf_with_a_continuous_variable_is_not_closed_on_the_wrong_step():
    statuses = [check_mixed_case(seed).status for seed in range(len(OPERANDS))]
    assert statuses.count("optimal") > len(statuses) / 2


@pytest.mark.parametrize("trucks", [lambda k: jnp.ceil(k / 75), lambda k: -(-k // 75)])
def test_trucks_with_a_continuous_flow_are_proved(trucks):
    # An eighth truck would cost 20, and could carry only 5 more.
    problem = bbbx.Problem(
        lambda x: 20 * trucks(x["k"]) + 0.01 * x["k"] - x["flow"],
        {"k": bbbx.Integer(0, 530), "flow": bbbx.Real(0, 1000)},
        inequalities=lambda x: [x["flow"] - x["k"], x["flow"] - 75 * trucks(x["k"])],
    )
    assert_proved(bbbx.solve(problem), 140 + 5.25 - 525)


def test_the_knots_of_a_continuous_curve_leave_no_doubt():
    def cost(x):
        return jnp.interp(0.1 * x[0], jnp.arange(5.0), jnp.array([4.0, 2, 3, 1, 5])) + x[1] ** 2

    assert_proved(bbbx.solve(bbbx.Problem(cost, (bbbx.Integer(0, 40), bbbx.Real(1, 2)))), 2)


def test_a_leaf_is_not_refused_for_a_row_that_only_the_tape_breaks():
    problem = bbbx.Problem(
        lambda x: x[1] - x[0],
        (bbbx.Integer(1, 64), bbbx.Real(0, 0.5)),
        inequalities=lambda x: 4 - jnp.floor(jnp.cbrt(x[0])) - x[1],
    )
    assert_no_false_claim(bbbx.solve(problem), -64)


def test_args_in_a_jump():
    problem = bbbx.Problem(
        lambda k, load: -k,
        bbbx.Integer(0, 530),
        inequalities=lambda k, load: jnp.ceil(k / load) - 7,
        args=75.0,
    )
    assert_proved(bbbx.solve(problem), -525)
    assert_proved(bbbx.solve(problem, args=49.0), -343)


def test_a_comparison_with_a_number_computed_from_args():
    def row(k, volume):
        return jnp.where(k <= jnp.cbrt(volume), 0.0, 1.0)

    problem = bbbx.Problem(lambda k, volume: -k, bbbx.Integer(0, 9), inequalities=row, args=64.0)
    assert_proved(bbbx.solve(problem), -4)


@pytest.mark.parametrize("volume", [64.0, 70.0])
def test_a_jump_in_args_alone(volume):
    def row(k, volume):
        return k - jnp.floor(jnp.cbrt(volume))

    result = bbbx.solve(
        bbbx.Problem(lambda k, volume: -k, bbbx.Integer(0, 9), inequalities=row, args=volume)
    )
    assert_no_false_claim(result, -4)
    assert result.status == "optimal" or volume == 64


def test_a_function_that_needs_jax_arrays():
    def row(k):
        return jnp.ceil(k.at[0].get() / 3) - 2

    assert_proved(
        bbbx.solve(bbbx.Problem(lambda k: -k[0], bbbx.Integer(0, 9, 1), inequalities=row)), -6
    )


def test_a_graph_keeps_its_own_order_before_a_jump():
    # floor((k + 0.2 + 0.7) + 0.1) ≤ 0 holds at k = 0, where the sum is just under 1.
    code = [(Op.ADD, 0, 1, 0), (Op.ADD, 4, 2, 4), (Op.ADD, 5, 3, 5), (Op.FLOOR, 6, 6, 6)]
    code += [(Op.ADD, 0, 3, 0), (Op.ADD, 8, 2, 8), (Op.ADD, 9, 1, 9), (Op.FLOOR, 10, 10, 10)]
    constants = [0.2, 0.7, 0.1]
    for output, (a, b, c) in ((7, constants), (11, constants[::-1])):
        function = graph_function(1, constants, code, output)
        for k in range(9):
            result = bbbx.solve(bbbx.Problem(function, bbbx.Integer(k, 9, 1)))
            assert_proved(result, math.floor(k + a + b + c))


def test_an_nl_file(tmp_path):
    # (k − 525)² + 9·ceil(k/75), for a whole k
    words = "o0 o5 o1 v0 n525 n2 o2 n9 o14 o3 v0 n75"
    path = tmp_path / "trucks.nl"
    text = expression_file(words, variables=1, nonlinear="0 1 0", discrete="0 0 0 0 1")
    path.write_text(text.removesuffix("3\n") + "0 0 600\n")
    assert_proved(bbbx.solve(bbbx.read_nl(path)), 63)


def test_workers_leave_a_doubt_to_the_caller(monkeypatch):
    monkeypatch.setattr(_coordinator, "_ALONE_SECONDS", 0.0)
    monkeypatch.setattr(_coordinator, "_STEPS", 2)

    def cost(k):
        return k.prod() + 0.01 * k @ np.array([1.0, 2.1, 4.3])

    def row(k):
        return 4 - jnp.floor(jnp.cbrt(k.prod()))

    executor, problem = Inline(), bbbx.Problem(cost, bbbx.Integer(1, 8, 3), inequalities=row)
    result = bbbx.solve(problem, keep=12, prove=True, classic=True, executor=executor)
    values = enumerated(cost, row, list(itertools.product(range(1, 9), repeat=3)))
    assert executor.tasks > 0
    assert [solution.fun for solution in result.solutions] == pytest.approx(values[:12])
