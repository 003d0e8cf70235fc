"""Spend eight runs on the settings that best determine a quadratic response in two factors.

A D-optimal design maximises the determinant of the information matrix. bbbx proves that its
logarithm is concave in the number of runs at each setting, and so that the design is the best.
"""

import itertools

import jax.numpy as jnp
import numpy as np

import bbbx

RUNS = 8
SETTINGS = np.array([s for s in itertools.product((-1, 0, 0.5, 1), repeat=2) if sum(s) <= 1])
heat, time = SETTINGS.T
TERMS = np.column_stack([np.ones(len(SETTINGS)), heat, time, heat * time, heat**2, time**2])


def information(runs):
    return jnp.linalg.slogdet(TERMS.T @ (runs[:, None] * TERMS))[1]


problem = bbbx.Problem(
    information,
    bbbx.Integer(0, RUNS, shape=len(SETTINGS)),
    equalities=lambda runs: runs.sum() - RUNS,
    maximize=True,
)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(f"{result.status}: log det = {result.fun:.4f}")
    for setting, runs in zip(SETTINGS, result.x, strict=True):
        if runs:
            print(f"{runs:.0f} at heat {setting[0]:+.1f} and time {setting[1]:+.1f}")
