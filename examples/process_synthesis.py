"""Decide which of three processes to build, and what to send through them.

Process 1 turns B into the product C. B is either bought, or made from the raw material A in
process 2 or 3, whose yields are logarithmic. This is `procsel` of MINLPLib, with the yields
stated as inequalities. bbbx proves that it is then convex.
"""

import jax.numpy as jnp

import bbbx

CAPACITY = jnp.array([2.0, 4.0, 5.0])  # of each process's output

variables = {
    "built": bbbx.Boolean(shape=3),
    "A fed": bbbx.Real(0, shape=2),  # to processes 2 and 3
    "B made": bbbx.Real(0, shape=2),
    "B bought": bbbx.Real(0),
    "C sold": bbbx.Real(0),
}


def profit(v):
    building = jnp.array([3.5, 1.0, 1.5]) @ v["built"]
    running = jnp.array([1.0, 1.2]) @ v["B made"]
    materials = 1.8 * v["A fed"].sum() + 7 * v["B bought"]
    return 11 * v["C sold"] - building - running - materials


def limits(v):
    """Each entry is at most 0."""
    return {
        "yield of B": v["B made"] - jnp.array([1.0, 1.2]) * jnp.log1p(v["A fed"]),
        "yield of C": v["C sold"] - 0.9 * (v["B made"].sum() + v["B bought"]),
        "capacity": jnp.append(v["C sold"], v["B made"]) - CAPACITY * v["built"],
        "demand": v["C sold"] - 1,
    }


problem = bbbx.Problem(profit, variables, inequalities=limits, maximize=True)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(result)
    worth = -result.multipliers.inequalities["demand"]
    print(f"More demand would earn {worth:.3f} for each unit.")
