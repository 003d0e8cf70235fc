"""bbbx under real Pyomo. Each solve is a process, so each test asks for several things."""

import os
import runpy
import subprocess
import sys

import pytest
from places import ROOT

pyo = pytest.importorskip("pyomo.environ")

import bbbx.pyomo  # noqa: E402, F401

Condition = pyo.TerminationCondition


def test_the_example_minimises_and_has_a_dual(monkeypatch, capsys):
    # Old and new share the load at equal marginal costs: 3 + 0.06·a = 2 + 0.02·(100 − a) gives
    # a = 12.5, but new stops at 80. So old makes 20, at a marginal cost of 4.2.
    monkeypatch.setenv("PATH", os.defpath)
    runpy.run_path(str(ROOT / "examples" / "pyomo_model.py"))
    printed = capsys.readouterr().out
    assert "optimal: cost 376.00" in printed
    assert "would cost 4.20" in printed


def test_a_maximised_model_through_the_generic_interface():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.x = pyo.Var(range(3))
    m.gain = pyo.Objective(expr=-((m.k - 2.6) ** 2) - sum(x**2 for x in m.x.values()), sense=-1)
    m.span = pyo.Constraint(expr=(1, m.x[0], 5))
    m.cap = pyo.Constraint(expr=pyo.exp(m.x[1]) <= pyo.exp(-2))
    m.pin = pyo.Constraint(expr=m.x[2] == 3)
    m.dual, m.bestbound = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = pyo.SolverFactory("asl:bbbx").solve(m, symbolic_solver_labels=True)
    assert pyo.check_optimal_termination(results)
    assert (m.k.value, m.gain()) == (3, pytest.approx(-14.16, abs=1e-4))
    assert m.bestbound[m.gain] == pytest.approx(-14.16, abs=1e-4)
    duals = [m.dual[row] for row in (m.span, m.cap, m.pin)]
    assert duals == pytest.approx([-2, 4 * pyo.exp(2), -6], rel=1e-3)


def test_an_unproved_point_is_not_called_optimal():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10, 10), initialize=1)
    m.cost = pyo.Objective(expr=pyo.sin(5 * m.x) + 0.1 * m.x**2)
    results = pyo.SolverFactory("bbbx").solve(m, options={"prove": False})
    assert (results.solver.id, results.solver.termination_condition) == (100, Condition.feasible)
    assert m.cost() < 0


def test_infeasible():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(2), domain=pyo.Integers)
    m.cost = pyo.Objective(expr=m.k[0])
    m.disc = pyo.Constraint(expr=sum((k - 0.5) ** 2 for k in m.k.values()) <= 0.4)
    results = pyo.SolverFactory("bbbx").solve(m)
    assert results.solver.termination_condition == Condition.infeasible
    assert m.k[0].value is None


def partition(start):
    """Split numbers into two halves of nearly equal sums, which takes many nodes to prove."""
    weights = [(j + 2) ** 0.5 for j in range(24)]
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(24), domain=pyo.Binary, initialize=start)
    m.cost = pyo.Objective(expr=sum(w * (2 * m.y[j] - 1) for j, w in enumerate(weights)) ** 2)
    return m


def test_a_limit_with_a_point():
    m = partition(start=0)
    results = pyo.SolverFactory("bbbx").solve(m, options={"node_limit": 40, "classic": True})
    assert results.solver.id == 404
    assert results.solver.termination_condition == Condition.maxIterations
    assert {y.value for y in m.y.values()} == {0, 1}


def test_a_limit_without_a_point():
    m = partition(start=None)
    results = pyo.SolverFactory("bbbx").solve(m, timelimit=1e-6)
    assert results.solver.id == 472
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert m.y[0].value is None


@pytest.mark.parametrize("order", [("{hook}", "{pyomo}"), ("{pyomo}", "{hook}")])
def test_importing_both_registers_the_solver(order):
    hook = "from bbbx.api._pyomo_hook import register_with_pyomo; register_with_pyomo()"
    imports = "; ".join(order).format(hook=hook, pyomo="import pyomo.environ as pyo")
    program = f"{imports}; print(type(pyo.SolverFactory('bbbx')).__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "BBBX\n"
