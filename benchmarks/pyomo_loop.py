"""What Pyomo's interface adds to a loop of small solves.

    python benchmarks/pyomo_loop.py

Twenty small models are solved by `SolverFactory("bbbx")`, and their .nl files, written beforehand,
by `read_nl` and `solve`. The two take turns, and the median of the rounds is reported.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import bbbx

MODELS, ROUNDS = 20, 7


def plant(seed, units):
    """Which units to run, and how hard, to meet a demand."""
    fixed, linear, square = np.random.default_rng(seed).uniform(1, 5, (3, units)).tolist()
    m, each = pyo.ConcreteModel(), range(units)
    m.on, m.output = pyo.Var(each, domain=pyo.Binary), pyo.Var(each, bounds=(0, 4))
    m.capacity = pyo.Constraint(each, rule=lambda m, j: m.output[j] <= 4 * m.on[j])
    m.demand = pyo.Constraint(expr=sum(m.output.values()) >= units)
    m.cost = pyo.Objective(
        expr=sum(
            4 * fixed[j] * m.on[j] + linear[j] * m.output[j] + square[j] * m.output[j] ** 2
            for j in each
        )
    )
    return m


def through_pyomo(models):
    return [pyo.SolverFactory("bbbx").solve(m).problem.upper_bound for m in models]


def through_files(paths):
    return [bbbx.solve(bbbx.read_nl(path)).fun for path in paths]


def timed(loop, inputs):
    started = time.perf_counter()
    values = loop(inputs)
    return time.perf_counter() - started, values


def measure(units, folder):
    """The seconds of each way. Pyomo gets new models each round, which hold no earlier point."""
    paths = [folder / f"{seed}.nl" for seed in range(MODELS)]
    for seed, path in enumerate(paths):
        plant(seed, units).write(str(path))
    rounds = []
    for _ in range(1 + ROUNDS):
        ours, values = timed(through_pyomo, [plant(seed, units) for seed in range(MODELS)])
        plain, expected = timed(through_files, paths)
        np.testing.assert_allclose(values, expected, rtol=1e-6)
        rounds.append((ours, plain))
    return map(statistics.median, zip(*rounds[1:], strict=True))  # the first loads the kernels


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for units in (1, 3, 6):
            ours, plain = measure(units, Path(folder))
            print(
                f"{2 * units:2} variables: Pyomo {ours:.2f} s, read_nl and solve {plain:.2f} s, "
                f"ratio {ours / plain:.2f}"
            )
