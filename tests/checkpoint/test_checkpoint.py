import hashlib
import json
import logging
import shutil
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from long_searches import TARGET, assert_best, assert_honest, lattice, nearest_half
from places import ROOT

import bbbx
from bbbx.base import _json_file
from bbbx.checkpoint import _checkpoint
from bbbx.testing import check_result, random_case

FIXTURE = ROOT / "tests" / "fixtures" / "checkpoint-1.json"
PROBLEM = lattice()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a search.json"


@pytest.fixture
def saved(file):
    """A search with keep=20 that was stopped by a node limit."""
    shutil.copy(FIXTURE, file)
    return file


def in_pieces(problem, file, nodes, **options):
    results = []
    while not results or results[-1].stopped_by != "finished":
        assert len(results) < 2000
        results.append(bbbx.solve(problem, checkpoint=file, node_limit=nodes, **options))
    return results


def refusal(file, problem=PROBLEM, **options):
    before = file.read_bytes()
    with pytest.raises(bbbx.InputError) as error:
        bbbx.solve(problem, checkpoint=file, **{"keep": 20, **options})
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]
    return str(error.value)


@pytest.mark.parametrize("options", [{}, {"classic": True}, {"ranker": "index"}], ids=str)
def test_a_search_in_pieces_finds_what_enumeration_does(file, options):
    results = in_pieces(PROBLEM, file, 150, keep=20, **options)
    assert len(results) > 3
    assert_best(results[-1], keep=20)
    for count, result in enumerate(results[:-1], 1):
        assert_honest(result)
        assert result.stats.nodes == 150 * count
    assert [r.bound for r in results] == sorted(r.bound for r in results)


def test_a_search_with_cuts_resumes(shared, file):
    problem = bbbx.read_nl(shared / "minlplib" / "sssd12-05.nl")
    results = in_pieces(problem, file, 500)
    assert len(results) > 1
    assert results[-1].status == "optimal"
    assert results[-1].fun == pytest.approx(281408.6352, rel=2e-6)
    assert all(result.bound <= 281408.6353 for result in results)


@pytest.mark.parametrize("kind", ["convex", "nonconvex", "boolean", "mixed", "infeasible"])
def test_every_kind_of_problem_resumes_after_every_other_node(tmp_path, kind):
    for seed in range(3):
        case = random_case(kind, seed)
        results = in_pieces(case.problem, tmp_path / str(seed), 2, prove=True)
        for result in results:
            check_result(case, result, proved=result is results[-1])


def test_a_file_of_version_1_still_resumes(saved):
    at_once = bbbx.solve(PROBLEM, checkpoint=saved, keep=20, node_limit=0)
    assert (at_once.stats.nodes, at_once.status, len(at_once.solutions)) == (300, "feasible", 20)
    assert_best(bbbx.solve(PROBLEM, checkpoint=saved, keep=20), keep=20)


def test_saving_again_without_a_step_changes_nothing(saved):
    bbbx.solve(PROBLEM, checkpoint=saved, keep=20, node_limit=0)
    then, now = (json.loads(path.read_text())["data"]["search"] for path in (FIXTURE, saved))
    assert then["pseudo_costs"] and now["pseudo_costs"] == then["pseudo_costs"]
    assert now["sweep"]["paths"] == then["sweep"]["paths"]
    assert now["counters"].items() >= then["counters"].items()


def test_a_finished_search_returns_at_once(file):
    first = bbbx.solve(PROBLEM, checkpoint=file)
    again = bbbx.solve(PROBLEM, checkpoint=file, criterion=lambda node: 1 / 0, node_limit=0)
    assert_best(again)
    assert (again.bound, again.stats.nodes) == (first.bound, first.stats.nodes)


def test_a_proof_can_be_asked_for_later(file):
    wavy = bbbx.Problem(lambda x: jnp.sum(jnp.sin(1.7 * x) * x), bbbx.Integer(-9, 9, shape=2))
    assert bbbx.solve(wavy, checkpoint=file, prove=False).status == "feasible"
    result = bbbx.solve(wavy, checkpoint=file, prove=True)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(2 * min(np.sin(1.7 * k) * k for k in range(-9, 10)))
    assert "prove=True" in refusal(file, wavy, keep=1)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_and_errors_save_the_search(file, error):
    calls = iter(range(100))

    def criterion(node):
        if next(calls, None) is None:
            raise error
        return nearest_half(node)

    try:
        stopped = bbbx.solve(PROBLEM, checkpoint=file, keep=20, criterion=criterion)
    except ZeroDivisionError as raised:
        stopped = raised.result
    assert stopped.stopped_by == "interrupt"
    assert json.loads(file.read_text())["data"]["search"]["counters"]["accepted"] >= 100
    assert_best(bbbx.solve(PROBLEM, checkpoint=file, keep=20), keep=20)


def test_sigterm_saves_and_then_takes_its_course(file):
    saved_by_then = []

    def terminate(result):
        signal.raise_signal(signal.SIGTERM)

    def handler(*details):
        saved_by_then.append(file.exists())

    previous = signal.signal(signal.SIGTERM, handler)
    try:
        stopped = bbbx.solve(PROBLEM, checkpoint=file, callback=terminate)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (stopped.stopped_by, saved_by_then) == ("interrupt", [True])
    assert_best(bbbx.solve(PROBLEM, checkpoint=file))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_search_killed_with_sigkill_resumes(workers):
    script = ROOT / "benchmarks" / "kill_resume.py"
    command = [sys.executable, script, "--tries", "1", "--kills", "1", "--workers", str(workers)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "1 of 1" in done.stdout


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (PROBLEM, {"args": np.nextafter(TARGET, 0)}, "the args differ"),
        (lattice(top=4), {}, "their bounds differ"),
        (lattice(budget=12.001), {}, "the constraints differ"),
        (lattice(scale=1 + 1e-7), {}, "the objective differs"),
        (lattice(maximize=True), {}, "the sense"),
        (lattice(convex=True), {}, "needs convex=None"),
        (PROBLEM, {"rel_gap": 1e-9}, "needs rel_gap=1e-06 or more"),
        (PROBLEM, {"keep": 21}, "needs keep=20 or less"),
        (PROBLEM, {"classic": True}, "needs classic=False"),
        (PROBLEM, {"record": True}, "record=True"),
    ],
)
def test_a_file_for_something_else_is_refused(saved, problem, options, cause):
    assert cause in refusal(saved, problem, **options)


def test_a_big_m_row_does_not_hide_a_change_in_its_neighbours(file):
    def switches(limit):
        def rows(x):
            return jnp.append(x[:40] - 1e12 * x[40:] - 1, x[0] - limit)

        return bbbx.Problem(jnp.sum, bbbx.Integer(0, 9, shape=80), inequalities=rows)

    bbbx.solve(switches(5.0), checkpoint=file, keep=20, node_limit=1)
    assert "the constraints differ" in refusal(file, switches(5.0001))


def test_bounds_taken_on_the_users_word_need_that_word_again(file):
    bbbx.solve(lattice(convex=True), checkpoint=file, keep=20, node_limit=30)
    assert "needs convex=True" in refusal(file)


def test_rounding_and_other_plugins_are_no_obstacle(saved):
    options = {"keep": 3, "rel_gap": 2e-6, "criterion": "pseudo-cost", "ranker": "index"}
    assert_best(bbbx.solve(lattice(scale=1 + 1e-14), checkpoint=saved, **options), keep=3)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: "", "damaged"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"nodes":300', '"nodes":301'), "checksum"),
        (lambda text: text.replace('"version":1', '"version":99'), "newer bbbx"),
        (lambda text: text.replace("bbbx checkpoint", "bbbx result"), "not a bbbx checkpoint"),
        (lambda text: '{"a":' * 100_000, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, damage, cause):
    saved.write_text(damage(saved.read_text()))
    assert cause in refusal(saved)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (("incumbents", 0, "value"), -1.0, "does not hold"),
        (("incumbents", 0, "x"), [0.5] + [3.0] * 7, "does not hold"),
        (("incumbents", 0, "x"), [0.5], "damaged"),
        (("sweep", "paths", 0, 0, 0), 0, "not an integer variable"),
        (("sweep", "paths", 0, 0, 0), 99, "damaged"),
        (("sweep", "paths", 0, 0, 2, 2), 0, "a wing runs"),
        (("sweep", "closed_bound"), "nan", "NaN"),
        (("stage",), "later", "damaged"),
    ],
)
def test_wrong_data_under_a_right_checksum_is_refused(saved, place, value, cause):
    document = json.loads(saved.read_text())
    part = document["data"]["search"]
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    canonical = json.dumps(document["data"], sort_keys=True, separators=(",", ":"))
    document["sha256"] = hashlib.sha256(canonical.encode()).hexdigest()
    saved.write_text(json.dumps(document))
    assert cause in refusal(saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_again_resumes(saved, encoding):
    text = json.dumps(json.loads(saved.read_text()), indent=2)
    saved.write_text(text, encoding=encoding, newline="\r\n")
    assert bbbx.solve(PROBLEM, checkpoint=saved, keep=20, node_limit=1).stats.nodes == 301


@pytest.mark.parametrize("name", ["no folder/search.json", "."])
def test_a_path_that_cannot_be_written_is_reported_before_the_search(tmp_path, name):
    untraceable = bbbx.Problem(lambda x: 1 / 0, bbbx.Boolean())
    with pytest.raises(bbbx.InputError, match="cannot write"):
        bbbx.solve(untraceable, checkpoint=tmp_path / name)


@pytest.mark.parametrize("given", ["", 3, True])
def test_a_checkpoint_must_be_a_path(given):
    with pytest.raises(bbbx.InputError, match="checkpoint must be the path"):
        bbbx.solve(PROBLEM, checkpoint=given)


def test_a_full_disk_costs_neither_the_old_file_nor_the_result(saved, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_json_file.os, "fsync", full)
    monkeypatch.setattr(_checkpoint, "SAVE_SECONDS", 0.0)
    with caplog.at_level(logging.WARNING, "bbbx"):
        assert_best(bbbx.solve(PROBLEM, checkpoint=saved, keep=20), keep=20)
    assert caplog.text.count("No space left") > 1
    assert saved.read_bytes() == FIXTURE.read_bytes()
    assert list(saved.parent.iterdir()) == [saved]
