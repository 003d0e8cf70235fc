"""Split the vertices of the Petersen graph in two, so that the most edges cross.

The size of the cut is a quadratic that is neither convex nor concave. But the variables are
Boolean, so the α-shift of §I.9 makes it concave without changing its value at any cut, and the
search ends with a proof.
"""

import jax.numpy as jnp
import numpy as np

import bbbx

PENTAGON = [(i, (i + 1) % 5) for i in range(5)]
SPOKES = [(i, i + 5) for i in range(5)]
STAR = [(i + 5, (i + 2) % 5 + 5) for i in range(5)]
EDGES = np.array(PENTAGON + SPOKES + STAR)


def edges_cut(side):
    one, other = side[EDGES.T]
    return jnp.sum(one + other - 2 * one * other)


problem = bbbx.Problem(edges_cut, bbbx.Boolean(shape=10), maximize=True)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(f"{result.fun:g} of {len(EDGES)} edges cross between", end=" ")
    print(np.flatnonzero(result.x), "and", np.flatnonzero(1 - result.x))
    print(result.message)
    print("α for each vertex:", result.shifts["objective"].round(2))
