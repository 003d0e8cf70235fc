"""Blend three crudes through one pool, for two products with limits on sulphur.

The pool's quality times its outflow is a product of variables, so the problem is not convex and has
local optima that earn 0 and 100. This is Haverly's pooling problem (1978), whose optimum is 400.
"""

import jax.numpy as jnp

import bbbx

SULPHUR, COST = jnp.array([3.0, 1.0]), jnp.array([6.0, 16.0])  # of the crudes that enter the pool
DIRECT_SULPHUR, DIRECT_COST = 2.0, 10.0  # of the one that passes it by
PRICE, DEMAND, LIMIT = jnp.array([9.0, 15.0]), jnp.array([100.0, 200.0]), jnp.array([2.5, 1.5])

variables = {
    "into pool": bbbx.Real(0, shape=2),
    "from pool": bbbx.Real(0, shape=2),
    "direct": bbbx.Real(0, shape=2),
    "quality": bbbx.Real(1, 3),
}


def profit(v):
    sold = v["from pool"] + v["direct"]
    return PRICE @ sold - COST @ v["into pool"] - DIRECT_COST * v["direct"].sum()


def limits(v):
    sold = v["from pool"] + v["direct"]
    sulphur = v["quality"] * v["from pool"] + DIRECT_SULPHUR * v["direct"]
    return {"demand": sold - DEMAND, "sulphur": sulphur - LIMIT * sold}


def balances(v):
    return {
        "mass": v["into pool"].sum() - v["from pool"].sum(),
        "sulphur": SULPHUR @ v["into pool"] - v["quality"] * v["from pool"].sum(),
    }


problem = bbbx.Problem(profit, variables, inequalities=limits, equalities=balances, maximize=True)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(result)
