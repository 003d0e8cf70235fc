"""Calls that work in SciPy, made with bbbx. SciPy's own answer, or algebra, is the expected one."""

import inspect
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen_der,
    rosen_hess,
)

import bbbx

TARGET = np.array([2.6, -1.2, 7.7])


def distance(x):
    return ((x - TARGET) ** 2).sum()


def rosen(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def never(*args):
    raise AssertionError("JAX supplies the derivatives")


def test_the_positional_arguments_are_those_of_scipy():
    for name in ("minimize", "milp"):
        ours, theirs = (inspect.signature(getattr(m, name)) for m in (bbbx, scipy.optimize))
        pairs = zip(ours.parameters.values(), theirs.parameters.values(), strict=False)
        assert all((a.name, a.kind, a.default) == (b.name, b.kind, b.default) for a, b in pairs)


def test_the_example_of_bfgs():
    result = bbbx.minimize(
        rosen, [1.3, 0.7], method="BFGS", jac=rosen_der, tol=1e-6, options={"gtol": 1e-6}
    )
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.jac == pytest.approx(rosen_der(result.x), abs=1e-9)
    assert result.hess_inv == pytest.approx(np.linalg.inv(rosen_hess(result.x)))
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


def test_the_inverse_hessian_of_l_bfgs_b_is_an_operator():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])
    result = bbbx.minimize(lambda x: x @ matrix @ x / 2, [1, 1], bounds=[(1, 2), (-9, 9)])
    assert result.hess_inv.todense() == pytest.approx(np.linalg.inv(matrix))
    assert result.jac == pytest.approx([5 / 3, 0], abs=1e-6)


def test_the_example_of_slsqp():
    constraints = (
        {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
        {"type": "ineq", "fun": lambda x: -x[0] - 2 * x[1] + 6, "jac": never},
        {"type": "INEQ", "fun": lambda x: -x[0] + 2 * x[1] + 2, "name": "third"},
    )
    result = bbbx.minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        (2, 0),
        method="SLSQP",
        bounds=((0, None), (0, None)),
        constraints=constraints,
        options={"ftol": 1e-9, "maxiter": 1},
    )
    assert result.success and result.x == pytest.approx([1.4, 1.7], abs=1e-6)
    assert result.multipliers == pytest.approx([0.8, 0, 0], abs=1e-6)


def test_the_example_of_trust_constr():
    curved = NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1, "2-point", BFGS(), True
    )
    result = bbbx.minimize(
        rosen,
        np.array([0.5, 0]),
        method="trust-constr",
        jac="2-point",
        hessp=never,
        constraints=[LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1]), curved],
        bounds=Bounds([0, -0.5], [1.0, 2.0], keep_feasible=True),
        options={"verbose": 0, "xtol": 1e-8},
    )
    assert result.x == pytest.approx([0.41494531, 0.17010937], abs=1e-5)
    assert result.constr_violation <= 1e-6


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_multipliers_are_ordered_and_signed_as_by_slsqp():
    constraints = [
        LinearConstraint([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]], [1, 2], [1, 9]),
        NonlinearConstraint(lambda x: x[2:4], [3, -9], [9, -4]),
        {"type": "eq", "fun": lambda x: 2 * x[4] - 10},
    ]
    ours, theirs = (
        module.minimize(lambda x: x @ x, np.zeros(5), method="SLSQP", constraints=constraints)
        for module in (bbbx, scipy.optimize)
    )
    assert ours.multipliers == pytest.approx(theirs.multipliers, abs=1e-3)
    assert ours.keys() >= theirs.keys()


def test_every_method_and_documented_option_is_taken():
    options = {}
    methods = "Nelder-Mead Powell CG BFGS Newton-CG L-BFGS-B TNC COBYLA COBYQA SLSQP trust-constr"
    for method in [*methods.split(), "dogleg", "trust-ncg", "trust-exact", "trust-krylov"]:
        text = scipy.optimize.show_options("minimize", method, disp=False)
        heads = [line.split(" : ")[0].strip() for line in text.splitlines() if " : " in line]
        options |= {
            name: None for head in heads for name in head.split(", ") if name.isidentifier()
        }
        stopped = bbbx.minimize(distance, np.zeros(3), method=method, options={"time_limit": 0})
        assert stopped.status == 1
    # The texts also list arguments, and the fields of a result, some of them only under bounds.
    fields = scipy.optimize.minimize(
        distance, np.zeros(3), method="trust-constr", bounds=[(-9, 9)] * 3
    ).keys()
    options = dict.fromkeys(
        options.keys() - fields - {"res", *inspect.signature(bbbx.minimize).parameters}
    )
    assert len(options) > 40
    assert bbbx.minimize(distance, np.zeros(3), options=options).x == pytest.approx(TARGET)


@pytest.mark.parametrize("jac", [True, None])
def test_as_a_method_of_scipy(jac):
    seen = []
    result = scipy.optimize.minimize(
        (lambda x, at: (((x - at) ** 2).sum(), 2 * (x - at))) if jac else lambda x, at: distance(x),
        np.zeros(3),
        args=TARGET,
        method=bbbx.minimize,
        jac=jac,
        bounds=[(0, 5)] * 3,
        tol=1e-8,
        callback=seen.append,
        options={"integrality": [1, 1, 0], "time_limit": 60, "disp": False},
    )
    assert result.x == pytest.approx([3, 0, 5]) and seen[-1] == pytest.approx(result.x)


def test_the_options_of_a_custom_method_are_ignored_with_a_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="stepsize"):
        result = bbbx.minimize(distance, np.zeros(3), method=never, options={"stepsize": 0.05})
    assert result.x == pytest.approx(TARGET)


def test_a_function_that_returns_its_gradient_too():
    result = bbbx.minimize(lambda x: (distance(x), None), np.zeros(3), (), never, True, never)
    assert result.x == pytest.approx(TARGET)
    with pytest.raises(bbbx.InputError, match="must return a pair"):
        bbbx.minimize(distance, np.zeros(3), jac=True)


def test_tol_is_the_gap():
    weights = np.sqrt(np.arange(2, 12))

    def solved(**given):
        objective = lambda y: 1 + (weights @ (2 * y - 1)) ** 2  # noqa: E731
        return bbbx.minimize(objective, np.zeros(10), bounds=(0, 1), integrality=1, **given)

    best = min(1 + (weights @ signs) ** 2 for signs in itertools.product((-1, 1), repeat=10))
    loose, exact = solved(tol=0.5), solved(method="SLSQP", options={"maxiter": 2})
    assert exact.success and exact.fun == pytest.approx(best)
    assert loose.success and loose.mip_gap <= 0.5 and loose.nit < exact.nit


def test_a_small_tol_does_not_cost_accuracy():
    result = bbbx.minimize(  # Hock and Schittkowski's problem 71
        lambda x: [x[0] * x[3] * x[:3].sum() + x[2]],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
        tol=1e-12,
    )
    assert result.x == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-5)


def test_a_black_box_of_integer_variables():
    def black_box(x):
        shape = jax.ShapeDtypeStruct((), np.float64)
        return jax.pure_callback(
            lambda x: distance(np.asarray(x, float)), shape, x, vmap_method="sequential"
        )

    result = bbbx.minimize(black_box, np.zeros(3), method="Powell", bounds=(0, 3), integrality=1)
    assert (result.x.tolist(), result.jac) == ([3, 0, 3], None)


def test_each_form_of_callback():
    def solved(callback, **given):
        return bbbx.minimize(distance, np.zeros(3), integrality=1, callback=callback, **given)

    points, values = [], []
    result = solved(lambda xk: points.append(xk) or True, options={"return_all": True})
    assert result.success and points[-1].tolist() == [3, -1, 8]
    assert np.array_equal(result.allvecs, [np.zeros(3), *points])

    solved(lambda *, intermediate_result: values.append(intermediate_result.fun))
    assert values == pytest.approx(list(map(distance, points)))

    def stop(intermediate_result):
        raise StopIteration

    for stopped in (solved(stop), solved(lambda xk, state: state.fun > 0, method="trust-constr")):
        assert (stopped.success, stopped.status, stopped.fun) == (False, 99, values[0])
    assert solved(None, options={"callback": lambda result: result.stats.nodes == 0}).status == 1


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (zip([0, 0, 0], [1, 2, 3], strict=True), [1, 0, 3]),
        ((0, 5), [2.6, 0, 5]),
        ((None, 5), [2.6, -1.2, 5]),
        ([(0, 5)], [2.6, 0, 5]),
        ((0, np.array([1, 2, 3])), [1, 0, 3]),
        (np.array([[0, 1], [0, 2], [0, 3]]), [1, 0, 3]),
        ([(np.array([3]), None), [None, -2], (4, 4)], [3, -2, 4]),
        (Bounds([3, None, None], None), [3, -1.2, 7.7]),
    ],
)
def test_each_form_of_bounds(bounds, expected):
    assert bbbx.minimize(distance, np.zeros(3), bounds=bounds).x == pytest.approx(expected)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, a, b: b - a * x[2], "args": np.array([2, 10])},
        {"type": "ineq", "fun": lambda x, a: a[1] - a[0] * x[2], "args": np.array([2, 10])},
        {"type": "ineq", "fun": lambda x, b: b - x[2], "args": 5},
        LinearConstraint(scipy.sparse.dia_array(np.eye(3)), ub=5, keep_feasible=True),
        (((0, 0, 1),), (-np.inf,), (5,)),
        [([0, 0, 1], 0, 5), ([1, 0, 0], 0), [[0, 1, 0], -9, 9]],
        iter([NonlinearConstraint(lambda x: x[2], None, 5), NonlinearConstraint(jnp.sum, 0, None)]),
    ],
)
def test_more_forms_of_constraints(constraints):
    result = bbbx.minimize(distance, np.zeros(3), constraints=constraints)
    assert result.x == pytest.approx([2.6, -1.2, 5], abs=1e-6)


def test_semi_continuous_variables_among_others():
    target, seen = np.array([0.9, 0.9, 1.2, 3.4, -0.4, 0.2]), []
    result = bbbx.minimize(
        lambda x: ((x - target) ** 2).sum(),
        np.zeros(6),
        bounds=[(2, 5), (2, 5), (2, None), (1.5, 9), (-3, -1), (1, 2)],
        integrality=[2, 0, 2, 3, 3, 1],
        constraints=[([1, 1, 0, 1, 0, 0], 0, 4.5), {"type": "ineq", "fun": lambda x: 9 - x[2]}],
        callback=seen.append,
    )
    assert result.x == pytest.approx([0, 2, 2, 2, 0, 1]) and seen[-1] == pytest.approx(result.x)
    assert result.bbbx_result.status == "optimal"
    assert result.jac == pytest.approx(2 * (result.x - target))


def test_the_example_of_milp():
    rows = LinearConstraint([[-1, 1], [3, 2], [2, 3]], -np.inf, [1, 12, 12])
    options = {"disp": False, "presolve": False, "mip_rel_gap": 0, "node_limit": None}
    whole = bbbx.milp(c=[0, -1], constraints=rows, integrality=np.ones(2), options=options)
    assert (whole.status, whole.success, whole.fun, whole.mip_gap) == (0, True, -2, 0)
    assert bbbx.milp([0, -1], constraints=rows).x == pytest.approx([1.8, 2.8])


@pytest.mark.parametrize("seed", range(12))
def test_milp_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    cost, lower = random.normal(size=6), random.integers(-1, 3, 6)
    matrix = scipy.sparse.csc_array(random.integers(-3, 4, (3, 6)))
    given = {
        "integrality": random.integers(0, 4, 6),
        "bounds": (lower.clip(0), lower + random.integers(1, 5, 6)),
        "constraints": (matrix, [-np.inf, -1, 2], [3, 4, 2]),
    }
    ours, theirs = bbbx.milp(cost, **given), scipy.optimize.milp(cost, **given)
    assert ours.keys() >= theirs.keys()
    assert (ours.status, ours.fun) == (theirs.status, pytest.approx(theirs.fun, abs=1e-5))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"bounds": (-np.inf, 1)},
        {"bounds": ([0, 2], [1, 1])},
        {"bounds": ([1, 2], [3, 4]), "constraints": []},
        {"bounds": (1,)},
        {"constraints": ([1, 1], 2, 1)},
    ],
)
def test_the_edges_of_milp(given):
    ours, theirs = bbbx.milp([1, 2], **given), scipy.optimize.milp([1, 2], **given)
    assert (ours.status, ours.success, ours.fun if ours.success else None) == (
        theirs.status,
        theirs.success,
        theirs.fun,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bbbx.minimize(distance, TARGET, method="simplex"), "one of SciPy's"),
        (lambda: bbbx.minimize(distance, TARGET, integralty=1), "no option 'integralty'"),
        (lambda: bbbx.minimize(distance, TARGET, tol=-1), "tol must be"),
        (lambda: bbbx.minimize(distance, TARGET, callback=3), "callback must be"),
        (lambda: bbbx.minimize(distance, TARGET, bounds=5), "or a sequence, not 5"),
        (lambda: bbbx.minimize(scipy.optimize.rosen, TARGET), "jax.numpy in place of numpy"),
        (lambda: bbbx.milp([1, np.inf]), "finite numbers"),
        (lambda: bbbx.milp([1, 2], bounds=([0, 0, 0], 1)), "3 lower and 1 upper bounds"),
        (lambda: bbbx.milp([1, 2], options={"mip_gap": 1}), "milp has no option"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(bbbx.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"bounds": (0, 1e20)},
        {"bounds": (-1e30, 1e30), "integrality": 1},
        {"constraints": LinearConstraint([[1]], ub=1e20)},
        {"constraints": LinearConstraint([[-1]], lb=-1e20)},
    ],
)
def test_an_unbounded_milp_has_no_point(limits):
    result = bbbx.milp([-1.0], **limits)
    assert (result.status, result.success, result.x, result.fun) == (3, False, None, None)


def test_a_bound_of_milp_below_1e20_is_finite():
    assert bbbx.milp([-1.0], bounds=(0, 1e19)).fun == -1e19
