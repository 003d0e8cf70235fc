"""GDPopt and MindtPy, with bbbx as the solver of every subproblem."""

import math

import pytest

pyo = pytest.importorskip("pyomo.environ")

from pyomo.contrib.mindtpy.outer_approximation import MindtPy_OA_Solver  # noqa: E402
from pyomo.gdp import Disjunction  # noqa: E402

import bbbx.pyomo  # noqa: E402, F401

SOLVERS = {"nlp_solver": "bbbx", "minlp_solver": "bbbx", "mip_solver": "bbbx"}
METHODS = ["gdpopt.lbb", "gdpopt.loa", "gdpopt.enumerate"]
MIN, MAX = int(pyo.minimize), int(pyo.maximize)


def circles(sense):
    """The point nearest to (5, 5) in one of three discs, as in Lee and Grossmann's example."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-8, 8)), pyo.Var(bounds=(-8, 8))
    centres = [(0, 0), (4, 1), (2, 4)]
    m.disc = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= 1] for a, b in centres])
    m.cost = pyo.Objective(expr=sense * ((m.x - 5) ** 2 + (m.y - 5) ** 2), sense=sense)
    return m


@pytest.mark.parametrize("sense", [MIN, MAX])
@pytest.mark.parametrize("method", METHODS)
def test_gdpopt_reaches_the_optimum(method, sense):
    m = circles(sense)
    results = pyo.SolverFactory(method).solve(m, **SOLVERS)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert m.cost() == pytest.approx(sense * (math.sqrt(10) - 1) ** 2, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_gdpopt_with_a_subproblem_that_has_no_variable_left(method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.choice = Disjunction(expr=[[m.x == 7], [m.x == 2], [m.x == 5]])
    m.cost = pyo.Objective(expr=3 * m.x)
    pyo.SolverFactory(method).solve(m, **SOLVERS)
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("sense", [MIN, MAX])
@pytest.mark.parametrize("side", [1, -1])
def test_gdpopt_does_not_turn_round_the_cut_of_a_slack_row(side, sense):
    for best in (1, 4):
        m = pyo.ConcreteModel()
        m.x, m.t = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 10000))
        m.choice = Disjunction(expr=[[m.x >= k, m.x <= k + 0.2] for k in range(1, 5)])
        m.fit = pyo.Constraint(expr=(m.x - best - 0.1) ** 2 + 1 <= m.t)
        load = m.x**2 + m.t  # its room is more than GDPopt's slack variables make up for
        m.loose = pyo.Constraint(expr=load <= 5000 if side > 0 else -load >= -5000)
        m.cost = pyo.Objective(expr=sense * m.t, sense=sense)
        pyo.SolverFactory("gdpopt.loa").solve(m, **SOLVERS)
        assert m.t.value == pytest.approx(1, abs=1e-4)


def test_gdpopt_goes_on_after_a_subproblem_with_no_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2))
    never = pyo.sin(3 * m.x) * pyo.cos(3 * m.x) >= 0.6  # the left side is at most 1/2
    m.choice = Disjunction(expr=[[never], [m.x**2 <= 1]])
    m.cost = pyo.Objective(expr=m.x)
    conditions = []

    def note(solver, subproblem, block):
        results = pyo.SolverFactory("bbbx").solve(subproblem.clone(), options={"prove": False})
        conditions.append(results.solver.termination_condition)

    pyo.SolverFactory("gdpopt.enumerate").solve(
        m,
        **SOLVERS,
        nlp_solver_args={"options": {"prove": False}},
        call_before_subproblem_solve=note,
    )
    assert pyo.TerminationCondition.other in conditions
    assert m.x.value == pytest.approx(-1, abs=1e-5)


def test_gdpopt_goes_on_after_a_limit_with_no_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2))
    m.choice = Disjunction(expr=[[pyo.sin(3 * m.x) >= 0.6], [m.x >= 1]])
    m.cost = pyo.Objective(expr=m.x)
    limited = {"timelimit": 0, "no_point": pyo.TerminationCondition.other}
    pyo.SolverFactory("gdpopt.enumerate").solve(m, **SOLVERS, nlp_solver_args=limited)
    assert m.x.value == pytest.approx(1)


@pytest.mark.parametrize("sense", [MIN, MAX])
def test_mindtpy_reaches_the_optimum(sense):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 6), initialize=6)
    m.x = pyo.Var(bounds=(0, 6), initialize=0)
    m.disc = pyo.Constraint(expr=m.k**2 + m.x**2 <= 20)
    m.cost = pyo.Objective(expr=-sense * (3 * m.k + 2 * m.x), sense=sense)

    mindtpy = MindtPy_OA_Solver()
    mindtpy.CONFIG = mindtpy.CONFIG()
    for role in ("nlp_solver", "mip_solver"):
        mindtpy.CONFIG.get(role).set_domain(str)
    no_point = {"no_point": pyo.TerminationCondition.noSolution}
    results = mindtpy.solve(m, nlp_solver="bbbx", mip_solver="bbbx", nlp_solver_args=no_point)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert (m.k.value, m.x.value) == pytest.approx((4, 2), abs=1e-4)
