"""Planted faults, each of which the debug solution must blame at the step that makes it."""

from dataclasses import replace

import numpy as np
import pytest

import bbbx
from bbbx.api import _set_up
from bbbx.cuts import _rounds
from bbbx.cuts._separation import Separator, Timing
from bbbx.lp._rows import Rows
from bbbx.search.method import _branching
from bbbx.search.nodes._node_result import NodeEvaluator
from bbbx.search.nodes._spatial_bounder import SpatialBounder
from bbbx.search.state._incumbents import Incumbents
from bbbx.testing import (
    Case,
    CheckError,
    check_result,
    debug_solution,
    forced_cuts,
    forced_tangents,
    paper_example,
    random_case,
)
from bbbx.testing._kinds import KINDS


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "-" not in kind or "lot" in kind])
def test_a_sound_solve_loses_nothing(kind):
    case = random_case(kind, 1, max_variables=3)
    with debug_solution(case), forced_tangents(), forced_cuts():
        result = bbbx.solve(case.problem, node_limit=500)
    check_result(case, result, proved=False)
    assert (case.solution is None) == (case.optimum is None or np.isinf(case.optimum))


@pytest.fixture
def no_cutoff(monkeypatch):
    """Once the optimum is found, it may be dropped."""
    monkeypatch.setattr(Incumbents, "add", lambda self, point: None)


def blames(case, step, **options):
    with pytest.raises(CheckError, match=f"is lost by .*{step}"), debug_solution(case):
        bbbx.solve(case.problem, node_limit=200, **options)


def test_a_bound_of_presolve(monkeypatch):
    def prepare(*arguments, sound=_set_up.prepare, **options):
        presolved = sound(*arguments, **options)
        return replace(presolved, lower=presolved.lower + 2)

    monkeypatch.setattr(_set_up, "prepare", prepare)
    blames(paper_example(), "presolve")


def test_a_refusal(monkeypatch):
    def weigh(self, problem, answer, bound, sound=NodeEvaluator.weigh):
        return sound(self, problem, answer, np.inf if problem.lower[0] == 1 else bound)

    monkeypatch.setattr(NodeEvaluator, "weigh", weigh)
    blames(paper_example(), r"a refusal \(infeasible\)", backend="slsqp", classic=True)


def test_a_fixing(monkeypatch):
    def branch(self, *arguments, sound=_branching.IntegerBrancher.branch):
        separation = sound(self, *arguments)
        self._node.lower[(separation.variable + 1) % 3] = 2
        return separation

    monkeypatch.setattr(_branching.IntegerBrancher, "branch", branch)
    blames(paper_example(), "fixings .* at node 1 ")


def test_a_range_of_the_global_search(monkeypatch, no_cutoff):
    def relax(self, node, *arguments, sound=SpatialBounder.__call__):
        node.upper[0] = min(node.upper[0], 6.0)
        return sound(self, node, *arguments)

    monkeypatch.setattr(SpatialBounder, "__call__", relax)
    well = bbbx.Problem(lambda x: -1 / (1 + (x - 7) ** 2), bbbx.Real(0, 10))
    blames(Case(well, -1.0, solution=7.0), "fixings")


@pytest.mark.parametrize("kind", ["semi-continuous", "mixed-lagrangian"])
def test_a_cut(monkeypatch, no_cutoff, kind):
    case = random_case(kind, 0)
    j = int(np.argmax(case.problem.variables.integer))
    sign = 1.0 if case.solution[j] > case.problem.variables.lower[j] else -1.0
    place, limit = np.zeros(1, np.int64), np.array([sign * case.solution[j] - 1])
    wrong = Rows.of(place, place + j, np.array([sign]), limit)
    planted = Separator("planted", Timing.ANY_NODE, lambda formulation: lambda at: wrong)
    monkeypatch.setattr(_rounds, "SEPARATORS", [planted])
    with forced_tangents(), forced_cuts():
        blames(case, "a cut of the kind 'planted'")


def test_a_case_without_its_solution_is_refused():
    with pytest.raises(bbbx.InputError, match="with a solution"):
        debug_solution(replace(paper_example(), solution=None)).__enter__()
