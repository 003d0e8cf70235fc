"""The rules of benchmarks/race.py, and one small race."""

import csv
import dataclasses
import importlib
import logging
import math
import subprocess
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from nl_files import PLANT, PLANT_OPTIMUM
from places import ROOT

from bbbx.compiled._progress import CompileProgress

BENCHMARKS = ROOT / "benchmarks"


@pytest.fixture
def race(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("race")


@pytest.fixture
def score(race):
    scores = importlib.import_module("race_scores")
    instance = scores.Instance("profit", Path(), True, maximize=True, optimum=100.0, group="convex")
    good = {"status": "optimal", "seconds": 1.0, "claims_proof": True, "value": 99.99, "bound": 100}

    def scored(solver="bbbx", name="profit", **changes):
        named = dataclasses.replace(instance, name=name)
        return scores.Score(named, solver, scores.Run(**good | changes), 10.0)

    return scored


@pytest.mark.parametrize(
    ("changes", "found", "seconds", "fault"),
    [
        ({}, True, 1, ""),
        ({"status": "feasible", "claims_proof": False, "bound": math.inf}, True, 10, ""),
        ({"seconds": 11.0}, True, 10, ""),
        ({"status": "feasible", "value": 99.9}, False, 10, ""),
        ({"value": 99.9}, False, 10, "wrong optimal"),
        ({"status": "infeasible", "value": None}, False, 10, "wrong infeasible"),
        ({"violation": 2e-6}, True, 10, "violated point"),
        ({"bound": 99.99}, True, 10, "bound 99.99 past the optimum"),
        ({"status": "crashed", "value": None, "error": "KeyError"}, False, 10, "crash: KeyError"),
    ],
)
def test_how_a_run_is_scored(score, changes, found, seconds, fault):
    scored = score(**changes)
    assert (scored.found, scored.seconds, scored.fault) == (found, seconds, fault)


def summary_of(race, scores):
    return [" ".join(line.split()) for line in race.race_report.summary(scores)]


def test_the_table_counts_the_limit_for_a_run_without_a_proof(race, score):
    scores = [
        score(),
        score("baseline", status="feasible", claims_proof=False),
        score("scip", seconds=4.0),
        score("shot", seconds=0.1, value=90.0),
    ]
    lines = summary_of(race, scores)
    assert lines[:6] == [
        "convex runs proved found point mean",
        "bbbx 1 1 1 1 1.00 s",
        "baseline 1 0 1 1 10.00 s",
        "scip 1 1 1 1 4.00 s",
        "shot 1 0 0 1 10.00 s",
        "the best peer 1 1 1 1 4.00 s",
    ]
    assert "bbbx against baseline: mean × 0.10, proved +1, found +0" in lines
    assert "only bbbx proved profit" in lines


def test_the_best_peer_has_what_any_peer_has(race, score):
    values = {"a": (None, 100.0), "b": (100.0, 90.0), "c": (None, 90.0), "d": (None, None)}
    scores = [
        score(solver, name, claims_proof=False, value=value)
        for name, pair in values.items()
        for solver, value in zip(("scip", "shot"), pair, strict=True)
    ]
    assert "the best peer 4 0 2 3 10.00 s" in summary_of(race, scores)


def test_the_distances_are_over_what_neither_proved(race, score):
    def stopped(solver, name, value, bound):
        return score(solver, name, status="feasible", claims_proof=False, value=value, bound=bound)

    scores = [
        *(score("bbbx", "a"), stopped("scip", "a", 100.0, 100.0)),
        *(stopped("bbbx", "b", 100.0, 100.0), score("scip", "b")),
        *(stopped("bbbx", "c", 99.0, 110.0), stopped("scip", "c", None, 105.0)),
        *(stopped("bbbx", "d", 98.0, math.inf), stopped("scip", "d", None, 101.0)),
        *(stopped("bbbx", "e", None, 150.0), stopped("scip", "e", 100.0, None)),
    ]
    lines = summary_of(race, scores)
    start = lines.index(
        "median distance from the optimum, on the 3 that neither bbbx nor scip proved:"
    )
    assert lines[start + 1 : start + 3] == [
        "bbbx point 2.00% bound 50.00%",
        "scip point inf% bound 5.00%",
    ]
    assert not any("distance" in line for line in summary_of(race, scores[:4]))


def test_the_sets_and_who_runs_on_them(race, shared):
    assert shared / "minlplib" == race.FOLDER
    sizes = {"small": 100, "convex": 47, "other": 53, "medium": 58, "global": 133}
    assert {name: len(race.chosen_instances(None, [name])) for name in sizes} == sizes
    pairs = race.entries(race.chosen_instances(None, None), ["bbbx", "scip", "bonmin", "shot"])
    counts = Counter(solver for _, solver in pairs)
    assert counts == {"bbbx": 100, "scip": 100, "bonmin": 47, "shot": 47}


def test_a_run_is_repeated_if_helpers_compiled_for_it(race, monkeypatch):
    worker, runs, sent = importlib.import_module("race_worker"), [], []

    def solve(task, log):
        if not runs:
            CompileProgress([], logging.getLogger("bbbx").warning).announce(cores=2)
        runs.append(task)
        return len(runs)

    monkeypatch.setitem(worker.SOLVERS, "bbbx", ("bbbx", solve))
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    pipe = SimpleNamespace(send=sent.append)
    assert [worker._afresh("task", None, pipe) for _ in range(2)] == [2, 3]
    assert sent == ["compiling"]


def test_a_small_race_against_a_baseline(race, tmp_path, monkeypatch):
    monkeypatch.setenv("BBBX_SHARED", str(tmp_path))
    (folder := tmp_path / "minlplib").mkdir()
    for name in ("plant", *race.WARM_UP):
        (folder / f"{name}.nl").write_text(PLANT)
    (folder / "index.csv").write_text(
        f"name,convex,sense,optimum\nplant,True,max,{PLANT_OPTIMUM}\n"
    )
    command = [sys.executable, BENCHMARKS / "race.py", "--solvers", "bbbx"]
    command += ["--baseline", BENCHMARKS.parent, "--no-flag", "--csv", tmp_path / "race.csv"]
    table = subprocess.check_output(command, text=True)
    runs = list(csv.DictReader((tmp_path / "race.csv").read_text().splitlines()))
    assert [run["solver"] for run in runs] == ["bbbx", "baseline"]
    for run in runs:
        assert float(run["value"]) == pytest.approx(PLANT_OPTIMUM, rel=3e-4)
        assert (run["proved"], run["false"]) == ("True", "")
    assert "false answers of bbbx: 0" in table
