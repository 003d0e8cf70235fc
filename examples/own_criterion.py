"""Write a separation criterion, test it on random problems, and rank it against the paper's.

Needs Hypothesis, from the `testing` extra.
"""

import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings

import bbbx
from bbbx import testing


def strongest(node):
    """Probe both wings of each candidate, and take the one whose better wing is worst."""
    values = np.array([[node.probe(j, up) for up in (False, True)] for j in node.candidates])
    best = values.min(axis=1).argmax()
    return bbbx.Branch(node.candidates[best], up=values[best, 1] < values[best, 0])


@settings(max_examples=15, deadline=None, database=None, derandomize=True)
@given(testing.convex_problems() | testing.mixed_problems())
def test_it_reaches_the_enumerated_optimum(case):
    testing.check_result(case, bbbx.solve(case.problem, criterion=strongest))


def transmit(seed, size=7):
    """A random linear channel, and what arrives when small integers are sent through it."""
    random = np.random.default_rng(seed)
    channel = random.normal(size=(size, size))
    return channel, channel @ random.integers(-2, 3, size) + random.normal(size=size)


def decoding(channel, received):
    return bbbx.Problem(
        lambda x: jnp.sum((channel @ x - received) ** 2), bbbx.Integer(-2, 2, shape=len(received))
    )


if __name__ == "__main__":
    test_it_reaches_the_enumerated_optimum()
    print("The criterion passed its test.\n")

    messages = {f"message {seed}": transmit(seed) for seed in range(4)}
    problems = {name: decoding(*message) for name, message in messages.items()}
    study = bbbx.compare(problems, criteria=[strongest, "nearest-half", "max-min"], classic=True)
    print(study)
    print("\nA probe costs time but is not counted as an optimization, so trust the times.")
