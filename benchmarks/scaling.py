"""How set-up and the time for a node grow with the size of a problem.

python benchmarks/scaling.py
"""

import time

import jax.numpy as jnp
import numpy as np

import bbbx

NODES = 300


def line_of_plants(size):
    """A smooth output along a line. One variable in ten is the whole number of plants at a site."""
    sites = size // 10
    random = np.random.default_rng(0)
    demand = random.uniform(0.5, 3, (sites, 9))

    def cost(v):
        output = v["output"]
        wear = jnp.sum(jnp.diff(output.ravel()) ** 2) + 0.1 * jnp.sum(jnp.exp(output / 2))
        return jnp.sum((output - demand) ** 2) + wear + jnp.sum(v["plants"])

    return bbbx.Problem(
        cost,
        {"plants": bbbx.Integer(0, 9, sites), "output": bbbx.Real(0, 3, (sites, 9))},
        inequalities=lambda v: v["output"].sum(axis=1) - 4.3 * v["plants"],
    )


def sparse_family():
    print("variables   set-up     root   one node")
    for size in (100, 1_000, 10_000):
        problem = line_of_plants(size)
        root, more = (
            bbbx.solve(problem, node_limit=nodes, criterion="nearest-half").stats
            for nodes in (1, NODES)
        )
        root_seconds = root.seconds - root.setup_seconds
        solves = more.nodes + more.heuristic_solves - 1
        each = (more.seconds - more.setup_seconds - root_seconds) / solves
        print(f"{size:9,} {root.setup_seconds:6.2f} s {root_seconds:6.3f} s {each * 1e3:7.2f} ms")


def regression(rows=100_000, columns=20):
    random = np.random.default_rng(0)
    data, planted = random.normal(size=(rows, columns)), random.integers(-5, 6, columns)
    observed = data @ planted + 3 * random.normal(size=rows)
    problem = bbbx.Problem(
        lambda k, data, observed: jnp.mean((data @ k - observed) ** 2),
        bbbx.Integer(-10, 10, columns),
        args=(data, observed),
    )
    started = time.perf_counter()
    result = bbbx.solve(problem)
    recovered = "the planted" if np.array_equal(result.x, planted) else "OTHER"
    print(
        f"regression on {rows:,} rows: {result.status} in {time.perf_counter() - started:.2f} s, "
        f"at {recovered} coefficients"
    )


if __name__ == "__main__":
    bbbx.solve(line_of_plants(200), node_limit=2000)  # loads the kernels
    sparse_family()
    regression()
