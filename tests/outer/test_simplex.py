"""The resident simplex method against HiGHS, on programs that change from solve to solve."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from bbbx.outer.simplex._solve import resident_solver
from bbbx.relaxation._program import empty_program
from bbbx.relaxation._safe_bound import certificate_for, certify


def program(random, columns, rows):
    matrix = random.integers(-3, 4, (rows, columns)) * (random.random((rows, columns)) < 0.4)
    at = matrix @ random.uniform(0, 1.3, columns)
    row_lower = np.where(random.random(rows) < 0.6, -np.inf, at - random.integers(0, 2, rows))
    places = np.nonzero(matrix)
    lp = empty_program(columns, rows, len(places[0]), columns)
    lp.cost[:] = random.integers(-2, 3, columns)
    lp.start[:] = np.searchsorted(places[0], np.arange(rows + 1))
    lp.index[:], lp.value[:] = places[1], matrix[places]
    lp.row_lower[:], lp.row_upper[:], lp.source[:], lp.rows = row_lower, at, np.arange(rows), rows
    sides = np.isfinite(row_lower)
    return lp, np.vstack([matrix, -matrix[sides]]), np.concatenate([at, -row_lower[sides]])


@pytest.mark.parametrize("seed", range(25))
def test_it_agrees_with_highs_from_any_basis_and_its_multipliers_prove_that(seed):
    random = np.random.default_rng(seed)
    columns, rows = random.integers(2, 25, 2).tolist()
    lp, matrix, limits = program(random, columns, rows)
    solve, proof = resident_solver(lp), certificate_for(columns)
    for turn in range(6):
        lp.lower[:] = random.choice([0.0, 0.0, -1.0, 0.5], columns)
        lp.upper[:] = lp.lower + random.choice([0.0, 1.0, 2.0, 2.0, 3.0], columns)
        if turn % 2:
            lp.basic[:], lp.row_basic[:] = random.random(columns) < 0.3, random.random(rows) < 0.7
        outcome, _, _ = solve(math.inf, 2000)
        expected = linprog(lp.cost, matrix, limits, bounds=np.column_stack([lp.lower, lp.upper]))
        assert outcome == ("solved" if expected.success else "infeasible")
        bound = certify(lp, lp.lower, lp.upper, proof, not expected.success)
        assert bound == pytest.approx(expected.fun if expected.success else math.inf, abs=1e-5)
