"""The tape against JAX: values, Jacobians and Hessians."""

import math
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evaluators import assert_agrees, by_jax, flattened, xla_evaluator
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, nn
from jax.scipy import special

from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.operators._operator import Op
from bbbx.tracing.evaluators._compiler import evaluator_for

X = np.array([0.3, -1.2, 0.8, 2.1, -0.45, 1.6])
A = np.sin(np.arange(18.0) ** 2).reshape(3, 6)
PICKS = np.array([4, 0, 4, -1])


@jax.custom_jvp
def log1pexp(x):
    return jnp.log(1 + jnp.exp(x))


log1pexp.defjvps(lambda t, _, x: t * (1 - 1 / (1 + jnp.exp(x))))


def matrix(x):
    return x.reshape(2, 3)


def step(carry, u):
    return 0.5 * carry * jnp.cos(u) + log1pexp(u), carry * u


FAMILIES = {
    "arithmetic": lambda x: (x * x - 1 / x, -(x**3), x**-2, 2**x, x**0, x[0] ** x, x / 3 - x[1]),
    "powers": lambda x: (
        [jnp.abs(x) ** k for k in (0.5, 1.5, -0.5, 2.0, 0.37, 11.0)],
        x ** np.array([0.0, 1, 2, 3, -1, 4]),
        (jnp.cbrt(x), lax.rsqrt(x * x), jnp.exp2(x), jnp.hypot(x, 2), jnp.square(x)),
    ),
    "transcendental": lambda x: (
        [f(x) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh)],
        [f(x / 3) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.log1p, jnp.expm1)],
        [f(x + 3) for f in (jnp.log, jnp.log10, jnp.sqrt, jnp.arccosh, jnp.arcsinh)],
        (jnp.arctan2(x, x[::-1]), special.erf(x), special.erfc(x), special.xlogy(x, x + 3)),
    ),
    "statistics": lambda x: (
        (special.ndtr(x), special.log_ndtr(x[:2]), jnp.log2(x + 3)),
        (special.rel_entr(x + 2, x[0]), special.kl_div(x + 2, x[0])),
    ),
    "jax.nn": lambda x: [
        f(x)
        for f in (
            nn.relu,
            nn.softplus,
            nn.sigmoid,
            nn.gelu,
            nn.elu,
            nn.silu,
            nn.log_sigmoid,
            nn.softmax,
            nn.log_softmax,
            nn.logsumexp,
            nn.leaky_relu,
            nn.hard_tanh,
            nn.relu6,
        )
    ],
    "kinks and steps": lambda x: (
        (jnp.maximum(x, 0.5) ** 2, jnp.minimum(x, x[::-1]), jnp.clip(x, -1, 1), jnp.abs(x) * x),
        [f(3 * x) * x for f in (jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sign, jnp.trunc)],
        ((x > 0).astype(np.uint8) - 2, (x > 0).astype(np.int8) * 100 + 100),
        (x % 2, x // 2, (3 * x).astype(int) // 2 * x, (3 * x).astype(int) % 3, jnp.isfinite(x)),
        jnp.where((x > 0) & ~(x >= 2) | (x == x[1]) ^ (x != 0.8), x**3, jnp.exp(x)),
    ),
    "reductions": lambda x: (
        (x.prod(), x.max(), matrix(x).min(0), matrix(x).var(1), jnp.linalg.norm(x), x[:0].sum()),
        (x.cumsum() ** 2, matrix(x).cumprod(1), lax.cummax(x), lax.cumsum(x * x, reverse=True)),
        (x.argmax() * x, matrix(x).argmin(0), (x > 0).any(), (x > 0).all(), (x > 0).sum()),
        nn.logsumexp(matrix(x), axis=1),
    ),
    "contractions": lambda x: (
        ((A @ x) ** 2, x @ A.T @ A @ x, matrix(x) @ matrix(x).T, jnp.outer(x, x[:2])),
        jnp.einsum("bi,bj,ij->b", matrix(x), matrix(x), A[:, :3]),
        (jnp.trace(matrix(x).T @ matrix(x)), jnp.kron(x[:2], x[2:]), jnp.polyval(A[0], x)),
    ),
    "layout": lambda x: [
        jnp.sin(part)
        for part in (
            (
                jnp.roll(x, 2),
                jnp.tile(x, 2),
                jnp.repeat(x, 2),
                jnp.stack([x, x * x], 1),
                *x,
                jnp.pad(matrix(x), 1),
                lax.pad(x, x[0], [(-1, 2, 1)]),
                jnp.diff(x),
                x[::-2],
                jnp.tril(matrix(x)),
                jnp.diag(x),
                *jnp.split(x, [1, 4]),
                *jnp.unstack(matrix(x)),
                matrix(x).ravel("F"),
                jnp.r_[x, 1.0],
                jnp.eye(6) @ x,
            )
        )
    ],
    "reading": lambda x: [
        part**3
        for part in (
            (
                x[PICKS],
                jnp.interp(x[:3], np.arange(-1.0, 5), A[1]),
                jnp.searchsorted(np.arange(3.0), x[2:4]) * x[0],
                jnp.take(A[2], (4 * x).astype(int), fill_value=0.5),
                matrix(x)[:, PICKS % 3],
                matrix(x)[PICKS % 2, PICKS % 3],
                x[jnp.array(9)],
                x.at[PICKS + 3].get(mode="fill", fill_value=2.0),
                lax.dynamic_slice(x, [5], [2]),
                jnp.take_along_axis(matrix(x), np.array([[2, 0], [1, 1]]), 1),
                x[A[0] > 0],
                jnp.asarray(A[0])[x[3].astype(int)],
                jnp.asarray(A[1])[(x + 2).astype(int)] * x,
            )
        )
    ],
    "writing": lambda x: [
        part**2
        for part in (
            (
                x.at[1].set(x[0] * x[2]),
                x.at[PICKS].add(x[:4] ** 2),
                x.at[PICKS + 3].add(x[0]),
                x.at[2:4].multiply(x[:2]),
                x.at[PICKS].max(x[1:5]),
                x.at[PICKS].subtract(x[:4]),
                matrix(x).at[:, PICKS[1::2]].set(x[0]),
                x.at[PICKS + 3].add(x[1], mode="clip"),
                x.at[2].min(x[1]),
                lax.dynamic_update_slice(x, x[:2] ** 2, [5]),
                jax.ops.segment_sum(x[:4], PICKS, 5),
            )
        )
    ],
    "transformations": lambda x: (
        jax.vmap(lambda row, k: row[k] * jax.jit(jnp.sin)(row))(matrix(x), np.array([2, 0])),
        (jax.checkpoint(lambda x: jnp.exp(x) * x)(x), log1pexp(x), jax.grad(jnp.prod)(x)),
        (lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), lax.switch(2, [jnp.sin, jnp.cos, jnp.exp], x)),
    ),
    "scans": lambda x: (
        (lax.scan(step, x[0], x), lax.scan(step, x[:3], matrix(x), reverse=True)),
        lax.fori_loop(0, 4, lambda k, y: y.at[k].mul(x[k + 1]), x),
    ),
    "data that XLA prepares": lambda x: (
        jnp.linalg.inv(A @ A.T) @ x[:3] ** 2,
        jax.random.normal(jax.random.key(0), (6,)) * special.gammaln(A[0] + 3) * x,
        x**2 * (jnp.float32(1) / 3),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_common_functions_are_lowered(family):
    function = flattened(FAMILIES[family])
    evaluator = evaluator_for(function, len(X))
    assert isinstance(evaluator, TapeEvaluator)
    assert evaluator.hessian_program.callback == 0
    assert_agrees(evaluator, X, by_jax(function, X))


STEPS = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.logaddexp,
    lambda a, b: a / (2 + jnp.cos(b)),
    lambda a, b: -3 * a + 0.25,
    lambda a, b: a * np.array([0.0, 1.0, -1.0, 2.0]),
    lambda a, b: a**2 - b**3 / 8,
    lambda a, b: jnp.sqrt(1 + a * a) ** jnp.tanh(b),
    lambda a, b: jnp.log1p(a * a) * jnp.exp(jnp.sin(b)),
    lambda a, b: jnp.maximum(a, b + 0.1),
    lambda a, b: jnp.abs(a - 0.05),
    lambda a, b: jnp.where(a > 0.07, b, a * b),
    lambda a, b: a.sum() * b,
    lambda a, b: a[PICKS % 4] - b[::-1],
    lambda a, b: a.at[PICKS[:3] % 3].add(b[1:]),
    lambda a, b: A[:, :4].T @ (A[:, 2:] @ a),
    lambda a, b: jnp.cumsum(a),
    lambda a, b: nn.softmax(a) * b,
    lambda a, b: lax.scan(lambda c, u: (c * u, c + u), a[0], jnp.tanh(b))[1],
]
programs = st.lists(
    st.tuples(st.sampled_from(STEPS), st.integers(0, 2), st.integers(0, 9)), min_size=2, max_size=6
)


def run(program):
    def function(x):
        values = [x[:4], x[2:]]
        for operation, back, other in program:
            values.append(operation(values[-1 - back % len(values)], values[other % len(values)]))
        return jnp.concatenate([values[-1], values[-2]])

    return function


@settings(max_examples=8)
@given(programs, st.integers(0, 999))
def test_tape_jax_and_xla_agree_on_random_programs(program, seed):
    function, x = run(program), np.random.default_rng(seed).uniform(-1.5, 1.5, 6)
    expected, tape = by_jax(function, x), evaluator_for(function, 6)
    assert isinstance(tape, TapeEvaluator)
    assert_agrees(tape, x, expected)
    assert_agrees(xla_evaluator(function, 6), x, expected)


@settings(max_examples=60)
@given(programs, st.integers(0, 999))
def test_degrees_and_nonlinear_variables_are_sound(program, seed):
    evaluator = evaluator_for(run(program), 6)
    x, direction = np.random.default_rng(seed).uniform(-1, 1, (2, 6))

    def differences(direction, order):
        line = np.array([evaluator.values(x + k * direction) for k in range(order + 1)])
        return np.diff(line, order, axis=0)[0] / (1 + np.abs(line).max(0))

    for degree in (1, 2):
        assert np.abs(differences(direction, degree + 1)[evaluator.degree == degree]).sum() < 1e-9
    assert np.abs(differences(direction * ~evaluator.nonlinear, 2)).max() < 1e-9


def operations(program):
    return sorted(Op(op).name for op in program.code[:, 0])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x[0] * x[0] + x[0] ** 2.0, ["ADD", "SQUARE"]),
        (lambda x: (jnp.exp(x), x[1] ** 3)[1], ["POW"]),
        (lambda x: nn.softplus(x[0]), ["LOGADDEXP"]),
        (nn.logsumexp, ["LOGADDEXP", "LOGADDEXP"]),
        (lambda x: nn.logsumexp(jnp.log(x).at[0].set(0.0)), ["LOG"] * 2 + ["LOGADDEXP"] * 2),
        (lambda x: nn.relu(nn.sigmoid(jnp.abs(x[0]))), ["ABS", "LOGISTIC", "MAX"]),
        (lambda x: jnp.sqrt(np.array([0.0, 1.0, 0.0]) @ x), ["SQRT"]),
    ],
)
def test_value_tapes_keep_their_natural_form(function, expected):
    assert operations(evaluator_for(function, 3).value_program) == expected


def test_derivative_tapes_are_short():
    quadratic = evaluator_for(lambda x: jnp.sum((A @ x - 1) ** 2), 6)
    assert operations(quadratic.hessian_program) == ["MUL"] * 21
    powers = evaluator_for(lambda x: x[0] ** 5 + x[1] ** -2.0 + x[2] ** 1.5, 3)
    assert "POW" not in operations(powers.jacobian_program) + operations(powers.hessian_program)


def test_tapes_grow_linearly_despite_dense_rows_and_columns():
    def length(size):
        def function(x):
            chain = x[0] * jnp.exp(x[1:] - x[:-1])
            return jnp.r_[jnp.sum(chain), jnp.sum(x**2) * x[0], chain]

        e = evaluator_for(function, size)
        return sum(len(p.code) for p in (e.value_program, e.jacobian_program, e.hessian_program))

    assert length(10_000) <= 101 * length(100)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(x[0] > 0, x[0], 2 * x[0]),
        lambda x: jnp.abs(x[0]),
        lambda x: jnp.floor(x[0]),
        lambda x: x[0] > 1,
        lambda x: x[0].astype(int),
        lambda x: jnp.maximum(x[0], 0) ** 2,
    ],
)
def test_a_zero_hessian_does_not_make_a_function_affine(function):
    evaluator = evaluator_for(lambda x: function(x) + x[1], 2)
    assert evaluator.degree.tolist() == [3]
    assert evaluator.nonlinear.tolist() == [True, False]


def test_derivatives_are_those_of_the_values_whatever_a_rule_says():
    @jax.custom_jvp
    def cube(x):
        return x**3

    cube.defjvp(lambda primals, tangents: (cube(*primals), tangents[0]))

    def function(x):
        scanned = lax.scan(lambda c, u: (c + cube(u), None), 0.0, x)[0]
        return jnp.array([cube(x[0]), x[0] * lax.stop_gradient(x[0]), scanned])

    for evaluator in (evaluator_for(function, 1), xla_evaluator(function, 1)):
        assert evaluator.degree.tolist() == [3, 2, 3]
        assert evaluator.jacobian([2.0]).tolist() == [12, 4, 12]


def test_a_zero_does_not_hide_an_undefined_value():
    evaluator = evaluator_for(lambda x: jnp.r_[0 * jnp.log(x), jnp.sqrt(x) - jnp.sqrt(x)], 1)
    assert np.isnan(evaluator.values([-1.0])).all()
    assert evaluator.degree.tolist() == [3, 3]


def test_an_undefined_slope_stays_in_its_own_row_and_branch():
    evaluator = evaluator_for(lambda x: jnp.r_[x**2, jnp.where(x > 0, jnp.sqrt(x), x), x**0.5], 1)
    np.testing.assert_array_equal(evaluator.jacobian([-1.0]), [-2, 1, math.nan])


def test_an_evaluator_is_made_from_ready_programs():
    old = evaluator_for(lambda x: x[0] ** 2 * x[1], 2)
    jacobian = SparseProgram(old.jacobian_program, old.jacobian_pattern)
    hessian = SparseProgram(old.hessian_program, old.hessian_pattern)
    new = TapeEvaluator(old.value_program, jacobian, hessian, old.degree, old.nonlinear)
    assert new.hessian([3.0, 5.0], [1.0]).tolist() == [10, 6]


def test_a_tape_unpickles_and_runs_without_jax():
    script = (
        "import pickle, sys; evaluator = pickle.load(sys.stdin.buffer);"
        "print(evaluator.hessian([3.0, 5.0], [1.0]).tolist(), 'jax' in sys.modules)"
    )
    data = pickle.dumps(evaluator_for(lambda x: x[0] ** 2 * x[1], 2))
    done = subprocess.run([sys.executable, "-c", script], input=data, capture_output=True)
    assert done.stdout.strip() == b"[10.0, 6.0] False", done.stderr
