"""Another release of JAX may move, rename or change whatever it has not made public."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bbbx.tracing.evaluators import _xla
from bbbx.tracing.evaluators._compiler import evaluator_for
from bbbx.tracing.lowering._idioms import FORMULAS

#: JAX needs these names itself, so they are hidden from bbbx alone.
HIDING = """
import sys, jax, jax.numpy as jnp, numpy as np
from jax._src import dtypes, linear_util, literals, source_info_util

def hide(cls, name):
    slot = cls.__dict__[name]
    def get(instance):
        if sys._getframe(1).f_globals["__name__"].startswith("bbbx"):
            raise AttributeError(name)
        return slot.__get__(instance)
    setattr(cls, name, property(get, slot.__set__))
"""
CHANGES = {
    "gone": """
del jax._src.literals
sys.modules["jax._src.literals"] = None
hide(linear_util.DebugInfo, "func_src_info")
hide(source_info_util.SourceInfo, "traceback")
""",
    "changed": """
import types
jax._src.literals = types.SimpleNamespace(TypedNdArray=lambda array, is_weak: array)
jax.__file__ = "/elsewhere/__init__.py"
""",
}
#: Each function of one integer is minimised by bbbx, and by trying each value.
SOLVING = """
import bbbx, scipy.special

odd = np.array([2.0**24 + 1])  # float32 rounds it
jitted = jax.jit(lambda x: jnp.sum((x - odd) ** 2))
jitted(jnp.zeros(1))
assert bbbx.solve(bbbx.Problem(jitted, bbbx.Integer(0, 2e7, shape=1))).x == odd

table, knots = np.array([3.0, 1.0, 4.0, 1.5, 0.5, 9.0]), np.arange(6.0)
matrix = lambda k: np.eye(2) * (k + 1) + np.array([[0.0, 0.5], [0.5, 1.0]])
for function in (
    lambda k, m, s: m.logaddexp(k, 5 - 2 * k) + s.logsumexp(m.array([k, -k])) / 9,
    lambda k, m, s: m.asarray(table)[k.astype(int)] + m.interp(k + 0.5, knots, table),
    lambda k, m, s: m.linalg.solve(matrix(k), m.ones(2)).sum() + k / 9,
):
    objective = lambda k: function(k, jnp, jax.scipy.special)
    result = bbbx.solve(bbbx.Problem(objective, bbbx.Integer(0, 5)))
    best = min(function(k, np, scipy.special) for k in knots)
    assert abs(result.fun - best) < 1e-9 and result.bound <= best + 1e-9, result
"""


@pytest.mark.parametrize("change", CHANGES)
def test_a_solve_is_right_without_the_private_names(change):
    script = HIDING + CHANGES[change] + SOLVING
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def test_xla_compiles_without_the_options_that_make_it_quick(monkeypatch):
    monkeypatch.setattr(_xla, "_QUICK_COMPILE", {"xla_option_that_is_gone": True})
    assert evaluator_for(jnp.sort, 2).values(np.array([3.0, 2.0])).tolist() == [2.0, 3.0]


@pytest.mark.parametrize("other", ["exp_neg_sq", "rel_entr"])
def test_a_name_that_has_gone_to_another_function_is_not_believed(monkeypatch, other):
    monkeypatch.setitem(FORMULAS, "logaddexp", FORMULAS[other])
    size = 11 + len(other)  # for a trace that JAX does not remember
    x = np.linspace(0.5, 2.0, size)
    values = evaluator_for(lambda x: jnp.logaddexp(x, 2 * x), size).values(x)
    assert values == pytest.approx(np.logaddexp(x, 2 * x))


@pytest.mark.parametrize(
    ("axes", "shapes"), [((0, 1), (4, 4)), ((1, None), (4, 2)), ((0, None), (2, 2))]
)
def test_logaddexp_pairs_its_operands_as_vmap_does(axes, shapes):
    def function(x):
        a, b = (part.reshape(2, 2) if len(part) == 4 else part for part in (x[:n], x[n:]))
        return jax.vmap(jnp.logaddexp, axes)(a, b).ravel()

    n, x = shapes[0], np.arange(sum(shapes)) / 3
    assert evaluator_for(function, len(x)).values(x) == pytest.approx(np.array(function(x)), 1e-6)
