"""Functions of a matrix that is affine in the variables: their curvature, and singular matrices."""

import itertools
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import jax.scipy.linalg as scipy_linalg
import numpy as np
import pytest
from evaluators import assert_agrees, by_jax
from jax.numpy.linalg import cholesky, det, eigvalsh, inv, slogdet, solve
from jax.scipy.special import gammaln

import bbbx
from bbbx.convexity._pencils import is_semidefinite_on, is_singular_on
from bbbx.convexity._prover import Prover
from bbbx.interval._propagate import Propagator
from bbbx.problem._instance import instantiate
from bbbx.search.bounds import _node_solver
from bbbx.tracing.evaluators._compiler import evaluator_for
from bbbx_grg import GRG

RANDOM = np.random.default_rng(0)
V, B = RANDOM.normal(size=(7, 4)), RANDOM.normal(size=(4, 4))
b, c = B[:2]


def information(z, rows=V):
    return rows.T @ (z[:, None] * rows)


def sides(function, lower=0.0, upper=2.0):
    """Whether a function of 7 variables is proved convex, and whether concave."""
    model = instantiate(bbbx.Problem(function, bbbx.Real(lower, upper, shape=7))).model
    return tuple(Prover(model).proves([(0, sign)]) for sign in (1, -1))


CONVEX, CONCAVE, NEITHER = (True, False), (False, True), (False, False)
FORMS = {
    "slogdet": (lambda a: slogdet(a)[1], CONCAVE),
    "with its sign": (lambda a: jnp.where(slogdet(a)[0] > 0, slogdet(a)[1], -np.inf), CONCAVE),
    "log det": (lambda a: jnp.log(det(a)), CONCAVE),
    "pivots": (lambda a: 2 * jnp.log(jnp.diag(cholesky(a))).sum(), CONCAVE),
    "worst of a batch": (lambda a: slogdet(jnp.stack([a, a + np.eye(4)]))[1].min(), CONCAVE),
    "trace": (lambda a: jnp.trace(inv(a)), CONVEX),
    "weighted trace": (lambda a: jnp.trace(solve(a, B @ B.T)), CONVEX),
    "compliance": (lambda a: b @ solve(a, b), CONVEX),
    "by inv": (lambda a: b @ inv(a) @ b, CONVEX),
    "by cho_solve": (lambda a: b @ scipy_linalg.cho_solve(scipy_linalg.cho_factor(a), b), CONVEX),
    "by scipy": (lambda a: b @ scipy_linalg.solve(a, b, assume_a="pos"), CONVEX),
    "worst variance": (lambda a: jnp.einsum("ij,jk,ik->i", V, inv(a), V).max(), CONVEX),
    "least eigenvalue": (lambda a: eigvalsh(a)[0], CONCAVE),
    "min": (lambda a: eigvalsh(a).min(), CONCAVE),
    "max": (lambda a: eigvalsh(a - 3 * np.eye(4)).max(), CONVEX),
    "two largest": (lambda a: eigvalsh(a)[2:].sum(), CONVEX),
    "spread": (lambda a: eigvalsh(a)[-1] - eigvalsh(a)[0], CONVEX),
    "second eigenvalue": (lambda a: eigvalsh(a)[1], NEITHER),
    "min of the largest": (lambda a: eigvalsh(a)[2:].min(), NEITHER),
    "two vectors": (lambda a: c @ solve(a, b), NEITHER),
    "off the diagonal": (lambda a: inv(a)[0, 1], NEITHER),
    "below the pivots": (lambda a: cholesky(a)[1, 0], NEITHER),
    "det": (det, NEITHER),
    "indefinite": (lambda a: slogdet(a - np.eye(4))[1], NEITHER),
    "asymmetric": (lambda a: jnp.trace(inv(a + np.triu(B, 1))), NEITHER),
    "not affine": (lambda a: slogdet(a @ a)[1], NEITHER),
    "finite if singular": (lambda a: jnp.where(slogdet(a)[0] > 0, slogdet(a)[1], 0.0), NEITHER),
    # Row k is the solution for row k of B. Read as A⁻¹·B, this would be the trace of Bᵀ·A⁻¹·B.
    "transposed by vmap": (lambda a: jnp.sum(B * jax.vmap(solve, (None, 0))(a, B).T), NEITHER),
    "the wrong triangle": (lambda a: b @ scipy_linalg.cho_solve((cholesky(a), False), b), NEITHER),
}


@pytest.mark.parametrize(("form", "expected"), FORMS.values(), ids=FORMS)
def test_the_curvature_of_each_form(form, expected):
    assert sides(lambda z: form(information(z))) == expected


def test_a_call_under_vmap_is_not_taken_for_a_plain_one():
    def mixed(z):
        return jnp.sum(B * jax.vmap(solve, (None, 0), 1)(information(z), B))

    assert sides(mixed) == NEITHER


def test_the_box_decides_whether_a_matrix_is_semidefinite():
    def coupled(z):
        return slogdet(np.eye(4) + z[0] * np.fliplr(np.eye(4)) - 0.01 * information(z))[1]

    assert sides(lambda z: slogdet(information(z))[1], lower=-0.1) == NEITHER
    assert sides(lambda z: slogdet(information(z))[1], upper=np.inf) == CONCAVE
    assert sides(coupled, -0.5, 0.5) == CONCAVE
    assert sides(coupled, -0.5, 1.5) == NEITHER


def test_args_are_read_at_each_solve():
    problem = bbbx.Problem(
        lambda z, shift: -slogdet(information(z) + shift * np.eye(4))[1], bbbx.Real(0, 1, shape=7)
    )
    proved = [Prover(instantiate(problem, (s,)).model).proves([(0, 1)]) for s in (0.5, -0.5, 0.0)]
    assert proved == [True, False, True]


def test_small_systems_have_the_derivatives_of_jax():
    def functions(z):
        skewed = information(z) + np.triu(B, 1)
        return jnp.r_[slogdet(skewed)[1], solve(skewed, z[:4]), inv(skewed)[0]]

    z = np.linspace(1, 2, 7)
    assert_agrees(evaluator_for(functions, 7), z, by_jax(functions, z))


def test_singular_matrices_give_limits_and_no_rounding_errors():
    rows = V * np.array([1e-6, 1.0, 1e5, 1.0])
    problem = bbbx.Problem(
        lambda z: jnp.trace(inv(information(z, rows))),
        bbbx.Boolean(shape=7),
        inequalities=lambda z: -100 - slogdet(information(z, rows))[1],
    )
    model = pickle.loads(cloudpickle.dumps(instantiate(problem).model))
    points = np.array(list(itertools.product([0.0, 1.0], repeat=7)))
    values, singular = model.evaluator.values_at(points), points.sum(1) < 4
    assert np.isnan(values[singular, 0]).all() and (values[singular, 1] == np.inf).all()
    assert (values[~singular, 0] > 0).all() and np.isfinite(values[~singular]).all()
    assert np.isnan(model.objective(points[7]))
    assert list(map(model.is_singular_at, points)) == singular.tolist()
    pencil = model.regular_pencils[0]
    assert is_semidefinite_on(pencil, model.lower, model.upper)
    assert [is_singular_on(pencil, 0 * top, top) for top in points] == singular.tolist()


def test_a_box_with_one_regular_corner_is_not_singular():
    problem = bbbx.Problem(
        lambda x: jnp.trace(inv(np.eye(4) + 1e20 * x * np.outer(b, b))), bbbx.Real(0, 1)
    )
    model = instantiate(problem).model
    pencil = model.regular_pencils[0]
    assert pencil.in_doubt and not model.is_singular_at(np.array([0.5]))
    pencil.in_doubt = False
    assert model.is_singular_at(np.array([0.5]))
    assert not is_singular_on(pencil, model.lower, model.upper)


CRITERIA = {
    "D": lambda linalg, a: -linalg.slogdet(a)[1],
    "A": lambda linalg, a: linalg.inv(a).trace(),
    "c": lambda linalg, a: b[:3] @ linalg.solve(a, b[:3]),
    "E": lambda linalg, a: -linalg.eigvalsh(a)[0],
}


@pytest.mark.parametrize(
    ("name", "by_planes"), [("D", False), ("A", False), ("c", True), ("E", True)]
)
def test_designs_are_those_of_enumeration(name, by_planes, monkeypatch):
    monkeypatch.setattr(_node_solver, "_has_eigenvalues", lambda model: by_planes)
    problem = bbbx.Problem(
        lambda z, rows, cost: CRITERIA[name](jnp.linalg, information(z, rows)),
        bbbx.Integer(0, 2, shape=7),
        inequalities=lambda z, rows, cost: jnp.r_[cost @ z - 6, z @ z - 7],
    )
    points = np.array(list(itertools.product(range(3), repeat=7)))
    for seed in range(4):
        random = np.random.default_rng(seed)
        rows, cost = random.normal(size=(7, 3)) * 1e3 ** (seed - 1), random.uniform(1, 2, 7)
        allowed = (points @ cost <= 6) & ((points**2).sum(1) <= 7) & ((points > 0).sum(1) >= 3)
        best = min(CRITERIA[name](np.linalg, information(z, rows)) for z in points[allowed])
        result = bbbx.solve(problem, args=(rows, cost), abs_gap=0.0)
        assert (result.status, result.fun) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_design_that_is_always_singular_has_no_objective():
    problem = bbbx.Problem(
        lambda z: jnp.trace(inv(information(z))),
        bbbx.Boolean(shape=7),
        inequalities=lambda z: z.sum() - 3,
    )
    with pytest.raises(bbbx.InputError, match="the objective is not finite at any point"):
        bbbx.solve(problem)


def test_a_function_in_xla_hides_no_other_from_proofs_or_propagation():
    problem = bbbx.Problem(
        lambda x: gammaln(x[0]) + x[1],
        bbbx.Real(1, 50, shape=3),
        inequalities=lambda x: jnp.r_[jnp.exp(x[1]) + x[2] - 10, gammaln(x[2]) + x[0] - 9],
    )
    model = instantiate(problem).model
    assert list(Prover(model).obstacles([(0, 1), (1, 1), (2, 1)])) == [(0, 1), (2, 1)]
    lower, upper = model.lower.copy(), model.upper.copy()
    assert Propagator(model).tighten(lower, upper, cutoff=-5.0) == -np.inf
    np.testing.assert_allclose(upper, [50, np.log(9), 10 - np.e], rtol=1e-5)


@pytest.mark.parametrize(("pad", "expected"), [(1e-12, CONVEX), (2.0, CONVEX), (-0.5, NEITHER)])
def test_an_entropy_with_a_pad_and_any_affine_argument(pad, expected):
    assert sides(lambda z: (q := np.abs(V.T) @ z) @ jnp.log(q + pad)) == expected


def test_a_singular_start_is_no_incumbent():
    problem = bbbx.Problem(
        lambda z: jnp.trace(inv(information(z))),
        bbbx.Boolean(shape=7),
        inequalities=lambda z: z.sum() - 4,
    )
    designs = [np.isin(range(7), chosen) * 1.0 for chosen in itertools.combinations(range(7), 4)]
    best = min(np.linalg.inv(information(z)).trace() for z in designs)
    for first in range(5):
        result = bbbx.solve(problem, x0=np.isin(range(7), range(first, first + 3)))
        assert (result.status, result.fun) == ("optimal", pytest.approx(best))


def test_a_compliance_in_sizes_from_a_catalogue_is_proved():
    sizes = [0.1, 0.5, 2.0]
    problem = bbbx.Problem(
        lambda z: b @ solve(information(z), b),
        bbbx.Discrete(sizes, shape=7),
        inequalities=lambda z: z.sum() - 5,
    )
    designs = (z for z in np.array(list(itertools.product(sizes, repeat=7))) if z.sum() <= 5)
    best = min(b @ np.linalg.solve(information(z), b) for z in designs)
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best))


def test_no_plane_proves_no_bound():
    def cost(n):  # its slope is NaN in the middle of the box
        return eigvalsh(information(n))[-1] + 0.1 * jnp.linalg.norm(n) + 2 * n.sum() - 2

    result = bbbx.solve(bbbx.Problem(cost, bbbx.Integer(-40, 40, shape=7)), node_limit=30)
    assert result.bound <= cost(np.full(7, -40.0)) + 1e-3


def test_the_slope_of_abs_at_zero_is_not_taken_for_a_subgradient():
    def cost(n):
        return -eigvalsh(information(n))[0] + jnp.abs(jnp.minimum(n, 0)).sum()

    assert sides(cost, lower=-2.0) == NEITHER


@pytest.mark.parametrize(
    ("rows", "ridge", "runs", "best"),
    [
        (np.vander(np.arange(200, 206.0), 4), 0.0, 6, 12.513),  # by rational arithmetic
        (np.random.default_rng(0).integers(100, 900, (6, 4)), 1e-8, 3, 21.154),
    ],
)
def test_a_regular_matrix_is_not_refused_as_singular(rows, ridge, runs, best):
    problem = bbbx.Problem(
        lambda n: slogdet(information(n, rows) + ridge * np.eye(4))[1],
        bbbx.Integer(0, runs, shape=6),
        equalities=lambda n: n.sum() - runs,
        maximize=True,
    )
    # Rounding swamps the first function, so GRG would run to its limit at every node.
    result = bbbx.solve(problem, node_limit=50, backend=GRG(max_iterations=5))
    assert result.bound >= best - 0.1
