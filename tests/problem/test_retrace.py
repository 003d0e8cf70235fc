"""A solve answers the problem as it now stands, and builds again only what has changed."""

import argparse
import contextvars
import dataclasses
import functools
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import bbbx
from bbbx.problem._instance import instantiate
from bbbx.tracing.evaluators import _compiler
from bbbx.tracing.lowering import _afresh

DIGIT = bbbx.Integer(0, 9)
LEVEL = 2.0


def nearest(objective, **keywords):
    return bbbx.Problem(objective, DIGIT, **keywords)


@dataclasses.dataclass(slots=True)
class Slotted:
    at: float


class Computed:
    def __init__(self, read):
        self._read = read

    @property
    def at(self):
        return self._read()

    def cost(self, k):
        return (k - self.at) ** 2


def test_a_value_that_changes_between_solves_is_read_again(monkeypatch):
    number, array, table = 2.0, np.array([2.0]), {"at": [2.0]}
    slotted, space, computed = Slotted(2.0), argparse.Namespace(at=2.0), Computed(lambda: number)
    problems = [
        nearest(lambda k: (k - number) ** 2),
        nearest(lambda k: jnp.sum((k - array) ** 2)),
        nearest(lambda k: (k - table["at"][0]) ** 2),
        nearest(lambda k: (k - slotted.at) ** 2),
        nearest(lambda k: (k - space.at) ** 2),
        nearest(lambda k: (k - LEVEL) ** 2),
        nearest(functools.partial(lambda at, k: (k - at[0]) ** 2, array)),
        nearest(computed.cost),
        nearest(lambda k, read: (k - read()) ** 2, args=(lambda: number,)),
        nearest(lambda k, held: (k - held.at) ** 2, args=(slotted,)),
        nearest(lambda k, at: jnp.sum((k - at) ** 2), args=(array,)),
        nearest(lambda k: k, inequalities=lambda k: slotted.at - k),
    ]
    assert [bbbx.solve(problem).x for problem in problems] == [2] * len(problems)
    number = array[0] = table["at"][0] = slotted.at = space.at = 7.0
    monkeypatch.setitem(globals(), "LEVEL", 7.0)
    assert [bbbx.solve(problem).x for problem in problems] == [7] * len(problems)


def with_a_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return ruled


INNER = {
    "jit": lambda misfit: jax.jit(misfit),
    "jit of vmap": lambda misfit: lambda k, f=jax.jit(jax.vmap(misfit)): f(k[None])[0],  # noqa: B008
    "checkpoint": lambda misfit: jax.checkpoint(misfit),
    "cond": lambda misfit: lambda k: lax.cond(True, misfit, misfit, k),
    "scan": lambda misfit: lambda k, f=lambda c, _: (misfit(c), 0): lax.scan(f, k, None, 1)[0],
    "fori_loop": lambda misfit: lambda k, f=lambda _, c: misfit(c): lax.fori_loop(0, 1, f, k),
    "inlined jit": lambda misfit: jax.jit(misfit, inline=True),
    "piecewise": lambda misfit: lambda k: jnp.piecewise(k, [k >= 0], [misfit, 0.0]),
    "switch": lambda misfit: lambda k: lax.switch(k.astype(int), [misfit, misfit], k),
    "map": lambda misfit: lambda k: lax.map(misfit, k[None])[0],
    "vectorize": lambda misfit: jnp.vectorize(jax.jit(misfit, inline=True)),
    "custom_jvp": lambda misfit: with_a_rule(jax.jit(misfit, inline=True)),
    "closure_convert": lambda misfit: lambda k: jax.closure_convert(misfit, k)[0](k),
    "a constant": lambda misfit: (
        lambda k, f=jax.jit(lambda: misfit(0.0) ** 0.5, inline=True): (k - f()) ** 2  # noqa: B008
    ),
    "while_loop": lambda misfit: (
        lambda k, f=lambda c: (1, misfit(c[1])): lax.while_loop(lambda c: c[0] < 1, f, (0, k))[1]
    ),
    "odeint": lambda misfit: (
        lambda k, f=lambda y, t, k: misfit(k): odeint(f, 0.0, jnp.arange(2.0), k)[1]
    ),
}


@pytest.mark.parametrize("inner", INNER)
def test_a_function_whose_trace_jax_remembers_is_read_again(inner):
    held = Slotted(2.0)
    objective = INNER[inner](lambda k: (k - held.at) ** 2)
    problem = nearest(objective)
    assert bbbx.solve(problem).x == 2
    held.at = 7.0
    assert bbbx.solve(problem).x == 7
    held.at = 4.0
    assert bbbx.solve(nearest(objective)).x == 4


def test_a_function_that_the_user_has_called_before_is_read_again():
    held = Slotted(2.0)
    objective = jax.jit(lambda k: (k - held.at) ** 2)
    with jax.enable_x64(True):
        assert objective(np.float64(2)) == 0
    held.at = 7.0
    result = bbbx.solve(nearest(objective))
    assert (result.x, result.fun) == (7, 0)


def test_a_debuggers_hook_stays_and_no_trace_is_stale_under_it():
    held, before = Slotted(2.0), sys.gettrace()
    problem = nearest(jax.jit(lambda k: (k - held.at) ** 2, inline=True))
    sys.settrace(hook := lambda *event: None)
    try:
        assert [bbbx.solve(problem).x for held.at in (2.0, 7.0)] == [2, 7]
        assert sys.gettrace() is hook
    finally:
        sys.settrace(before)


@pytest.mark.skipif(sys.gettrace() is not None, reason="a coverage tool has the hook")
def test_functions_that_jax_does_not_remember_fill_no_new_cache():
    def objective(k, at):
        misfits = jax.vmap(lambda a: (k - a) ** 2)(at)
        return lax.scan(lambda total, term: (total + term, None), 0.0, misfits)[0]

    problem = nearest(objective, args=(np.ones(2),))
    assert bbbx.solve(problem).x == 1
    keys = list(_afresh._clean_keys)
    assert [bbbx.solve(problem, args=(np.full(2, at),)).x for at in (2.0, 7.0)] == [2, 7]
    assert keys and keys == _afresh._clean_keys


def test_a_jitted_function_in_a_custom_rule_is_read_again():
    held = Slotted(2.0)
    scaled = jax.jit(lambda tangent: held.at * tangent)

    @jax.custom_jvp
    def looped(k):
        return lax.while_loop(lambda c: c < 0, lambda c: c + 1, k)

    looped.defjvp(lambda primals, tangents: (looped(*primals), scaled(tangents[0])))
    for held.at in (2.0, 7.0):
        assert instantiate(nearest(looped)).model.gradient([1.0]).tolist() == [held.at]


def test_a_callback_and_a_custom_rule_are_read_again():
    held, shape = Slotted(2.0), jax.ShapeDtypeStruct((), np.int32)

    def read():
        return np.int32(held.at)

    @jax.custom_jvp
    def looped(k):
        return lax.while_loop(lambda c: c < 0, lambda c: c + 1, k)

    looped.defjvp(lambda primals, tangents: (looped(*primals), held.at * tangents[0]))
    called, ruled = nearest(lambda k: (k - jax.pure_callback(read, shape)) ** 2), nearest(looped)
    for held.at in (2.0, 7.0):
        assert bbbx.solve(called).x == held.at
        assert instantiate(ruled).model.gradient([1.0]).tolist() == [held.at]


def test_variables_and_names_that_change_in_place_are_read_again():
    problem = bbbx.Problem(lambda x: -sum(x.values()), {"n": bbbx.Integer(0, 5)}, names=["n"])
    assert bbbx.solve(problem).x == {"n": 5}
    problem.variables["n"], problem.names[0] = bbbx.Integer(0, 3), "count"
    assert bbbx.solve(problem).x == {"n": 3}
    assert instantiate(problem).names == ("count",)
    problem.variables["m"] = bbbx.Real(0, 0.5)
    problem.names.append("more")
    assert bbbx.solve(problem, retrace=False).x == {"m": 0.5, "n": 3}


def test_constraints_that_are_only_renamed_get_their_new_names():
    keys = ["a"]
    problem = nearest(lambda k: -k, inequalities=lambda k: {keys[0]: k - 3})
    for keys[0] in "ab":
        assert instantiate(problem).function_name(0) == f"inequalities['{keys[0]}']"


def test_tapes_are_built_again_only_when_the_functions_have_changed(monkeypatch):
    plans, plan, weights = [], _compiler.Plan, np.array([1.0, 2.0])
    monkeypatch.setattr(_compiler, "Plan", lambda *given: plans.append(None) or plan(*given))

    def objective(x, at):
        smooth = jnp.logaddexp(x["k"], 0) + jax.nn.logsumexp(x["k"]) + jnp.where(at > 0, 0, 1)
        return weights @ (x["k"] - at) ** 2 + jax.jit(lambda s: 1e-3 * s.sum())(smooth)

    problem = bbbx.Problem(objective, {"k": bbbx.Integer(0, 9, 2)}, args=(2.0,))
    assert [bbbx.solve(problem, args=(at,)).x["k"][0] for at in (2.0, 5.0, 7)] == [2, 5, 7]
    problem.variables["k"] = bbbx.Integer(0, 1, 2)
    assert (bbbx.solve(problem).x["k"][0], len(plans)) == (1, 1)
    weights[0] = -1.0
    assert (bbbx.solve(problem).x["k"][0], len(plans)) == (0, 2)


def test_without_retrace_the_functions_are_called_once():
    calls = []
    problem = nearest(lambda k, at: calls.append(None) or (k - at) ** 2, args=(2.0,))
    assert [bbbx.solve(problem, args=(at,), retrace=False).x for at in (2.0, 7.0)] == [2, 7]
    assert len(calls) == 1
    with pytest.raises(bbbx.InputError, match="retrace must be True or False"):
        bbbx.solve(problem, retrace="no")


def test_a_solution_map_traces_once_and_not_before_it_is_made():
    held, calls = Slotted(2.0), []
    problem = nearest(lambda k, a: calls.append(None) or (k - held.at - a) ** 2, args=(0.0,))
    assert bbbx.solve(problem).x == 2
    held.at = 7.0
    calls.clear()
    solved = bbbx.solution_map(problem)
    assert [solved(a)[0] for a in (0.0, 1.0)] == [7, 8]
    held.at = 4.0
    assert (solved(2.0), len(calls)) == ((9, 0), 1)


def test_a_study_reads_the_problem_again():
    held = Slotted(2.0)
    problem = nearest(lambda k: (k - held.at) ** 2)
    assert bbbx.solve(problem).x == 2
    held.at = 7.0
    assert {float(run.result.x) for run in bbbx.compare([problem]).runs} == {7}


AT = contextvars.ContextVar("at", default=2.0)


def misfit_in_xla(k):
    return (lax.while_loop(lambda c: c < 0, lambda c: c + 1, k) - LEVEL) ** 2


def test_the_functions_see_the_callers_context():
    def solve():
        AT.set(7.0)
        problem = nearest(lambda k, a: (k - AT.get() - a) ** 2, args=(0.0,))
        mapped = jax.jit(bbbx.solution_map(problem))
        return bbbx.solve(problem, time_limit=600).x, mapped(0.0)[0]

    assert contextvars.copy_context().run(solve) == (7, 7)


def test_a_worker_that_sees_other_functions_refuses_them(monkeypatch):
    model = instantiate(nearest(misfit_in_xla)).model
    assert model.objective([1.0]) == 1
    sent = cloudpickle.dumps(model)
    assert cloudpickle.loads(sent).objective([0.0]) == 4
    monkeypatch.setitem(globals(), "LEVEL", 7.0)
    with pytest.raises(bbbx.InputError, match="other values there"):
        cloudpickle.loads(sent)
