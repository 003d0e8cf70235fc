"""A solve leaves the program that calls it as it was, and works under that program's settings."""

import gc
import signal
import subprocess
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
from jax import lax

import bbbx


def plant(inner=lambda x: x, **keywords):
    """The least of (k − 2.3)² + exp(t) with t ≥ 1 is 0.09 + e, where the multiplier is e."""
    return bbbx.Problem(
        lambda x: (x[0] - 2.3) ** 2 + jnp.exp(inner(x[1])),
        bbbx.Variable(0.0, 9.0, shape=2, integer=[True, False]),
        inequalities=lambda x: -jnp.log(x[1]),
        **keywords,
    )


def looped(x):
    return lax.while_loop(lambda c: c < -1.0, lambda c: c + 1.0, x)


SETTINGS = {
    "disable_jit": jax.disable_jit,
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "checking_leaks": jax.checking_leaks,
    "rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "transfer guard": lambda: jax.transfer_guard("disallow"),
    "errstate": lambda: np.errstate(all="raise"),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_programs_settings_do_not_break_a_solve(setting):
    for problem in (plant(), plant(looped, convex=True)):
        with SETTINGS[setting]():
            result = bbbx.solve(problem)
            multiplier = result.multipliers.inequalities
        assert result.status == "optimal"
        assert (result.fun, multiplier) == pytest.approx((0.09 + np.e, np.e), rel=1e-4)


@pytest.mark.parametrize("setting", ["disable_jit", "checking_leaks", "rank promotion"])
def test_the_programs_settings_do_not_break_a_solution_map(setting):
    problem = bbbx.Problem(lambda x, a: (x - a) ** 2 + a**2, bbbx.Real(), args=(1.0,))
    with SETTINGS[setting]():
        assert jax.grad(lambda a: bbbx.solution_map(problem)(a)[1])(3.0) == pytest.approx(6)


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def state():
    return (
        threading.get_ident(),
        set(threading.enumerate()),
        (gc.isenabled(), gc.get_threshold()),
        (sys.unraisablehook, sys.stdout, sys.stderr),
        np.geterr(),
    )


def test_the_functions_and_the_callback_find_the_process_as_the_caller_left_it():
    bbbx.solve(plant())  # imports and compiles
    before, filters, seen, installed = state(), list(warnings.filters), [], handlers()
    problem = plant(lambda x: seen.append(state()) or x)
    bbbx.solve(problem, time_limit=1.9, callback=lambda result: seen.append(state()))
    assert all(now == before for now in [seen[0], *seen, state()])
    assert (warnings.filters, handlers()) == (filters, installed)
    assert not jax.config.jax_enable_x64


def test_a_solve_that_is_late_in_set_up_lets_the_function_end_and_leaves_no_thread():
    before, ended = state(), []

    def slow(x):
        time.sleep(0.3)
        ended.append(True)
        return x

    result = bbbx.solve(plant(slow), time_limit=0.2)
    assert (result.stopped_by, result.x, ended) == ("time_limit", None, [True])
    assert state() == before


def test_the_programs_own_numba_code_compiles_after_a_solve():
    bbbx.solve(plant())

    @numba.njit
    def through_python(x):
        with numba.objmode(y="float64"):
            y = float(str(x))
        return 2 * y

    @numba.jit(forceobj=True)
    def lifted(n):
        total, _ = 0, object()
        for k in range(n):
            total += k
        return total

    assert (through_python(2.5), lifted(5)) == (5, 10)


def test_the_import_hook_is_gone_once_pyomo_is_imported():
    pytest.importorskip("pyomo")
    script = (
        "import sys, bbbx, pyomo.environ as pyo; "
        "print('bbbx' in pyo.SolverFactory, 'bbbx' in str(sys.meta_path))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.split() == ["True", "False"]
