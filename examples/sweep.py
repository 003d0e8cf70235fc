"""Which generators to run at each demand, and the price of one more MW.

`solution_map` makes the solve a JAX function of the demand: `vmap` sweeps it, and `grad` gives
the marginal cost.
"""

import jax
import jax.numpy as jnp
import numpy as np

import bbbx

# A generator that runs costs IDLE + LINEAR·p + SQUARE·p² an hour, for an output of p MW.
NAMES = ("coal", "gas", "peaker")
IDLE = np.array([900.0, 300.0, 50.0])
LINEAR = np.array([18.0, 24.0, 38.0])
SQUARE = np.array([0.02, 0.04, 0.10])
MOST = np.array([250.0, 150.0, 60.0])


def cost(v, demand):
    return IDLE @ v["running"] + LINEAR @ v["output"] + SQUARE @ v["output"] ** 2


problem = bbbx.Problem(
    cost,
    {"running": bbbx.Boolean(shape=3), "output": bbbx.Real(0, MOST)},
    inequalities=lambda v, demand: v["output"] - MOST * v["running"],
    equalities=lambda v, demand: jnp.sum(v["output"]) - demand,
    args=(100.0,),
)
dispatch = bbbx.solution_map(problem)


def least_cost(demand):
    x, fun = dispatch(demand)
    return fun, x["output"]


if __name__ == "__main__":
    demands = jnp.arange(20.0, 510.0, 60.0)
    (costs, outputs), prices = jax.vmap(jax.value_and_grad(least_cost, has_aux=True))(demands)

    print(*(f"{word:>8}" for word in ("demand", *NAMES, "cost", "price")))
    for row in np.column_stack([demands, outputs, costs, prices]):
        print(*(f"{number:8.1f}" for number in row))
    print(f"Beyond the {MOST.sum():g} MW of all generators there is no solution, which gives NaN.")
