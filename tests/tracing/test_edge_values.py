"""The tape, its intervals and a solve agree with JAX at zeros, NaN and integer overflows."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import bbbx
from bbbx.interval._forward import enclose
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.problem._instance import instantiate

GRID = np.array(list(itertools.product(range(-2, 3), repeat=2)), float)
PAIR = bbbx.Integer(-2, 2, shape=2)
ZEROS, MIXED = np.array([0.0, -0.0]), np.array([0.0, -2.0])


def looped(a):
    return lax.scan(lambda c, _: (0.0 - c, None), a, None, 3)[0]


#: Each gives exact results on small whole numbers, so that no rounding decides a zero.
UNARY = [
    *(jnp.negative, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.trunc, jnp.square),
    *(lax.round, jnp.flip, jnp.cumsum, jnp.cumprod, jax.nn.relu, jnp.nan_to_num, looped),
    lambda a: 0 * a,
    lambda a: 0 - a,
    lambda a: a + 0,
    lambda a: a - a,
    lambda a: a / 4,
    lambda a: a**3,
    lambda a: a % 2,
    lambda a: a // 2,
    lambda a: jnp.fmod(a, 2),
    lambda a: a * ZEROS,
    lambda a: a + ZEROS,
    lambda a: MIXED - a,
    lambda a: MIXED * a,
    lambda a: 1 / jnp.sign(a),
    lambda a: jnp.sign(a) ** -3,
    lambda a: jnp.sign(a) ** -1.0,
    lambda a: jnp.sign(a) ** 0.5,
    lambda a: jnp.sqrt(jnp.sign(a)),
    lambda a: lax.rsqrt(jnp.sign(a)),
    lambda a: jnp.cbrt(jnp.sign(a)),
    lambda a: jnp.log(jnp.sign(a)),
    lambda a: jnp.full(2, a.sum()),
    lambda a: jnp.full(2, a[:1].sum()),
    lambda a: jnp.full(2, a.prod()),
    lambda a: jnp.full(2, a.max()),
    lambda a: jnp.full(2, a @ MIXED),
    lambda a: jnp.zeros(2).at[np.array([0, 0])].add(a),
    lambda a: jnp.full(2, jnp.argmax(a), float),
    lambda a: jnp.clip(a, 0, 1),
    lambda a: a.astype(jnp.int8).astype(float),
    lambda a: a.astype(jnp.uint8).astype(float),
    lambda a: a.astype(bool).astype(float),
    lambda a: (a.astype(jnp.int32) * 2**30).astype(float),
    lambda a: (a.astype(jnp.int16) ** 3 * 9000).astype(float),
    lambda a: (a.astype(jnp.uint32) - 1).astype(float),
    lambda a: (2e9 * a).astype(jnp.int32).astype(float),
    lambda a: (-a.astype(jnp.int32)).astype(float),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.heaviside, jnp.fmax),
    lambda a, b: a / jnp.sign(b),
    lambda a, b: jnp.where(a > 0, a, b),
    lambda a, b: lax.cond(a[0] > 0, lambda: 0 * b, lambda: b + 0),
    lambda a, b: (a.astype(jnp.int32) // b.astype(jnp.int32)).astype(float),
    lambda a, b: (a.astype(jnp.int32) % b.astype(jnp.int32)).astype(float),
    lambda a, b: lax.div(a.astype(jnp.uint8), b.astype(jnp.uint8)).astype(float),
    lambda a, b: lax.rem(a.astype(jnp.int32), b.astype(jnp.int32)).astype(float),
]
OBSERVERS = [
    lambda a: jnp.arctan2(a, -1.0),
    lambda a: jnp.arctan2(0.0, a),
    lambda a: jnp.arctan(1 / a),
    jnp.arctan,
]


def expression(random, depth):
    if not depth:
        return lambda x: x
    first = expression(random, depth - 1)
    if random.random() < 0.7:
        unary = UNARY[random.integers(len(UNARY))]
        return lambda x: unary(first(x))
    binary, second = BINARY[random.integers(len(BINARY))], expression(random, depth // 2)
    return lambda x: binary(first(x), second(x[::-1]))


def observed(seed):
    random = np.random.default_rng(seed)
    inner, observer = expression(random, 1 + seed % 4), OBSERVERS[random.integers(len(OBSERVERS))]
    return lambda x: observer(inner(jnp.asarray(x))) @ np.array([1.0, 0.37])


def by_jax(function, points=GRID):
    with jax.enable_x64(True):
        return np.array([function(jnp.asarray(x)) for x in points])


def assert_least(function, variables=PAIR, points=GRID):
    values = by_jax(function, points)
    result = bbbx.solve(bbbx.Problem(function, variables))
    least = values[np.isfinite(values)].min()
    assert (result.status, result.fun) == ("optimal", pytest.approx(least, rel=1e-4, abs=1e-6))


@pytest.mark.parametrize("seed", range(60))
def test_random_programs_have_the_values_of_jax(seed):
    function = observed(seed)
    expected = by_jax(function)
    if not np.isfinite(expected).any():
        return
    evaluator = instantiate(bbbx.Problem(function, PAIR)).model.evaluator
    program = evaluator.value_program
    if program.callback:
        return
    np.testing.assert_allclose(evaluator.values_at(GRID)[:, 0], expected, atol=1e-12)
    low, high, flags = enclose(program, GRID[0], GRID[-1]).at(program.outputs)
    assert low - 1e-12 <= np.nanmin(expected) and np.nanmax(expected) <= high + 1e-12
    assert flags & MAYBE_NAN or not np.isnan(expected).any()


def long_scan(x):
    step = lambda c, t: (c + 1e-3 * jnp.arctan2(t * x[0] + 0 * x[1], -1.0), None)  # noqa: E731
    return lax.scan(step, 0.0, np.zeros(400))[0] + 0.01 * x @ x


def through_a_reference(x):
    cell = jax.new_ref(jnp.zeros(2))
    before = cell[...]
    cell[...] += x
    jax.jit(lambda cell: jax.ref.addupdate(cell, 0, x[1] ** 2))(cell)
    return jnp.sum((cell[...] - 1 + before) ** 2)


COUNTS = jnp.array([40_000, 45_000, 50_000, 55_000, 60_000], jnp.int32)
CASES = {
    "0 times x": lambda x: jnp.arctan2(0 * x[0], -1.0) + x @ x,
    "0 less x": lambda x: (jnp.arctan2(*(MIXED - x)) - np.pi) ** 2 + 0.01 * (x[1] - 2) ** 2,
    "x plus 0": lambda x: -jnp.arctan(1 / (-x[0] + 0)) + 0.01 * (x[1] - 1) ** 2,
    "x plus 0 under jit": jax.jit(lambda x: jnp.arctan2(-x[0] + 0, -1.0) + 0.1 * x @ x),
    "minus 0 in data": lambda x: jnp.arctan2(ZEROS, x).sum() + jnp.arctan2(-0.0, x[0]),
    "maximum": lambda x: -jnp.arctan2(jnp.maximum(0 * x[0], 0), -1.0) + x.sum(),
    "minimum": lambda x: jnp.arctan2(jnp.minimum(*(0 * x)), -1.0) + (x[0] - 1) ** 2 + x[1] ** 2,
    "sign": lambda x: jnp.arctan2(jnp.sign(-x[0]), -1.0) + 0.1 * x @ x,
    "a pole that is all zeros": lambda x: jnp.arctan(1 / (0 * x)).sum() - 0.3 * x.sum(),
    "a jump between zeros": lambda x: -jnp.arctan2(0.0, jnp.sign(0 * x)).sum() - 0.1 * x.sum(),
    "copysign": lambda x: jnp.copysign(3.0, 0 * x[0]) + x @ x,
    "signbit": lambda x: x @ x - 3.0 * jnp.signbit(0 * x[0]),
    "in a slope": lambda x: jnp.arctan2(0 * x[0], -1.0) * (x[1] + 3) + x @ x,
    "in a long scan": long_scan,
    "NaN to int": lambda x: jnp.sqrt(x[0]).astype(int) + x.sum(),
    "inf to int": lambda x: -1e-9 * (1 / x[0]).astype(jnp.int32) + x @ x,
    "quotient by 0": lambda x: 5 * lax.div(*jnp.abs(x).astype(int)) + x @ x,
    "remainder by 0": lambda x: 5 * lax.rem(*x.astype(int)) + x @ x,
    "int32 sum": lambda x: 1e-9 * (x[0].astype(jnp.int32) + np.int32(2**31 - 2)) + x[1] ** 2,
    "int32 product": lambda x: ((x.astype(jnp.int32) + 2**30) ** 2).sum(dtype=float) + x[0],
    "int32 tables": lambda x: 1e-9 * jnp.multiply(*COUNTS[(x + 2).astype(int)]).astype(float),
    "float16": lambda x: (x[0] + 4096).astype(jnp.float16).astype(float) - 4096 - 0.5 * x[0] + x[1],
    "new_ref": through_a_reference,
    "odeint": lambda x: (x[0] - odeint(lambda y, t: 0 * y + 2, 0 * x[1], jnp.arange(2.0))[1]) ** 2,
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_enumeration(name):
    assert_least(CASES[name])


def test_a_tape_serves_only_the_args_and_bounds_that_keep_an_integer_in_its_type():
    def cost(v, step):
        return (v["k"].astype(jnp.int32) * step.astype(jnp.int32)).astype(float)

    problem = bbbx.Problem(cost, {"k": bbbx.Integer(0, 1)}, args=(2**30,))
    assert bbbx.solve(problem).fun == 0
    problem.variables["k"] = bbbx.Integer(0, 3)
    assert bbbx.solve(problem, args=(5,)).fun == 0
    assert bbbx.solve(problem).fun == -(2**31)


def test_zeros_are_folded_where_their_sign_cannot_be_seen():
    def steps(function, lower):
        model = instantiate(bbbx.Problem(function, bbbx.Real(lower, 3, shape=2))).model
        return len(model.evaluator.value_program.code)

    assert steps(lambda x: jnp.exp(0 * x[0] + x[1] + 0), -3) == 1
    assert steps(lambda x: 1 / (0 * x[0] + x[1] + 0), 0) == 1
    assert steps(lambda x: 1 / (0 * x[0] + x[1] + 5), -3) == 2
    assert steps(lambda x: 1 / (x @ np.array([0.0, 1.0])), -3) == 1
