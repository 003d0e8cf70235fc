"""The blurred tape holds every way of rounding, and leaves exact arithmetic alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from tapes import SEEDS, random_box, random_point, random_program, run

import bbbx
from bbbx.interval._perturbation import enclose_any_rounding, perturb, perturb_model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.problem._instance import instantiate
from bbbx.tracing.lowering._jaxpr import Slot, TracedFunction
from bbbx.tracing.lowering._rounding import Rounding, rounding_of


def perturbed(function, size):
    return perturb_model(instantiate(bbbx.Problem(function, bbbx.Integer(-999, 999, size))).model)


def range_at(tape, point):
    point = np.array(point, float)
    low, high, _ = tape.enclose(point, point)
    return low[tape.program.outputs[0]], high[tape.program.outputs[0]]


@settings(max_examples=500)
@given(SEEDS)
def test_the_tape_itself_is_one_of_the_ways(seed):
    rng = np.random.default_rng(seed)
    program, box = random_program(rng, 2, 12), random_box(rng, 2)
    low, high, flags = enclose_any_rounding(program, *box)
    tape, point = perturb(program, *box, np.zeros(2, bool), seed % 2 == 0), random_point(rng, *box)
    np.testing.assert_array_equal(run(tape.program, point), run(program, point))
    values = program.registers
    assert np.where(np.isnan(values), flags & MAYBE_NAN, (low <= values) & (values <= high)).all()


def test_every_order_of_a_sum_is_held():
    weights, point = np.array([1e6, 0.1, -1e6, 0.9]), [700, 1, 700, 1]
    low, high = range_at(perturbed(lambda k: jnp.floor(weights @ k), 4), point)
    found = {np.floor(a + b + c + d) for a, b, c, d in itertools.permutations(weights * point)}
    assert found == {low, high} == {0, 1}


def test_a_quotient_may_be_a_product():
    tape = perturbed(lambda k: jnp.ceil(k[0] / 75), 1)
    assert range_at(tape, [525]) == (np.ceil(525 / 75), np.ceil(525 * (1 / 75))) == (7, 8)
    assert range_at(tape, [524]) == (7, 7)
    assert range_at(tape, [0]) == (0, 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda k: k[0] % 3,
        lambda k: k[0] // -3,
        lambda k: k[0].astype(int) // 3 + k[1].astype(int) % 5,
        lambda k: jnp.where(k[0] > 0.5, 1.0, 2.0),
        lambda k: jnp.where(0.1 * k[0] > 0, 1.0, 2.0),
        lambda k: jnp.where(k[0] * k[1] + 0.25 * k[1] >= 3 * k[0], 1.0, 2.0),
        lambda k: jnp.round(k.sum() / 2),
    ],
)
def test_exact_arithmetic_leaves_no_doubt(function):
    tape = perturbed(function, 2)
    for point in itertools.product(range(-6, 7), (-1, 0, 4)):
        with jax.enable_x64(True):
            value = float(function(np.array(point, float)))
        assert range_at(tape, point) == (value, value)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, a: jnp.where(x > 0, x / 3, 0.0), Rounding()),
        (lambda x, a: jax.nn.logsumexp(x / 3) + jnp.logaddexp(x / 3, a), Rounding()),
        (lambda x, a: jnp.floor(x / a), Rounding(True)),
        (lambda x, a: (x / 3).astype(int), Rounding(True)),
        (lambda x, a: jax.lax.map(lambda v: jnp.ceil(v / 3), x), Rounding(True)),
        (lambda x, a: x > jnp.cbrt(a), Rounding(True, in_constant=True)),
        (lambda x, a: x * jnp.ceil(a / 3), Rounding(True, before_constant_jump=True)),
    ],
)
def test_roundings_before_jumps_are_found_in_a_trace(function, expected):
    assert rounding_of(TracedFunction(function, [(2,)], [Slot((), np.float64)])) == expected
