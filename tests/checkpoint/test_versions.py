"""The global search in a checkpoint, and the files that earlier releases left of its problems."""

import json
import shutil

import jax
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


def test_a_file_of_version_3_resumes(tmp_path):
    file = copy_of("checkpoint-3.json", tmp_path)
    saved, trace = search_in(file), FORMAT.read(file)["problem"]["trace"]
    at_once = bbbx.solve(PROBLEM, checkpoint=file, node_limit=0)
    assert at_once.fun == pytest.approx(saved["incumbents"][0]["value"])
    if trace["releases"]["jax"] == jax.__version__:  # another may trace it otherwise
        assert at_once.stats.splits == saved["counters"]["splits"] > 0
    assert_proved(bbbx.solve(PROBLEM, checkpoint=file))


def test_a_finished_file_of_version_2_is_still_optimal(tmp_path):
    file = copy_of("checkpoint-2.json", tmp_path)
    old = FORMAT.read(file)
    finished = bbbx.solve(PROBLEM, checkpoint=file)
    assert FORMAT.read(file)["options"]["abs_gap"] == old["options"]["abs_gap"] == 1e-9
    file.write_text(FORMAT._replace(version=2).dumps({**old, "search": search_in(file)}))
    again = bbbx.solve(PROBLEM, checkpoint=file, node_limit=0)
    assert_proved(again)
    assert again.stats.nodes == finished.stats.nodes


def in_small_units():
    """The least k with k² ≥ 40 is 7. Its fixture holds k = 0, which misses the row by 4e-8."""
    return bbbx.Problem(lambda k: k, bbbx.Integer(0, 9), inequalities=lambda k: 1e-9 * (40 - k * k))


def test_an_old_point_that_only_an_absolute_tolerance_accepts_is_dropped(tmp_path):
    file = copy_of("checkpoint-2-small-units.json", tmp_path)
    assert (search_in(file)["stage"], search_in(file)["incumbents"][0]["x"]) == ("done", [0])
    assert_proved(bbbx.solve(in_small_units(), checkpoint=file), 7)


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
