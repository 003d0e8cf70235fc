"""The global search in a checkpoint, and the files that earlier releases left of its problems."""

import json
import shutil

import pytest
from places import FIXTURES
from wavy import EGG_CRATE_OPTIMUM, egg_crate, knotted

import bbbx
from bbbx.checkpoint._checkpoint import FORMAT

PROBLEM = egg_crate()


def copy_of(name, folder):
    return shutil.copy(FIXTURES / name, folder / "search.json")


def search_in(file):
    return json.loads(file.read_text())["data"]["search"]


def assert_proved(result, optimum=EGG_CRATE_OPTIMUM):
    assert result.status == "optimal", result.message
    assert result.fun == pytest.approx(optimum, rel=2e-6)


def test_a_global_search_is_proved_in_pieces(tmp_path):
    results = []
    while not results or results[-1].stopped_by != "finished":
        assert len(results) < 100
        results.append(bbbx.solve(PROBLEM, checkpoint=tmp_path / "search.json", node_limit=15))
    assert len(results) > 2 and all(result.bound <= EGG_CRATE_OPTIMUM for result in results)
    assert_proved(results[-1])


def test_a_file_of_version_2_resumes(tmp_path):
    file = copy_of("checkpoint-2.json", tmp_path)
    saved = search_in(file)
    assert saved["stage"] == "global" and saved["sweep"]["paths"]
    result = bbbx.solve(PROBLEM, checkpoint=file)
    assert_proved(result)
    assert result.stats.splits > saved["counters"]["splits"] > 0


def test_with_another_lifted_problem_the_sweep_starts_afresh_and_keeps_its_bound(tmp_path):
    file = tmp_path / "search.json"
    first = bbbx.solve(PROBLEM, checkpoint=file, node_limit=40)
    data = FORMAT.read(file)
    data["search"]["sweep"]["lifted"] = "another"
    file.write_text(FORMAT.dumps(data))
    stopped = bbbx.solve(PROBLEM, checkpoint=file, node_limit=0)
    assert (stopped.fun, stopped.bound) == (first.fun, first.bound)
    assert_proved(bbbx.solve(PROBLEM, checkpoint=file))


@pytest.mark.parametrize("stage", ["main", "starts", "proof", "done"])
def test_a_file_of_version_1_resumes_from_each_stage(stage, tmp_path):
    file = copy_of(f"checkpoint-1-{stage}.json", tmp_path)
    saved = search_in(file)
    problem, optimum = knotted() if stage == "proof" else (PROBLEM, EGG_CRATE_OPTIMUM)
    result = bbbx.solve(problem, checkpoint=file)
    assert saved["stage"] == stage and result.stats.nodes > saved["counters"]["nodes"]
    assert_proved(result, optimum)


def test_a_result_of_version_2_still_loads():
    loaded = bbbx.Result.load(FIXTURES / "result-2.json")
    assert loaded.bound <= EGG_CRATE_OPTIMUM <= loaded.fun + 1e-9
    assert loaded.stats.splits and any(visit.ranges for visit in loaded.trace.later[0])
