"""Problems that several test files share."""

import csv

import jax.numpy as jnp
import numpy as np

import bbbx


def paper_cost(x):
    return (
        (5 * x[0] - 13) ** 2
        + 15 * (130 * x[0] - 100 * x[1] - 23) ** 2
        + 30 * (20 * x[0] + 11 * x[1] - 20 * x[2] - 10) ** 2
    )


def paper_example(**options):
    return bbbx.Problem(paper_cost, bbbx.Integer(0, 6, 3), **options)


def lattice(size, seed=0, **options):
    """The lattice point nearest to a target, whose tree grows quickly with the size."""
    random = np.random.default_rng(seed)
    basis = random.normal(size=(size, size))
    target = basis @ random.uniform(-3, 3, size)
    return bbbx.Problem(
        lambda k: jnp.sum((basis @ k - target) ** 2), bbbx.Integer(-9, 9, size), **options
    )


def synthesis():
    """MINLPLib's synthes1, from Duran and Grossmann (1986), and its published optimum."""

    def made(x):
        return jnp.log1p(x[1]) + 1.2 * jnp.log1p(x[0] - x[1])

    def cost(v):
        x, y = v
        building = jnp.array([5.0, 6.0, 8.0]) @ y
        running = 10 * x[0] - 7 * x[2] - 18 * jnp.log1p(x[1]) - 19.2 * jnp.log1p(x[0] - x[1])
        return building + running + 10

    def limits(v):
        x, y = v
        flows = [x[1] - x[0], x[1] - 2 * y[0], x[0] - x[1] - 2 * y[1]]
        return [x[2] - made(x), x[2] + 2 * y[2] - 2 - made(x), *flows, y[0] + y[1] - 1]

    variables = [bbbx.Real(0, [2, 2, 1]), bbbx.Boolean(3)]
    return bbbx.Problem(cost, variables, inequalities=limits), 6.00975909


def library(shared):
    """The rows of the library's index, by name."""
    with open(shared / "minlplib" / "index.csv") as index:
        return {row["name"]: row for row in csv.DictReader(index)}


def instance(shared, name, **options):
    """A library instance and its published optimum."""
    problem = bbbx.read_nl(shared / "minlplib" / f"{name}.nl", **options)
    return problem, float(library(shared)[name]["optimum"])
