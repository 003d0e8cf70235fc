"""Calls that a program may make of any of Pyomo's AMPL solvers."""

import json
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


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_dual_loads_after_its_constraint_has_gone(model, is_deleted):
    model.dual, least = pyo.Suffix(direction=pyo.Suffix.IMPORT), model.least
    results = BBBX().solve(model, load_solutions=False)
    least.deactivate()
    if is_deleted:
        model.del_component(least)
    model.solutions.load_from(results)
    assert (model.k.value, model.dual[least]) == pytest.approx((3, 4))


def test_a_block_loads_the_variables_that_it_uses_from_outside(model):
    model.part = pyo.Block()
    model.part.cost = pyo.Objective(expr=(model.k - 6.2) ** 2)
    results = BBBX().solve(model.part, load_solutions=False)
    assert model.k.value is None
    model.part.solutions.load_from(results)
    assert model.k.value == 6


def test_results_that_wait_can_be_written_out(model, tmp_path):
    results = BBBX().solve(model, load_solutions=False)
    results.write(filename=str(path := tmp_path / "results.json"), format="json")
    written = json.loads(path.read_text())
    assert written.keys() == {"Problem", "Solver", "Solution"}
    assert written["Solver"][0]["Termination condition"] == "optimal"
    values = [entry["Value"] for entry in written["Solution"][1]["Variable"].values()]
    assert sorted(values) == pytest.approx([2, 3])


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
