from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx

THETA = np.array([2.3, 1.1, 4.0])


@pytest.fixture(scope="module")
def plant():
    """A ball, an equality and a bound are all active at THETA."""
    return bbbx.Problem(
        lambda v, p: p[1] * v["y"][3] - jnp.sum((v["y"] - p[0]) ** 2) - (v["k"] - p[0]) ** 2,
        {"k": bbbx.Integer(0, 5), "y": bbbx.Real(0, [9, 9, 0.5, 9])},
        inequalities=lambda v, p: [v["y"] @ v["y"] - p[2], v["y"][0] - 50],
        equalities=lambda v, p: v["y"][0] - p[1] * v["y"][1] - 0.1 * v["k"],
        args=(THETA,),
        maximize=True,
    )


def flat(solve_for):
    def function(theta):
        x, fun = solve_for(theta)
        return jnp.concatenate([x["k"][None], x["y"], fun[None]])

    return function


@pytest.fixture(scope="module")
def function(plant):
    return flat(bbbx.solution_map(plant))


@pytest.fixture(scope="module")
def differences(plant):
    def value(theta):
        result = bbbx.solve(plant, args=(theta,), backend="slsqp")
        return np.array([result.x["k"], *result.x["y"], result.fun])

    steps = 1e-5 * np.eye(3)
    return np.array([value(THETA + step) - value(THETA - step) for step in steps]).T / 2e-5


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_finite_differences(function, differences, mode, wide):
    with jax.enable_x64(wide):
        for derivative in (mode(function), jax.jit(mode(function))):
            jacobian = derivative(jnp.asarray(THETA))
            assert jacobian.dtype == (np.float64 if wide else np.float32)
            assert np.asarray(jacobian) == pytest.approx(differences, abs=1e-5)
    assert np.count_nonzero(np.abs(differences) > 1e-3) >= 12


def test_an_element_without_a_solution_is_nan_and_spares_the_others(plant, function, differences):
    batch = jnp.array([THETA, [2.3, 1.1, -1.0], [np.nan, 1.0, 1.0]])
    values = np.asarray(jax.jit(jax.vmap(function))(batch))
    assert values[0, -1] == pytest.approx(bbbx.solve(plant).fun, rel=1e-6)
    assert np.isnan(values[1:]).all()
    slopes = np.asarray(jax.vmap(jax.grad(lambda theta: function(theta)[-1]))(batch))
    assert slopes[0] == pytest.approx(differences[-1], abs=1e-5)
    assert np.isnan(slopes[1:]).all()


def test_the_solve_is_in_float64_within_a_float32_program():
    problem = bbbx.Problem(
        lambda k, c: (k + 2.0**30 - (c + 2.0**30)) ** 2, bbbx.Integer(0, 9), args=(0.0,)
    )
    k, fun = jax.jit(bbbx.solution_map(problem))(3.25)
    assert (k, fun, fun.dtype) == (3, 0.0625, np.float32)


def test_nested_batches_of_mixed_args():
    problem = bbbx.Problem(
        lambda y, data, i, label: (y - data["c"][i] * data["s"]) ** 2,
        bbbx.Real(),
        args=({"c": np.zeros(2), "s": 1}, 0, "label"),
    )
    solve_for = bbbx.solution_map(problem)

    def y(s, i):
        return solve_for({"c": jnp.array([2.0, 5.0]), "s": s}, i, "label")[0]

    grid = jax.vmap(jax.vmap(jax.value_and_grad(y), (0, None)), (None, 0))
    values, slopes = grid(jnp.array([1.0, 2.0, 3.0]), jnp.array([0, 1]))
    assert np.asarray(values) == pytest.approx(np.outer([2, 5], [1, 2, 3]))
    assert np.asarray(slopes) == pytest.approx(np.outer([2, 5], [1, 1, 1]))
    assert solve_for(problem.args)[0] == 0


def test_dependent_active_rows():
    # The point of y0 + y1 = c nearest to (3, 4), with that row stated four times.
    problem = bbbx.Problem(
        lambda y, c: (y[0] - 3) ** 2 + (y[1] - 4) ** 2,
        bbbx.Real(shape=2),
        inequalities=lambda y, c: [y.sum() - c, jnp.expm1(y.sum() - c)],
        equalities=lambda y, c: [y.sum() - c, 3 * (c - y.sum())],
        args=(1.0,),
    )
    moves, slope = jax.jacfwd(bbbx.solution_map(problem))(1.0)
    assert [*moves, slope] == pytest.approx([0.5, 0.5, -6], abs=1e-5)


def test_a_vertex_a_switched_off_root_and_no_free_variable():
    vertex = bbbx.Problem(
        lambda v, c: -v[0] - jnp.sqrt(v[1]) + 9 * v[2],
        bbbx.Variable(0, [9, 0, 1], integer=[0, 0, 1]),
        inequalities=lambda v, c: c * v[0] - 6,
        args=(2.0,),
    )
    moves, slope = jax.jacfwd(bbbx.solution_map(vertex))(2.0)
    assert [*moves, slope] == pytest.approx([-1.5, 0, 0, 1.5])
    pure = bbbx.Problem(lambda k, c: (k - c) ** 2, bbbx.Integer(0, 9), args=(2.0,))
    assert jax.jacrev(bbbx.solution_map(pure))(2.25) == (0, 0.5)


def test_a_solution_that_ceases_to_exist_has_no_derivative():
    problem = bbbx.Problem(
        lambda y, a, b: y**2,
        bbbx.Real(),
        equalities=lambda y, a, b: [y - a, y - b],
        args=(1.0, 1.0),
    )
    assert np.isnan(jax.jacfwd(bbbx.solution_map(problem))(1.0, 1.0)).all()


def test_a_batch_is_shared_out(plant, function):
    batch = THETA + jnp.linspace(0, 1, 3)[:, None]
    with ThreadPoolExecutor(2) as executor:
        shared_out = jax.vmap(flat(bbbx.solution_map(plant, executor=executor)))(batch)
    assert np.asarray(shared_out) == pytest.approx(np.asarray(jax.vmap(function)(batch)))


def test_mistakes_are_named(plant, function):
    with pytest.raises(bbbx.InputError, match="vmap for a batch"):
        function(jnp.ones((2, 3)))
    with pytest.raises(bbbx.InputError, match="first derivatives only"):
        jax.hessian(function)(jnp.asarray(THETA))
    with pytest.raises(bbbx.InputError, match="no option 'timeout'"):
        bbbx.solution_map(plant, timeout=1)
    with pytest.raises(bbbx.InputError, match="unknown backend"):
        bbbx.solution_map(plant, backend="cplex")
