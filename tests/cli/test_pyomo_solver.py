"""Pyomo's keywords, results and kinds of model, under both of its solver interfaces."""

import io
import math
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

pyo = pytest.importorskip("pyomo.environ")

import pyomo.kernel as pmo  # noqa: E402
from pyomo.common.errors import ApplicationError  # noqa: E402
from pyomo.common.tempfiles import TempfileManager  # noqa: E402
from pyomo.contrib.solver.common import factory, results, util  # noqa: E402
from pyomo.mpec import Complementarity, complements  # noqa: E402

import bbbx.pyomo  # noqa: E402

Condition = pyo.TerminationCondition
MIN, MAX = int(pyo.minimize), int(pyo.maximize)


def solve(model, **keywords):
    return pyo.SolverFactory("bbbx").solve(model, **keywords)


def bounds(outcome):
    return outcome.problem.lower_bound, outcome.problem.upper_bound


def small(sense=MIN):
    """The optimum is k = 3 and x = 2, at sense·11.16. The slope in the row's bound is sense·2."""
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=sense * (10 + (m.k - 2.6) ** 2 + (m.x - 1) ** 2), sense=sense)
    m.least = pyo.Constraint(expr=m.x >= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.fixture
def temporary(tmp_path):
    """The folder of Pyomo's temporary files."""
    (folder := tmp_path / "temporary").mkdir()
    before, TempfileManager.tempdir = TempfileManager.tempdir, str(folder)
    yield folder
    TempfileManager.tempdir = before


@pytest.mark.parametrize(("sense", "apart"), [(MIN, False), (MAX, False), (MAX, True)])
def test_bounds_duals_and_progress(sense, apart, capsys, tmp_path, temporary):
    m = small(sense)
    m.bestbound = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    outcome = solve(m, tee=True, logfile=tmp_path / "log", separate_process=apart)
    assert pyo.check_optimal_termination(outcome) and outcome.problem.sense == sense
    lower, upper = bounds(outcome)
    assert lower <= upper and (lower, upper) == pytest.approx([sense * 11.16] * 2)
    assert (m.k.value, m.dual[m.least]) == (3, pytest.approx(sense * 2))
    assert m.bestbound[m.cost] == pytest.approx(sense * 11.16)
    printed = capsys.readouterr()
    assert f"incumbent {sense * 11.16}" in printed.out and "proved optimal" in printed.out
    assert (tmp_path / "log").read_text() == printed.out and not printed.err
    assert not list(temporary.iterdir())


def test_a_plain_solve_is_quiet_and_starts_no_process(monkeypatch, capsys):
    monkeypatch.delattr(subprocess, "Popen")
    m = small()
    outcome = solve(m)
    assert capsys.readouterr() == ("", "")
    m.solutions.store_to(outcome)
    assert outcome.solution(0).variable["k"] == {"Value": 3}


@pytest.mark.parametrize("sense", [MIN, MAX])
def test_bounds_claim_only_what_is_proved(sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10, 10), initialize=9)
    m.cost = pyo.Objective(expr=sense * (pyo.sin(5 * m.x) + 0.1 * m.x**2), sense=sense)
    least = min(math.sin(5 * x) + 0.1 * x**2 for x in (j / 1000 for j in range(-1000, 1000)))
    for options in ({"prove": False}, {"node_limit": 0}):
        outcome = solve(m, options=options)
        bound, fun = bounds(outcome)[::sense]
        assert outcome.solver.termination_condition != Condition.optimal
        assert sense * bound <= least and fun == pytest.approx(m.cost())

    assert bounds(solve(small(sense), timelimit=0)) == (-math.inf, math.inf)
    m.never = pyo.Constraint(expr=m.x >= 11)
    assert bounds(solve(m)) == (sense * math.inf,) * 2


def test_unbounded():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    outcome = solve(m)
    assert outcome.solver.termination_condition == Condition.unbounded
    assert outcome.problem.upper_bound == math.inf


def test_a_warm_start_is_the_first_incumbent():
    m = small()
    m.k.value, m.x.value = 7, 2
    assert pyo.SolverFactory("bbbx").warm_start_capable()
    outcome = solve(m, warmstart=True, options={"node_limit": 0})
    assert (m.k.value, outcome.problem.upper_bound) == (7, pytest.approx(11 + 4.4**2))


def test_the_options_of_bonmin_and_ipopt():
    m = small()
    with pytest.warns(UserWarning) as caught:
        outcome = solve(m, options={"bonmin.algorithm": "B-BB", "max_iter": 100})
    assert pyo.check_optimal_termination(outcome) and m.k.value == 3
    assert [(str(w.message).split()[3], w.filename) for w in caught] == [
        ("bonmin.algorithm", __file__),
        ("max_iter", __file__),
    ]
    limited = solve(m, options={"bonmin.node_limit": 0})
    assert limited.solver.termination_condition == Condition.maxIterations


def test_later_options_override_earlier_ones(monkeypatch):
    def condition(**keywords):
        return solver.solve(small(), **keywords).solver.termination_condition

    monkeypatch.setenv("bbbx_options", "node_limit=0")
    solver = pyo.SolverFactory("bbbx")
    assert condition() == Condition.maxIterations
    solver.options["node_limit"] = 99
    assert condition() == Condition.optimal
    assert condition(options={"node_limit": 0}) == Condition.maxIterations
    assert condition(options={"node_limit": 0}, options_string="node_limit=99") == Condition.optimal
    assert condition(options={"time_limit": 9, "timelim": 9}, timelimit=0) == Condition.maxTimeLimit
    assert dict(solver.options) == {"node_limit": 99}


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"options": {"time_limt": 5}}, "Did you mean 'time_limit'"),
        ({"options": {"backend": "nonesuch"}}, "nonesuch"),
    ],
)
def test_an_error_names_its_cause(keywords, cause, temporary):
    with pytest.raises(ApplicationError, match=cause):
        solve(small(), **keywords)
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("by_name", [False, True])
def test_a_solution_that_is_loaded_later(monkeypatch, by_name):
    m = small()
    if by_name:  # as under an older Pyomo
        monkeypatch.setitem(sys.modules, "bbbx.pyomo._carrier", None)
        outcome = pickle.loads(pickle.dumps(solve(m, load_solutions=False)))
    else:
        m, outcome = pickle.loads(pickle.dumps((m, solve(m, load_solutions=False))))
    assert m.k.value is None and len(outcome.solution) == 1
    m.solutions.load_from(outcome)
    assert (m.k.value, m.dual[m.least]) == (3, pytest.approx(2))

    m.never = pyo.Constraint(expr=m.x <= 1)
    assert len(solve(m, load_solutions=False).solution) == 0 and len(m.dual) == 1
    solve(m)
    assert m.k.value == 3 and len(m.dual) == 0


def test_kept_files_can_be_solved_again(temporary, capsys):
    solve(small(MAX), keepfiles=True, symbolic_solver_labels=True)
    (folder,) = temporary.iterdir()
    assert str(folder) in capsys.readouterr().out
    assert {path.suffix for path in folder.iterdir()} == {".nl", ".row", ".col", ".sol", ".log"}
    assert sorted(bbbx.read_nl(folder / "model.nl").names) == ["k", "x"]
    outcome = solve(str(folder / "model.nl"))
    assert bounds(outcome) == pytest.approx([-11.16] * 2)
    assert sorted(v["Value"] for v in outcome.solution(0).variable.values()) == [2, 3]


def test_the_errors_of_another_executable():
    script = Path(sys.executable).with_name("bbbx")
    m, solver = small(), pyo.SolverFactory("bbbx", executable=str(script), solver_io="nl")
    with pytest.raises(ApplicationError, match=r"(?s)status 2.*nonesuch"):
        solver.solve(m, options={"backend": "nonesuch"})
    with pytest.raises(ApplicationError, match="cannot run"):
        bbbx.pyomo.BBBX(executable=f"{script}-missing", validate=False).solve(m)


def test_a_model_whose_variables_are_all_fixed():
    m = small()
    m.k.fix(3)
    m.x.fix(2)
    assert bounds(solve(m)) == pytest.approx([11.16] * 2)
    m.x.fix(1)
    assert solve(m).solver.termination_condition == Condition.infeasible


def test_a_block_with_a_variable_from_outside_and_no_objective():
    m = small()
    m.part = pyo.Block()
    m.part.row = pyo.Constraint(expr=2 * m.k == 10)
    assert pyo.check_optimal_termination(solve(m.part)) and (m.k.value, m.x.value) == (5, None)
    m.k.value = None
    m.solutions.load_from(solve(m.part, load_solutions=False))
    assert m.k.value == 5


def test_a_kernel_model():
    m = pmo.block()
    m.x = pmo.variable()
    m.cost = pmo.objective(m.x**2)
    m.least = pmo.constraint(m.x >= 2)
    m.dual = pmo.suffix(direction=pmo.suffix.IMPORT)
    m.load_solution(solve(m, load_solutions=False).solution(0))
    assert (m.x.value, m.dual[m.least]) == pytest.approx((2, 4))
    m.least.lb = 3
    solve(m)
    assert (m.x.value, m.dual[m.least]) == pytest.approx((3, 6))


def test_piecewise_in_its_default_form():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    heights = [0, 3, 1, 4, 0]
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2, 3, 4], f_rule=heights, pw_constr_type="EQ")
    m.cost = pyo.Objective(expr=m.y + 2 * (m.x - 2) ** 2)
    assert pyo.check_optimal_termination(solve(m))
    assert (m.x.value, m.y.value) == pytest.approx((2, 1), abs=1e-5)


@pytest.mark.parametrize(("kind", "expected"), [(1, [0, 0, 0, 4]), (2, [0, 0, 2, 4])])
def test_special_ordered_sets(kind, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum((m.x[j] - at) ** 2 for j, at in enumerate([3, 1, 2, 4])))
    m.set = pyo.SOSConstraint(var=m.x, sos=kind)
    assert pyo.check_optimal_termination(solve(m))
    assert [x.value for x in m.x.values()] == pytest.approx(expected, abs=1e-5)


def test_complementarity():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    for load in (False, True):
        outcome = solve(m, load_solutions=load)
        m.solutions.load_from(outcome)
        assert pyo.check_optimal_termination(outcome)
        assert (m.x.value, m.y.value) == pytest.approx((0, 2), abs=1e-5)
        assert m.either.ctype is Complementarity


@pytest.mark.parametrize("sense", [MIN, MAX])
def test_the_newer_interface(sense, tmp_path):
    m, log = small(sense), io.StringIO()
    solver = factory.SolverFactory("bbbx")
    outcome = solver.solve(m, tee=log, time_limit=60, rel_gap=1e-7, working_dir=tmp_path / "kept")
    assert solver.available() and outcome.solution_status is results.SolutionStatus.optimal
    found = outcome.incumbent_objective, outcome.objective_bound
    assert found == pytest.approx([sense * 11.16] * 2)
    assert (m.k.value, m.dual[m.least]) == (3, pytest.approx(sense * 2))
    assert outcome.solution_loader.get_duals([m.least]) == {m.least: pytest.approx(sense * 2)}
    assert "incumbent" in log.getvalue() and outcome.solver_log == log.getvalue()
    assert {path.suffix for path in tmp_path.glob("kept/*/*")} == {".nl", ".sol"}


def test_the_newer_interface_without_an_optimum():
    m, solver = small(), factory.SolverFactory("bbbx")
    lenient = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    m.k.value, m.x.value = 7, 2
    outcome = solver.solve(m, solver_options={"node_limit": 0}, **lenient)
    assert outcome.termination_condition is results.TerminationCondition.iterationLimit
    assert outcome.solution_status is results.SolutionStatus.feasible
    assert outcome.solution_loader.get_vars([m.k])[m.k] == 7

    m.never = pyo.Constraint(expr=m.x <= 1)
    outcome = solver.solve(m, **lenient)
    assert outcome.termination_condition is results.TerminationCondition.provenInfeasible
    with pytest.raises(util.NoSolutionError):
        outcome.solution_loader.load_vars()
    with pytest.raises(util.NoOptimalSolutionError, match="no point is feasible"):
        solver.solve(m)


def test_the_newer_solver_behind_the_older_factory():
    m = small()
    assert pyo.check_optimal_termination(pyo.SolverFactory("bbbx_v2").solve(m)) and m.k.value == 3


def test_the_newer_interface_leaves_stale_what_it_did_not_solve_for():
    m = small()
    m.unused = pyo.Var()
    m.unused.value = m.x.value = 5
    factory.SolverFactory("bbbx").solve(m)
    assert m.unused.stale and not m.x.stale


def test_the_newer_interface_without_an_objective():
    m = small()
    m.cost.deactivate()
    outcome = factory.SolverFactory("bbbx").solve(m)
    assert (outcome.incumbent_objective, outcome.objective_bound) == (None, None) and m.x.value >= 2
