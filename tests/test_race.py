"""The rules of benchmarks/race.py, and one small race."""

import csv
import importlib
import math
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def score(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    scores = importlib.import_module("race_scores")
    instance = scores.Instance("profit", Path(), convex=True, maximize=True, optimum=100.0)
    good = {"status": "optimal", "seconds": 1.0, "ended": True, "value": 99.99, "bound": 100.0}
    return lambda **changes: scores.Score(instance, "bbbx", scores.Run(**good | changes), 10.0)


@pytest.mark.parametrize(
    ("changes", "found", "seconds", "fault"),
    [
        ({}, True, 1, ""),
        ({"status": "feasible", "ended": False, "bound": math.inf}, True, 10, ""),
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


def test_a_small_race(shared, tmp_path):
    command = [sys.executable, BENCHMARKS / "race.py", "--solvers", "bbbx", "--instances", "alan"]
    table = subprocess.check_output([*command, "--csv", tmp_path / "race.csv"], text=True)
    (run,) = csv.DictReader((tmp_path / "race.csv").read_text().splitlines())
    assert float(run["value"]) == pytest.approx(2.925, rel=3e-4)
    assert run["false"] == ""
    assert "false answers" in table
