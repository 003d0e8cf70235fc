"""The simplex method against HiGHS, on programs that change from solve to solve."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from bbbx.lp._program import empty_program
from bbbx.lp._safe_bound import certificate_for, certify
from bbbx.lp.simplex._solve import linear_solver


class Program:
    """Random rows, of which a point of the unit box meets all if they are `feasible`."""

    def __init__(self, random, columns, rows, density=0.4, feasible=False):
        self.random, self.reach = random, 1.0 if feasible else 1.3
        self.pattern = random.random((rows, columns)) < density
        self.lp = empty_program(columns, rows, self.pattern.sum(), columns)
        self.lp.cost[:], self.lp.upper[:] = random.integers(-2, 3, columns), 1.0
        self.lp.rows = rows
        self.write_rows()

    def write_rows(self, matrix=None):
        random, lp, (rows, columns) = self.random, self.lp, self.pattern.shape
        if matrix is None:
            matrix = random.integers(-3, 4, (rows, columns)) * self.pattern
        at, places = matrix @ random.uniform(0, self.reach, columns), np.nonzero(matrix)
        lp.start[:] = np.searchsorted(places[0], np.arange(rows + 1))
        lp.index[: len(places[1])], lp.value[: len(places[1])] = places[1], matrix[places]
        lp.row_lower[:] = np.where(random.random(rows) < 0.6, -np.inf, at - random.choice(2, rows))
        lp.row_upper[:], self.matrix, lp.is_rewritten[0] = at, matrix, True

    def take_any_basis(self):
        for is_basic, share in ((self.lp.basic, 0.3), (self.lp.row_basic, 0.7)):
            is_basic[:] = self.random.random(len(is_basic)) < share

    def check(self, solve):
        """Return the pivots. The multipliers must prove what HiGHS finds."""
        lp, sides = self.lp, np.isfinite(self.lp.row_lower)
        outcome, pivots, _ = solve(math.inf, 20_000)
        rows = np.vstack([self.matrix, -self.matrix[sides]])
        limits = np.concatenate([lp.row_upper, -lp.row_lower[sides]])
        expected = linprog(lp.cost, rows, limits, bounds=np.column_stack([lp.lower, lp.upper]))
        assert outcome == ("solved" if expected.success else "infeasible")
        bound = certify(lp, lp.lower, lp.upper, certificate_for(len(lp.x)), not expected.success)
        assert bound == pytest.approx(expected.fun if expected.success else math.inf, abs=1e-5)
        assert not expected.success or (rows @ lp.x <= limits + 1e-6).all()
        return pivots


@pytest.mark.parametrize("rows_last", [True, False])
@pytest.mark.parametrize("seed", range(25))
def test_it_agrees_with_highs_from_any_basis(seed, rows_last):
    random = np.random.default_rng(seed)
    columns, rows = random.integers(1, 25, 2).tolist()
    program = Program(random, columns, rows)
    lp, solve = program.lp, linear_solver(program.lp)
    for turn in range(6):
        lp.lower[:] = random.choice([0.0, 0.0, -1.0, 0.5], columns)
        lp.upper[:] = lp.lower + random.choice([0.0, 1.0, 2.0, 2.0, 3.0], columns)
        if turn % 2:
            program.take_any_basis()
        if not rows_last:
            program.write_rows()
            lp.cost[:] = random.integers(-2, 3, columns)
        program.check(solve)


@pytest.mark.parametrize("seed", range(5))
def test_a_basis_of_dependent_rows_is_mended(seed):
    random = np.random.default_rng(seed)
    program = Program(random, 12, 20, density=1.0, feasible=True)
    program.write_rows(random.integers(-2, 3, (20, 4)) @ random.integers(-2, 3, (4, 12)))
    program.lp.basic[:], program.lp.row_basic[:] = True, False
    program.check(linear_solver(program.lp))
    assert program.lp.basic.sum() == (~program.lp.row_basic).sum() <= 4


@pytest.mark.parametrize("density", [0.02, 0.3])
def test_a_long_solve_renews_its_factors(density):
    program = Program(np.random.default_rng(0), 200, 300, density, feasible=True)
    assert program.check(linear_solver(program.lp)) > 100


@pytest.mark.parametrize("seed", range(5))
def test_a_solution_takes_no_pivot_from_its_own_basis_after_other_solves(seed):
    random = np.random.default_rng(seed)
    program = Program(random, 40, 30, density=0.15, feasible=True)
    lp, solve = program.lp, linear_solver(program.lp)
    lp.cost[:] = random.normal(size=40)
    program.check(solve)
    basis = lp.basic.copy(), lp.row_basic.copy()
    for j in np.flatnonzero(lp.basic):
        lp.upper[j] = 0.0
        program.check(solve)
        lp.upper[j], (lp.basic[:], lp.row_basic[:]) = 1.0, basis
        assert program.check(solve) == 0


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("miss", "expected"), [(1e-11, "solved"), (1e-7, "infeasible")])
def test_a_narrow_column_may_inherit_the_rounding_of_a_wide_row(unit, miss, expected):
    """x + y ≤ 1 − miss with x = 1, where y wants to rise and its range is 0 to 2e-6."""
    lp = empty_program(2, 1, 2, 2)
    lp.cost[:], lp.unit[:] = [0, -1], np.multiply([1, 2e-6], unit)
    lp.lower[0], lp.upper[:] = unit, lp.unit
    lp.start[:], lp.index[:2], lp.value[:2], lp.rows = [0, 2], [0, 1], 1.0, 1
    lp.row_lower[0], lp.row_upper[0], lp.row_basic[0] = -math.inf, (1 - miss) * unit, True
    assert linear_solver(lp)(math.inf, 10)[0] == expected
