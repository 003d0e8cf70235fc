"""Calls that a program may make of any of Pyomo's AMPL solvers."""

import sys

import pytest

pyo = pytest.importorskip("pyomo.environ")

from pyomo.common.errors import ApplicationError  # noqa: E402
from pyomo.opt import ProblemFormat, ResultsFormat  # noqa: E402

from bbbx.pyomo import BBBX  # noqa: E402


@pytest.fixture
def model():
    """The optimum is k = 3 and x = 2."""
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.k - 2.6) ** 2 + m.x**2)
    m.least = pyo.Constraint(expr=m.x >= 2)
    return m


def test_results_load_after_the_model_has_moved_on(model):
    results = BBBX().solve(model, load_solutions=False)
    assert "optimal" in results.solution(0).message
    model.cost.deactivate()
    model.least.deactivate()
    model.solutions.load_from(results)
    assert (model.k.value, model.x.value) == pytest.approx((3, 2))


def test_the_dual_of_a_deleted_constraint_can_be_passed_over(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = BBBX().solve(model, load_solutions=False)
    model.del_component(model.least)
    model.solutions.load_from(results, ignore_invalid_labels=True)
    assert model.k.value == 3 and len(model.dual) == 0


def test_a_solver_takes_the_executable_that_it_names(model):
    solver = BBBX(executable=BBBX().executable())
    assert solver.executable() == sys.executable
    assert pyo.check_optimal_termination(solver.solve(model)) and model.k.value == 3


def test_a_missing_executable_is_not_available(tmp_path):
    solver = BBBX(executable=str(tmp_path / "bbbx"), validate=False)
    assert BBBX().available() and not solver.available(exception_flag=False) and not solver
    with pytest.raises(ApplicationError, match="cannot run"):
        solver.available()


def test_an_executable_is_found_in_the_home_and_the_working_folder(tmp_path, monkeypatch):
    (script := tmp_path / "other-bbbx").touch(mode=0o755)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name in ("~/other-bbbx", "other-bbbx"):
        assert BBBX(executable=name).executable() == str(script)


def test_the_formats():
    solver = BBBX()
    solver.set_problem_format(ProblemFormat.nl)
    solver.set_results_format(ResultsFormat.sol)
    assert solver.problem_format() == ProblemFormat.nl
    assert solver.results_format() == ResultsFormat.sol
    with pytest.raises(ValueError, match="format nl"):
        solver.set_problem_format(ProblemFormat.cpxlp)
    with pytest.raises(ValueError, match="format sol"):
        solver.set_results_format(ResultsFormat.json)
