"""Reduced costs and the signs of duals, through Pyomo's interfaces and in the .sol file."""

import math

import numpy as np
import pytest

pyo = pytest.importorskip("pyomo.environ")

from pyomo.contrib.solver.common.factory import SolverFactory  # noqa: E402
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError  # noqa: E402

from bbbx.pyomo import BBBX  # noqa: E402

SENSES = [int(pyo.minimize), int(pyo.maximize)]
SOLVERS = {
    "here": BBBX,
    "apart": lambda: BBBX(separate_process=True),
    "newer": lambda: SolverFactory("bbbx"),
}


def importing():
    m = pyo.ConcreteModel()
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def plan(sense):
    """a = 1 and b = 2 are at their bounds, and c = 10 − a − b² = 5 has a marginal cost of 10."""
    m = importing()
    m.a, m.b, m.c = pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, 9))
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.need = pyo.Constraint(expr=m.a + m.b**2 + m.c >= 10)
    m.cost = pyo.Objective(expr=sense * (17 * m.a + m.b + m.c**2 + (m.k - 2.25) ** 2), sense=sense)
    return m


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_reduced_costs_are_the_slopes_in_the_bounds(solver, sense):
    m = plan(sense)
    SOLVERS[solver]().solve(m)
    lower, upper = sense * np.array([[17 - 10, 0, 0, 0], [0, 1 - 4 * 10, 0, -0.5]])
    for suffix, expected in zip(
        (m.ipopt_zL_out, m.ipopt_zU_out, m.rc), (lower, upper, lower + upper), strict=True
    ):
        assert [suffix[v] for v in (m.a, m.b, m.c, m.k)] == pytest.approx(expected, abs=1e-4)


def test_the_sol_file_has_the_suffixes_that_jump_reads(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(1, 5))
    m.gain = pyo.Objective(expr=3 * m.x[0] - 7 * m.x[1], sense=pyo.maximize)
    BBBX().solve(m, solnfile=tmp_path / "m.sol")
    assert (tmp_path / "m.sol").read_text().splitlines()[-8:] == [
        *("suffix 4 2 13 0 0", "ipopt_zL_out", "0 0.0", "1 -7.0"),
        *("suffix 4 2 13 0 0", "ipopt_zU_out", "0 3.0", "1 0.0"),
    ]


@pytest.mark.parametrize("has_row", [False, True])
def test_a_reduced_cost_at_a_kink(has_row):
    """x follows y at a cost of 1/2, so a unit more of y's bound costs 2 + 1/2."""
    m = importing()
    m.x, m.y, m.t = pyo.Var(), pyo.Var(bounds=(1, 5)), pyo.Var()
    if has_row:
        m.row = pyo.Constraint(expr=abs(m.x - m.y) <= m.t)
    m.cost = pyo.Objective(expr=(m.t if has_row else abs(m.x - m.y)) + m.x / 2 + 2 * m.y)
    BBBX().solve(m)
    assert (m.rc[m.x], m.rc[m.y]) == pytest.approx((0, 2.5))


def test_a_member_of_two_sets_has_its_whole_reduced_cost():
    m = importing()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.sets = pyo.SOSConstraint([0, 2], rule=lambda m, k: [m.x[k], m.x[1]], sos=1)
    m.cost = pyo.Objective(expr=-m.x[0] - 5 * m.x[1] - m.x[2])
    BBBX().solve(m)
    assert (m.rc[m.x[1]], len(m.rc), len(m.dual)) == (pytest.approx(-5), 3, 0)


@pytest.mark.parametrize(("solver", "sense"), [("here", 1), ("here", -1), ("apart", 1)])
def test_the_zero_of_a_slack_row_has_the_sign_of_its_side(solver, sense):
    m = importing()
    m.x = pyo.Var(bounds=(1, 3))
    m.cost = pyo.Objective(expr=m.x, sense=sense)
    m.rows = pyo.ConstraintList()
    for body in (m.x, m.x**2):
        for row in (body <= 20, body >= -20, (-20, body, 20)):
            m.rows.add(row)
    SOLVERS[solver]().solve(m)
    duals = [m.dual[row] for row in m.rows.values()]
    assert duals == [0] * 6
    assert [math.copysign(1, dual) for dual in duals] == [-sense, sense, sense] * 2


def test_the_newer_interface_gives_reduced_costs_only_with_a_point():
    m, solver = plan(1), SolverFactory("bbbx")
    costs = solver.solve(m).solution_loader.get_reduced_costs([m.a])
    assert list(costs.values()) == pytest.approx([7])
    m.c.setub(1)
    lenient = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    loader = solver.solve(m, **lenient).solution_loader
    with pytest.raises(NoReducedCostsError):
        loader.get_reduced_costs()
    with pytest.raises(NoDualsError):
        loader.get_duals()


def test_the_newer_interface_fills_the_outermost_suffix_of_a_name():
    m = plan(1)
    m.del_component(m.dual)
    m.part = pyo.Block()
    m.part.dual, m.part.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.part.dual[m.need] = m.part.rc[m.a] = 99
    SolverFactory("bbbx").solve(m)
    assert (m.part.dual[m.need], m.rc[m.a], len(m.part.rc)) == pytest.approx((10, 7, 0))


def test_a_row_in_small_units():
    m = importing()
    m.x = pyo.Var(range(2), bounds=(0, 9))
    m.need = pyo.Constraint(expr=1e-9 * (m.x[0] + m.x[1]) >= 2e-9)
    m.cost = pyo.Objective(expr=m.x[0] + 3 * m.x[1])
    BBBX().solve(m)
    assert (m.dual[m.need], m.rc[m.x[1]]) == pytest.approx((1e9, 2))
