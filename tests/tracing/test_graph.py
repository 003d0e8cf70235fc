"""Scalar graphs as JAX functions."""

import math
import pickle

import jax
import numpy as np
import pytest

from bbbx.operators._operator import Op
from bbbx.tracing.to_jax._function import graph_function

BINARY = {Op.ADD, Op.MUL, Op.SUB, Op.DIV, Op.POW, Op.ATAN2, Op.LOGADDEXP}
BINARY |= {Op.MAX, Op.MIN, Op.LT, Op.LE, Op.EQ}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


class Graph:
    def __init__(self, inputs, constants=()):
        self.inputs, self.constants, self.code = inputs, list(constants), []

    def add(self, op, a, b=None, c=None):
        self.code.append((op, a, a if b is None else b, a if c is None else c))
        return self.inputs + len(self.constants) + len(self.code) - 1

    def function(self, outputs):
        return graph_function(self.inputs, self.constants, self.code, outputs)


def equations(function, inputs):
    return len(jax.make_jaxpr(function)(np.ones(inputs)).eqns)


def test_every_operation_agrees_with_the_tape():
    graph = Graph(3, [0.5])
    outputs = []
    for op in Op:
        arity = 3 if op is Op.SELECT else 2 if op in BINARY else 1
        outputs += [graph.add(op, *order[:arity]) for order in [(0, 1, 2), (2, 3, 0), (3, 1, 0)]]
    function, x = graph.function(outputs), np.array([0.3, -0.7, 2.5])
    np.testing.assert_allclose(jax.jit(function)(x), function.numpy(x), rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_keep_their_values_and_slopes(seed):
    random = np.random.default_rng(seed)
    graph = Graph(4, [-1.0, 2.0, 0.3])
    ops = [Op.ADD, Op.SUB, Op.MUL] * 3 + [Op.NEG, Op.SIN, Op.TANH, Op.SELECT]
    for last in range(6, 66):
        op = ops[random.integers(len(ops))]
        a, b, c = (random.choice([last, random.integers(last + 1)]) for _ in range(3))
        graph.add(op, *((a, b, c) if op is Op.SELECT else (a, b) if op in BINARY else (a,)))
    function = graph.function([66, 0, 5, *random.integers(67, size=8)])
    x, direction = random.uniform(-1, 1, (2, 4))
    values, jacobian = jax.jit(lambda x: (function(x), jax.jacrev(function)(x)))(x)
    slope = (function.numpy(x + 1e-6 * direction) - function.numpy(x - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(values, function.numpy(x), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(np.array(jacobian) @ direction, slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0, 3.0, -2.0, 11.0])
def test_a_constant_exponent_has_a_slope_at_a_negative_base(exponent):
    graph = Graph(2, [exponent])
    function = graph.function([graph.add(Op.POW, 0, 2), graph.add(Op.POW, 1, 1)])
    jacobian = jax.jit(jax.jacfwd(function))(np.array([-1.5, 1.0]))
    np.testing.assert_allclose(jacobian, [[exponent * (-1.5) ** (exponent - 1), 0], [0, 1]])


def test_the_branch_not_taken_stays_out_of_the_derivatives():
    # (x·log x if y > 0 else √x) if x > 0 else x², with the conditions after the branches.
    graph = Graph(2, [0.0])
    entropy, root = graph.add(Op.MUL, 0, graph.add(Op.LOG, 0)), graph.add(Op.SQRT, 0)
    inner = graph.add(Op.SELECT, graph.add(Op.LT, 2, 1), entropy, root)
    whole = graph.add(Op.SELECT, graph.add(Op.LT, 2, 0), inner, graph.add(Op.SQUARE, 0))
    function = graph.function(whole)
    derivatives = jax.jit(lambda x: (jax.grad(function)(x)[0], jax.hessian(function)(x)[0, 0]))
    np.testing.assert_allclose(derivatives(np.array([-3.0, 1.0])), [-6, 2])
    np.testing.assert_allclose(derivatives(np.array([-3.0, -1.0])), [-6, 2])
    np.testing.assert_allclose(derivatives(np.array([4.0, 1.0])), [math.log(4) + 1, 1 / 4])
    np.testing.assert_allclose(derivatives(np.array([4.0, -1.0])), [1 / 4, -1 / 32])


@pytest.mark.parametrize(("op", "most", "value"), [(Op.SUB, 6, 0.0), (Op.MUL, 50, 1.0)])
def test_a_long_chain_takes_few_array_operations(op, most, value):
    graph, chain = Graph(5000), 0
    for j in range(1, 5000):
        chain = graph.add(op, j, chain)
    function = graph.function(chain)
    assert equations(function, 5000) <= most
    assert jax.jit(function)(np.ones(5000)) == value


def test_graphs_without_operations_or_outputs():
    assert graph_function(2, [], [], [])(np.ones(2)).shape == (0,)
    assert graph_function(2, [7.0], [], 2)(np.ones(2)) == 7.0
    assert graph_function(2, [7.0], [], [1, 2]).numpy([3, 4]).tolist() == [4.0, 7.0]


def test_it_pickles_after_use():
    graph = Graph(1)
    function = graph.function(graph.add(Op.EXP, 0))
    assert equations(function, 1) <= 2
    assert pickle.loads(pickle.dumps(function)).numpy([1.0]) == pytest.approx(math.e)
