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


def library(shared):
    """The rows of the library's index, by name."""
    with open(shared / "minlplib" / "index.csv") as index:
        return {row["name"]: row for row in csv.DictReader(index)}


def instance(shared, name, **options):
    """A library instance and its published optimum."""
    problem = bbbx.read_nl(shared / "minlplib" / f"{name}.nl", **options)
    return problem, float(library(shared)[name]["optimum"])
