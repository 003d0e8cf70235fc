"""Data reaches a solve with all its digits, and the user's JAX program keeps its precision."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bbbx
from bbbx.testing import enumerate_optimum

ODD = 2.0**24 + 1  # the least integer that float32 rounds
NEAR = bbbx.Integer(ODD - 3, ODD + 3, shape=1)


def looped(x):
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] + x), (0, 0 * x))[1]


def used_in_float32(inner=lambda x: x):
    """A function of an array, and a jitted form of it that keeps the array's float32 form alive."""
    target = np.array([ODD])

    def misfit(x):
        return jnp.sum(inner(x - target) ** 2)

    jitted = jax.jit(misfit)
    assert jitted(jnp.zeros(1)).dtype == np.float32
    return misfit, jitted, target


WAYS = {
    "solve": lambda problem: bbbx.solve(problem).x,
    "time limit": lambda problem: bbbx.solve(problem, time_limit=600).x,
    "thread": lambda problem: ThreadPoolExecutor(1).submit(bbbx.solve, problem).result().x,
    "oracle": lambda problem: enumerate_optimum(problem).x,
}


@pytest.mark.parametrize("way", WAYS)
def test_an_array_that_a_float32_program_has_used_keeps_its_digits(way):
    misfit, jitted, _ = used_in_float32()
    assert WAYS[way](bbbx.Problem(misfit, NEAR)).tolist() == [ODD]
    assert WAYS[way](bbbx.Problem(jitted, NEAR)).tolist() == [ODD]


def test_the_digits_are_kept_in_xla_in_args_and_in_a_solution_map():
    misfit, _jitted, target = used_in_float32(looped)
    assert bbbx.solve(bbbx.Problem(misfit, NEAR, convex=True)).x.tolist() == [ODD]
    in_args = bbbx.Problem(lambda x, c: jnp.sum((x - c) ** 2), NEAR, args=(target,))
    assert bbbx.solve(in_args).x.tolist() == [ODD]
    scaled = bbbx.Problem(lambda x, a: a * jnp.sum(x - target), NEAR, args=(1.0,))
    solved = bbbx.solution_map(scaled)
    assert jax.value_and_grad(lambda a: solved(a)[1])(2.0) == (-6.0, -3.0)


def test_the_programs_own_calls_stay_in_float32_after_a_solve():
    target = np.array([1.0, 2.5])
    problem = bbbx.Problem(lambda x: jnp.sum((x - target) ** 2), bbbx.Integer(0, 5, shape=2))
    value = problem.objective(jnp.asarray(bbbx.solve(problem).x))
    assert (value, value.dtype) == (0.25, np.float32)
    assert len(jax.make_jaxpr(lambda x: x * target + target)(jnp.zeros(2)).consts) == 1


def test_an_array_that_was_used_before_bbbx_was_imported_keeps_its_digits():
    script = f"""
import jax, numpy as np
target = np.array([{ODD}])
misfit = jax.jit(lambda x: (x - target).sum() ** 2)
misfit(np.zeros(1))
import bbbx
print(bbbx.solve(bbbx.Problem(misfit, bbbx.Integer(0, 2e7, shape=1))).x[0])
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert float(printed.stdout) == ODD


def test_missing_data_is_not_taken_for_infeasibility():
    data, count = np.array([2.0, np.nan]), bbbx.Integer(0, 9)
    with pytest.raises(bbbx.InputError, match="the objective is NaN or infinite at every point"):
        bbbx.solve(bbbx.Problem(lambda k, at: jnp.sum((k - at) ** 2), count, args=(data,)))
    with pytest.raises(bbbx.InputError, match=r"inequalities\[1\] is NaN at every point"):
        bbbx.solve(bbbx.Problem(lambda k: k, count, inequalities=lambda k: k**2 - data))
    masked = np.ma.array([2.0, 9.0], mask=[False, True])
    with pytest.raises(bbbx.InputError, match="masked array"):
        bbbx.solve(bbbx.Problem(lambda k, at: jnp.sum((k - at) ** 2), count, args=(masked,)))
    skipping = bbbx.Problem(lambda k, at: jnp.nansum((k - at) ** 2), count, args=(data,))
    assert bbbx.solve(skipping).x == 2
