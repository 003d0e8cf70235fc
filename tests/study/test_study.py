import csv
import math
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bbbx
from bbbx.parallel._processes import map_tasks
from bbbx.study import Run, Study, abadie, colville
from bbbx.testing import paper_example


def test_the_rankings_reproduce_the_papers_table(shared):
    text = (shared / "paper" / "akoka-1977.txt").read_text(encoding="utf-8")
    rows = re.findall(r"^(?:CRITERIA)?\t[1-5]((?:\t\d\.\d{3}){8})$", text, re.MULTILINE)
    times = np.array([row.split() for row in rows], dtype=float).T
    assert abadie(times) == pytest.approx([1.33315, 1.43964, 1.24240, 1.20746, 1.47345], abs=6e-6)
    assert colville(times) == pytest.approx(
        [0.00771, -0.31692, 0.18115, 0.15631, -0.02824], abs=6e-6
    )


def test_ties_and_failures():
    assert abadie([[0.1, 0.1, 0.1], [1, 2, 3]]) == pytest.approx([1, 1.5, 2])
    assert colville([[0.1, 0.1, 0.1], [1, 2, 3]]) == pytest.approx([0.5**0.5, 0, -(0.5**0.5)])
    times = [[1, 2], [math.nan, 50], [math.nan, math.nan]]
    assert abadie(times).tolist() == [math.inf, 1.5]
    assert colville(times) == pytest.approx([-math.inf, -0.5])


@pytest.mark.parametrize("times", [[1, 2], [[]], [[1, -1]], [["fast"]]])
def test_a_bad_table_is_refused(times):
    with pytest.raises(bbbx.InputError, match="times"):
        abadie(times)


def study_of(times, failed=(), methods=("a", "b", "c")):
    def run(i, j):
        stats = bbbx.Stats(seconds=times[i][j], optimizations=int(times[i][j]))
        result = bbbx.Result(None, -1.5, -1.5, bbbx.Status.OPTIMAL, "finished", "", stats)
        return Run(f"p{i}", methods[j], result, "broke" if (i, j) in failed else None)

    runs = tuple(run(*cell) for cell in np.ndindex(np.shape(times)))
    return Study(tuple(f"p{i}" for i in range(len(times))), methods, runs)


def test_probes_count_as_optimizations_in_the_third_ranking():
    study = study_of([[10, 20, 30]])
    study.runs[0].result.stats.probes = 15
    assert study.optimizations.tolist() == [[25, 20, 30]]
    assert [standing.method for standing in study.rankings["optimizations"]] == ["b", "a", "c"]


cells = st.tuples(st.integers(0, 3), st.integers(0, 2))


@given(arrays(float, (4, 3), elements=st.floats(1, 1000)), st.sets(cells, max_size=4), cells)
def test_a_failure_never_lifts_a_method_above_one_that_solved_as_many(times, failed, cell):
    failed -= {cell}
    before, after = study_of(times, failed).rankings, study_of(times, failed | {cell}).rankings
    for name in before:
        old, new = (
            {s.method: s for s in ranking[name]}["abc"[cell[1]]] for ranking in (before, after)
        )
        assert new.place >= old.place


def test_names_stay_text(tmp_path):
    study = study_of([[1, 2, 4]], {(0, 2)}, ("=1+1", "\x1b[31mred", "c"))
    assert "\x1b" not in str(study)
    study.to_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    columns = ("method", "status", "fun", "abadie_score", "abadie_place")
    assert [[row[column] for column in columns] for row in rows] == [
        ["'=1+1", "optimal", "-1.5", "1.0", "1"],
        ["\\x1b[31mred", "optimal", "-1.5", "2.0", "2"],
        ["c", "failed", "-1.5", "", "3"],
    ]
    with pytest.raises(bbbx.InputError, match="cannot write"):
        study.to_csv(tmp_path / "absent" / "study.csv")


def test_the_default_study_is_the_papers():
    study = bbbx.compare({"example": paper_example().problem}, classic=True)
    assert study.times.shape == (1, 5)
    assert [run.result.fun for run in study.runs] == [829] * 5
    assert [run.result.stats.accepted for run in study.runs[:2]] == [13, 8]
    for word in ("φ", "NTE", "NTO", "NSPA", "NRFT", "Abadie", "Colville", "Optimizations"):
        assert word in str(study)


def test_files_and_combinations(shared):
    paths = [shared / "minlplib" / f"{name}.nl" for name in ("alan", "nvs03")]
    study = bbbx.compare(paths, rankers=["index", "none"], backends=["grg", "slsqp"], convex=True)
    assert study.problems == ("alan", "nvs03")
    assert study.methods == ("grg / index", "grg / none", "slsqp / index", "slsqp / none")
    assert [run.result.fun for run in study.runs] == pytest.approx([2.925] * 4 + [16] * 4)
    assert np.isfinite(study.times).all()


def test_errors_and_limits_show_as_failed():
    criteria = {"broken": lambda node: 1 / 0, "slow": "nearest-integer", "quick": "nearest-half"}
    study = bbbx.compare(paper_example().problem, criteria=criteria, classic=True, node_limit=32)
    assert np.isnan(study.times).tolist() == [[True, True, False]]
    assert "failed: ZeroDivisionError" in str(study)
    assert "failed: stopped by the node limit" in str(study)
    assert {ranking[0].method for ranking in study.rankings.values()} == {"quick"}


@pytest.mark.parametrize("maximize", [False, True])
def test_a_worse_optimum_fails(monkeypatch, maximize):
    def solve(problem, *, criterion, node_limit=None, callback=None, progress=None, retrace=True):
        fun = {"nearest-half": 1.0, "max-min": 2.0, "degradation": None}[criterion]
        status = bbbx.Status.FEASIBLE if fun else bbbx.Status.INFEASIBLE
        return bbbx.Result(None, fun, 0.0, status, bbbx.StoppedBy.FINISHED, "", bbbx.Stats())

    monkeypatch.setattr(bbbx, "solve", solve)
    problem = bbbx.Problem(lambda k: k, bbbx.Boolean(), maximize=maximize)
    study = bbbx.compare([problem], criteria=["nearest-half", "max-min", "degradation"])
    assert np.isnan(study.times).tolist() == [[maximize, not maximize, True]]


def test_tracing_comes_before_the_first_timed_run(monkeypatch):
    solve, log = bbbx.solve, []

    def objective(k):
        log.append("traced")
        return (k - 0.4) ** 2

    def watched(problem, **options):
        log.append("warm-up" if "node_limit" in options else "timed")
        return solve(problem, **options)

    monkeypatch.setattr(bbbx, "solve", watched)
    bbbx.compare([bbbx.Problem(objective, bbbx.Integer(0, 3))])
    assert "traced" in log
    assert log[-5:] == ["timed"] * 5


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        ([], {}, "at least one problem"),
        ([3], {}, "must be a bbbx.Problem"),
        (["absent.nl"], {}, "absent.nl"),
        ([3], {"criteria": ["nearest"]}, "unknown criterion"),
        ([3], {"criteria": []}, "at least one criterion"),
        ([3], {"criterion": "max-min"}, "being compared"),
        ([3], {"timelimit": 3}, "no option 'timelimit'"),
        ([3], {"workers": 0}, "workers"),
        ([3], {"executor": "dask"}, "executor"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(problems, options, message):
    with pytest.raises(bbbx.InputError, match=message):
        bbbx.compare(problems, **options)


def test_workers_take_lambdas_from_an_unguarded_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import os, bbbx
parent = os.getpid()
def elsewhere(node):
    assert os.getpid() != parent
    return bbbx.Branch(node.candidates[0], True)
problems = [bbbx.Problem(lambda k, c=c: (k - c) ** 2, bbbx.Integer(0, 9)) for c in (2.4, 6.7)]
study = bbbx.compare(problems, criteria=[elsewhere], classic=True, workers=2)
print([float(run.result.x) for run in study.runs])
""")
    assert subprocess.check_output([sys.executable, script], text=True) == "[2.0, 7.0]\n"


def test_tasks_run_on_any_executor():
    distributed = pytest.importorskip("distributed")
    client = distributed.Client(
        processes=False, n_workers=1, dashboard_address=None, host="127.0.0.1", protocol="tcp"
    )
    with client, ThreadPoolExecutor(2) as threads:
        for executor in (client, threads):
            assert map_tasks(lambda k: k * k, [3, 1, 3], executor=executor) == [9, 1, 9]
            with pytest.raises(ZeroDivisionError):
                map_tasks(lambda k: 1 / k, [1, 0], executor=executor)
