"""Evaluators beside JAX's own dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.compiled._deadline import Clock
from bbbx.tracing.evaluators._plan import Plan
from bbbx.tracing.evaluators._sparsity import structure
from bbbx.tracing.evaluators._xla import XlaEvaluator, XlaFunctions
from bbbx.tracing.lowering._jaxpr import TracedFunction


def flattened(function):
    def flat(x):
        leaves = jax.tree_util.tree_leaves(function(x))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])

    return flat


def weights(count):
    return np.cos(np.arange(count) + 1.0)


def by_jax(function, x, mode=jax.jacfwd):
    """The values, the Jacobian and the weighted Hessian."""

    def all_three(x):
        values = function(x)
        hessian = mode(mode(lambda x: weights(len(values)) @ function(x)))(x)
        return values, mode(function)(x), hessian

    with jax.enable_x64(True):
        compiled = jax.jit(all_three).lower(x).compile({"xla_backend_optimization_level": 0})
        return [np.asarray(part) for part in compiled(x)]


def by_evaluator(evaluator, x):
    count = len(evaluator.degree)
    jacobian, hessian = np.zeros((count, len(x))), np.zeros((len(x), len(x)))
    for rows, columns in (evaluator.jacobian_pattern, evaluator.hessian_pattern):
        assert (np.diff(rows * len(x) + columns) > 0).all()
    rows, columns = evaluator.hessian_pattern
    assert (rows >= columns).all()
    jacobian[evaluator.jacobian_pattern] = evaluator.jacobian(x)
    hessian[rows, columns] = hessian[columns, rows] = evaluator.hessian(x, weights(count))
    return evaluator.values(x), jacobian, hessian


def assert_agrees(evaluator, x, expected, tolerance=1e-9):
    for mine, theirs in zip(by_evaluator(evaluator, x), expected, strict=True):
        assert np.isfinite(theirs).all()
        scale = max(1.0, np.abs(theirs).max())
        np.testing.assert_allclose(mine, theirs, rtol=tolerance, atol=tolerance * scale)


def xla_evaluator(function, size):
    """The XLA evaluator, even of a function that would fit on the tape."""
    traced = TracedFunction(function, [(size,)], [])
    box = np.full(size, -np.inf), np.full(size, np.inf)
    known = structure(Plan(traced, [], box, Clock()), np.arange(traced.functions))
    return XlaEvaluator(XlaFunctions(traced, known), [])
