"""Fit a small network to measurements of a yield, and find the best recipe according to it.

The weights go in `args`, so a network that is trained again needs no new set-up. The proof is about
the network: no other recipe has a higher predicted yield.
"""

import jax.numpy as jnp
import numpy as np

import bbbx

chance = np.random.default_rng(0)
recipes = chance.uniform(0, 10, (400, 3))  # doses of three additives
yields = np.sin(recipes / 2.5).prod(axis=1) + 0.05 * recipes[:, 0] + chance.normal(0, 0.02, 400)

# A random hidden layer, and the output layer by least squares.
hidden, bias = chance.normal(0, 1, (3, 30)), chance.normal(0, 0.7, 30)
output = np.linalg.lstsq(np.tanh((recipes / 5 - 1) @ hidden + bias), yields, rcond=1e-2)[0]


def predicted(doses, weights):
    hidden, bias, output = weights
    return jnp.tanh((doses / 5 - 1) @ hidden + bias) @ output


problem = bbbx.Problem(
    predicted,
    bbbx.Integer(0, 10, shape=3),
    inequalities=lambda doses, weights: {"total dose": doses.sum() - 15},
    args=([hidden, bias, output],),
    maximize=True,
)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(result)
