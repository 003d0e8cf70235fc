import csv
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from jax.scipy.special import entr, xlogy
from tapes import SEEDS

import bbbx
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

INF = np.inf
A = np.array([[1.0, 2.0, -1.0], [0.5, -1.0, 3.0]])
SINGULAR = A.T @ A


def presolved(objective, variables, declared=None, classic=False, **constraints):
    problem = bbbx.Problem(objective, variables, **constraints)
    return prepare(
        instantiate(problem), declared=declared, implied_bounds=not classic, qcr=not classic
    )


def through_xla(x):
    return jax.lax.while_loop(lambda s: s[1] < s[0] ** 2, lambda s: (s[0], s[1] + 1), (x, 0.0))[0]


CONVEX = {
    "norm": (lambda x: jnp.linalg.norm(A @ x - 1), -INF, INF),
    "1-norm": (lambda x: jnp.linalg.norm(A @ x, 1), -INF, INF),
    "3-norm": (lambda x: jnp.linalg.norm(x, 3), -INF, INF),
    "max-norm": (lambda x: jnp.linalg.norm(x, jnp.inf), -INF, INF),
    "norm squared": (lambda x: jnp.linalg.norm(x) ** 2, -3, 3),
    "logsumexp": (lambda x: jax.nn.logsumexp(A @ x), -INF, INF),
    "logsumexp, bounded": (lambda x: 0.1 * jax.nn.logsumexp(10 * x**2), -2, 2),
    "logsumexp with 0": (lambda x: jax.nn.logsumexp(jnp.append(x, 0.0)), -2, 2),
    "log_softmax": (lambda x: -jax.nn.log_softmax(x)[0], -INF, INF),
    "softplus": (lambda x: jax.nn.softplus(A @ x).sum(), -INF, INF),
    "log_sigmoid": (lambda x: -jax.nn.log_sigmoid(x).sum(), -INF, INF),
    "log1p exp": (lambda x: jnp.log1p(jnp.exp(x)).sum(), -INF, INF),
    "hinge": (lambda x: (jax.nn.relu(1 - x) ** 2).sum(), -INF, INF),
    "where as max": (lambda x: jnp.where(x > 1, x - 1, 0).sum(), -INF, INF),
    "x log x": (lambda x: x @ jnp.log(x), 0, INF),
    "xlogy": (lambda x: xlogy(x, x).sum(), 1e-9, INF),
    "entr": (lambda x: -entr(x).sum(), 1e-9, 1),
    "relative entropy": (lambda x: x[0] * jnp.log(x[0] / x[1]), 0, 9),
    "singular quadratic": (lambda x: x @ SINGULAR @ x, -INF, INF),
    "its root": (lambda x: jnp.sqrt(x @ (SINGULAR + np.eye(3)) @ x + 1), -INF, INF),
    "variance": (lambda x: (x**2).mean() - x.mean() ** 2, -INF, INF),
    "quadratic over linear": (lambda x: ((x[0] - 3) ** 2 + (x[1] - 2) ** 2) / x[2], 0.1, 5),
    "expanded over linear": (lambda x: x @ SINGULAR @ x / (x[2] + 6), -5, 5),
    "signomial": (lambda x: x[0] ** 2.5 / (x[1] * jnp.sqrt(x[2])) + 1 / x.prod(), 0.1, 5),
    "geometric mean": (lambda x: -(x[0] ** 0.1) * x[1] ** 0.2 * x[2] ** 0.7, 0, 5),
    "queue": (lambda x: (x / (1 - x)).sum(), 0, 0.99),
    "x exp x": (lambda x: x @ jnp.exp(x), -1.5, INF),
    "quartic": (lambda x: (x**4 - x**3 + x**2).sum(), -10, 10),
    "square and sine": (lambda x: x @ x + jnp.sin(x[0] + x[1]) / 2, -9, 9),
    "perspective": (lambda x: (x[1] + 1e-6) * jnp.exp(x[0] / (x[1] + 1e-6)), 0, 1),
    "power tower": (lambda x: x[0] ** x[0] + 2 ** x[1], 0.1, 3),
    "cube": (lambda x: (x**3).sum(), 0, INF),
}
NOT_CONVEX = {
    "cube": (lambda x: (x**3).sum(), -1e-3, 9),
    "small units": (lambda x: 1e12 * x[0] ** 2 - 1e-12 * x[1] ** 2, -1, 1),
    "small coupling": (lambda x: x[0] ** 2 + 1e-14 * x[0] * x[1], -1, 1),
    "swallowed term": (lambda x: 1e20 * (x[0] + x[1]) ** 2 + x[0] * x[1], -1, 1),
    "nearly singular": (lambda x: x @ (SINGULAR - 1e-11 * np.eye(3)) @ x, -1, 1),
    "pole": (lambda x: 1 / x[0] ** 2, -1, 1),
    "hole": (lambda x: x[0] ** 3 / x[0], -1, 1),
    "two domains": (lambda x: (x[0] ** 2 - 1) ** 1.5, -2, 2),
    "concave kink": (lambda x: x @ x - jnp.abs(x[0]), -1, 1),
    "flat, but not by autodiff": (lambda x: jnp.minimum(x[0], 5), 5, 9),
    "flat at a bound by autodiff": (
        lambda x: jnp.where(x > 1e6, (x - 1e6) * jnp.log(x - 1e6), 0).sum(),
        1e6,
        1e6 + 1,
    ),
    "jump": (lambda x: x @ x + jnp.floor(x[0]), -1, 1),
    "narrow dip": (lambda x: x[0] ** 2 - 1e-6 * jnp.exp(-1e8 * (x[0] - 0.3) ** 2), -9, 9),
    "root of an offset": (lambda x: jnp.sqrt(x @ x - 0.01), 0.1, 1),
    "signomial": (lambda x: x[0] ** 1.9 / x[1], 0.1, 5),
    "negative logsumexp": (lambda x: -jax.nn.logsumexp(x), -1, 1),
    "unknown to the tape": (lambda x: through_xla(x[0]) ** 2, -1, 1),
}


@pytest.mark.parametrize("name", CONVEX)
def test_proves(name):
    function, lower, upper = CONVEX[name]
    assert presolved(function, bbbx.Real(lower, upper, 3)).convex
    assert presolved(function, bbbx.Real(lower, upper, 3), declared=True).convex


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_does_not_prove(name):
    function, lower, upper = NOT_CONVEX[name]
    result = presolved(function, bbbx.Real(lower, upper, 3))
    assert not result.convex_as_written
    if not result.postsolve.digest:
        assert not result.convex_side[0] and "the objective" in result.reason


@settings(max_examples=25)
@given(SEEDS)
def test_interval_hessians_agree_with_sampled_ones(seed):
    rng = np.random.default_rng(seed)
    weights, lower = rng.normal(size=4) * rng.uniform(0.05, 0.6), rng.uniform(-2, 0, 2)
    instance = instantiate(WAVY, (weights,))
    instance.model.lower[:] = lower
    result = prepare(instance, declared=None, implied_bounds=True, qcr=True)
    hessians = WAVY_HESSIAN(rng.uniform(lower, 1, (400, 2)), weights)
    least = np.linalg.eigvalsh(hessians).min()
    assert result.convex if least > 1 else not result.convex or least >= 0


def wavy(x, w):
    return x @ x + w @ jnp.array([jnp.sin(2 * x[0]), x[0] ** 2 * x[1], jnp.cos(x.sum()), x[1] ** 3])


WAVY = bbbx.Problem(wavy, bbbx.Real(-2, 1, 2), args=(np.ones(4),))
WAVY_HESSIAN = jax.jit(jax.vmap(jax.hessian(wavy), (0, None)))


@pytest.mark.parametrize(("coupling", "convex"), [(2.0, True), (2.001, False)])
def test_a_long_sparse_quadratic(coupling, convex):
    def chain(x):
        return 2 * (x**2).sum() - coupling * (x[1:] * x[:-1]).sum()

    assert presolved(chain, bbbx.Real(shape=2000)).convex == convex


def test_the_reason_names_the_constraint():
    rows = {"inequalities": lambda x: {"disc": x @ x - 9, "ring": 1 - x @ x}}
    result = presolved(jnp.sum, bbbx.Real(-2, 2, 2), **rows)
    assert "ring" in result.reason and "disc" not in result.reason
    assert result.convex_side.tolist() == [True, True, False]


def test_a_proof_may_use_bounds_that_rows_imply():
    result = presolved(lambda x: x**3, bbbx.Real(-5, 5), classic=True, inequalities=lambda x: -x)
    assert result.convex and result.model.lower[0] == 0


def test_bounds_stay_as_given_where_tightening_is_of_no_use():
    variables = bbbx.Variable([-9, -9, -9], 9, integer=np.array([True, False, False]))
    arguments = lambda x: x[0] ** 2 + x[1] ** 2 - jnp.log(x[2] - 1), variables
    rows = {"inequalities": lambda x: x - 3.5}
    result = presolved(*arguments, **rows)
    assert result.model.upper.tolist() == [3, 9, 9] and result.model.lower.tolist() == [-9, -9, 1]
    assert result.upper == pytest.approx([3, 3.5, 3.5], abs=2e-6)
    assert presolved(*arguments, classic=True, **rows).model.upper.tolist() == [9, 9, 9]


@pytest.mark.parametrize(
    ("objective", "lower", "more", "convex"),
    [
        (lambda x: x[1], -INF, lambda x: x[2], True),
        (lambda x: x[1], 0, lambda x: x[2], True),
        (lambda x: x[2], 0, lambda x: x[2] - 3 * x[1], True),
        (lambda x: -x[2], -INF, lambda x: x[2] + x[1], True),
        (lambda x: x[1], 0.5, lambda x: x[2], False),
        (lambda x: -x[1], -INF, lambda x: x[2], False),
        (lambda x: x[0], -INF, lambda x: x[2], False),
        (lambda x: x[1] - x[2], -INF, lambda x: x[2] - 2 * x[1], False),
        (lambda x: x[1], -INF, lambda x: x[0] + 2 * x[1] - 1, False),
    ],
)
def test_an_equality_is_relaxed_only_if_it_defines_a_pushed_variable(
    objective, lower, more, convex
):
    variables = bbbx.Real([-2, lower, -INF if lower else 0], [2, INF, INF])
    result = presolved(objective, variables, equalities=lambda x: [x[0] ** 2 - x[1], more(x)])
    assert result.convex == convex
    assert result.model.row_lower[0] == (-INF if convex else 0)


@pytest.mark.parametrize(
    "function",
    [lambda x: x @ x - 2.001 * x[0] * x[1], lambda x: jnp.sin(x).sum(), lambda x: -jnp.abs(x[0])],
)
def test_a_false_declaration_is_contradicted(function):
    with pytest.warns(bbbx.ConvexityWarning, match="the objective is not convex"):
        result = presolved(function, bbbx.Real(-3, 3, 2), declared=True)
    assert result.contradicted and not result.convex and not result.convex_side[0]


def test_a_declaration_is_taken_where_there_is_no_proof():
    def huber(x):
        return jnp.where(jnp.abs(x) < 1, x**2, 2 * jnp.abs(x) - 1).sum()

    assert presolved(huber, bbbx.Real(-3, 3, 2), declared=True).convex_side[0]
    assert not presolved(lambda x: x @ x, bbbx.Real(-3, 3, 2), declared=False).convex_side[0]


@pytest.mark.parametrize(
    ("function", "held"),
    [
        (lambda x: x[0] * x[2] + x[1] ** 2, [True, False, False]),
        (lambda x: (x[2] - x[0]) ** 2 * jnp.exp(x[0]), [True, False, False]),
        (lambda x: jnp.sin(x[0] * x[1]) + x[2] ** 2, [True, True, False]),
        (lambda x: x[0] * x[2] ** 2, None),
        (lambda x: jnp.sin(x[2]) + x[0] ** 2, None),
        (lambda x: through_xla(x[0]) * x[1] + x[2], [True, True, False]),
    ],
)
def test_convex_once_integers_are_fixed(function, held):
    result = presolved(function, bbbx.Variable(-3, 3, integer=np.array([True, True, False])))
    assert not result.convex
    assert np.array_equal(result.convex_once_fixed, held)
    assert held is None or result.fixed_convex_side[0]


@pytest.mark.parametrize(
    ("rows", "infeasible"),
    [
        ({"equalities": lambda k: 2 * k.sum() - 7}, True),
        ({"equalities": lambda k: 2 * k[0] + 3 * k[1] - 7}, False),
        ({"equalities": lambda k: 2 * k.sum() - 8 - 5e-7}, False),
        ({"inequalities": lambda k: ((k - 0.5) ** 2).sum() + 0.1}, True),
        ({"inequalities": lambda k: ((k - 0.5) ** 2).sum() - 0.5}, False),
    ],
)
def test_infeasible_at_the_root(rows, infeasible):
    assert presolved(jnp.sum, bbbx.Integer(shape=2), **rows).infeasible == infeasible


def test_it_pickles_with_a_shift_and_a_lifted_kink():
    result = presolved(lambda x: jnp.abs(x.sum() - 1.3) - x[0] * x[1], bbbx.Boolean(2))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.convex and copy.shifts
    assert copy.model.objective(copy.postsolve.forward([1, 1])) == pytest.approx(-0.3)


@pytest.mark.parametrize(
    "name",
    ["clay0203hfsg", "syn05hfsg", "sssd12-05", "tls4", "cvxnonsep_nsig40", "nvs21", "ex1221"],
)
def test_library_instances(shared, name):
    with open(shared / "minlplib" / "index.csv") as index:
        convex = next(row["convex"] for row in csv.DictReader(index) if row["name"] == name)
    instance = instantiate(bbbx.read_nl(shared / "minlplib" / f"{name}.nl"))
    assert str(prepare(instance, declared=None, implied_bounds=True, qcr=True).convex) == convex
