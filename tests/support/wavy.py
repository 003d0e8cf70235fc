"""Problems that are not convex, with known optima."""

import itertools

import jax.numpy as jnp
import numpy as np

import bbbx

#: The rest of `egg_crate` is never negative, as Σ|x·y| ≤ Σx², and it vanishes at x = 1.3, k = 2.
EGG_CRATE_OPTIMUM = 2.0


def egg_crate(size=3):
    """A problem with many local minima. The fixtures were saved for it, so it must never change."""

    def height(v):
        x, k = v["x"] - 1.3, v["k"] - 2
        waves = 3 - 3 * jnp.cos(2.5 * (x + 0.6 * jnp.roll(x, 1)))
        coupled = 0.3 * (x * x + x * jnp.roll(x, 1) * jnp.sin(x + k))
        return EGG_CRATE_OPTIMUM + (waves + coupled + 0.05 * x * x).sum() + 0.2 * k * k

    return bbbx.Problem(height, {"x": bbbx.Real(-4, 5, shape=size), "k": bbbx.Integer(-1, 4)})


def knotted():
    """A problem in integers alone that is not convex, and its optimum. It too has a fixture."""

    def cost(k, xp=jnp):
        return (xp.sin(k[0] * k[1]) + xp.cos(k[1] * k[2]) + xp.sin(k[2] * k[3] + k[0])) + 5

    points = np.array(list(itertools.product(range(7), repeat=4))).T
    return bbbx.Problem(cost, bbbx.Integer(0, 6, shape=4)), cost(points, np).min()
