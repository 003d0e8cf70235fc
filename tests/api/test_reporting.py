"""What a solve reports before its search, while it runs, and at a kink."""

import io

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx


@pytest.mark.parametrize("stops", [False, True])
def test_a_singular_start_is_never_reported(stops):
    rows = np.random.default_rng(0).normal(size=(7, 4))
    problem = bbbx.Problem(
        lambda z: jnp.trace(jnp.linalg.inv(rows.T @ (z[:, None] * rows))),
        bbbx.Boolean(7),
        inequalities=lambda z: z.sum() - 5,
    )
    seen = []
    start = [1, 1, 1, 0, 0, 0, 0]  # three rows cannot span four dimensions
    result = bbbx.solve(problem, x0=start, callback=lambda now: seen.append(now.x) or stops)
    assert seen and all(x.sum() >= 4 for x in [*seen, result.x])
    assert result.fun > 0


@pytest.mark.parametrize("maximize", [False, True])
def test_multipliers_on_a_kink(maximize):
    # At (1, 0, 0) the objective's slope along x₀ is −4, which the row alone must balance.
    sign, target = -1 if maximize else 1, np.array([3.0, 0.5, -1.0])
    problem = bbbx.Problem(
        lambda x: sign * ((x - target) ** 2).sum(),
        bbbx.Real(-9, 9, 3),
        inequalities=lambda x: [x.sum() - 5, abs(x).sum() - 1],
        maximize=maximize,
    )
    result = bbbx.solve(problem)
    assert result.x == pytest.approx([1, 0, 0], abs=1e-6)
    assert result.multipliers.inequalities == pytest.approx([0, 4 * sign], abs=1e-5)


def test_progress_goes_to_a_given_stream(capsys):
    stream = io.StringIO()
    bbbx.solve(bbbx.Problem(lambda k: (k - 2.6) ** 2, bbbx.Integer(0, 9)), progress=stream)
    assert "tracing" in stream.getvalue() and "incumbent 0.16  bound 0.16" in stream.getvalue()
    assert capsys.readouterr().err == ""
