"""The `bbbx` command."""

import csv
import dataclasses
import json
import os
import subprocess
import sys

import pytest
from nl_files import PLANT, PLANT_OPTIMUM, PLANT_POINT, as_binary

import bbbx
from bbbx.cli._main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("bbbx_options", raising=False)
    (tmp_path / "plant.nl").write_text(PLANT)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        assert main(list(map(str, words))) == status
        printed = capsys.readouterr()
        assert status == 0 or not printed.out
        return printed.err if status else printed.out

    return run


def test_the_summary_has_the_names(run, folder):
    (folder / "plant.col").write_text("heat\n[bold]units\nslack\nbackup\n")
    summary = run("solve", "plant.nl")
    assert all(word in summary for word in ("optimal", "25.79", "heat", "[bold]units"))


def test_json_has_the_fields_of_the_result(run):
    result = json.loads(run("solve", "plant.nl", "--json", "--trace", "--progress", "--keep", 2))
    assert {"gap", "success", *(f.name for f in dataclasses.fields(bbbx.Result))} <= result.keys()
    assert (result["status"], result["stopped_by"]) == ("optimal", "finished")
    assert result["fun"] == pytest.approx(PLANT_OPTIMUM)
    assert result["x"] == pytest.approx(PLANT_POINT, abs=1e-5)
    assert result["solutions"][0] == {"x": result["x"], "fun": result["fun"]}
    assert result["stats"]["optimizations"] >= 1
    assert len(result["trace"].splitlines()) > 1


def test_json_has_null_for_what_is_not_finite(run):
    result = json.loads(run("solve", "plant.nl", "--json", "--time-limit", 0))
    assert (result["status"], result["stopped_by"]) == ("unknown", "time_limit")
    assert [result[name] for name in ("x", "fun", "bound", "gap")] == [None] * 4


@pytest.mark.parametrize(
    ("old", "new"), [("0 -1.0 4.0", "0 2.0 1.0"), ("0 1.0 4.5", "0 3 2"), ("0 0.0 6.0", "0 .2 .8")]
)
def test_bounds_with_nothing_between_them_are_infeasible(run, folder, old, new):
    (folder / "plant.nl").write_text(PLANT.replace(old, new))
    assert json.loads(run("solve", "plant.nl", "--json"))["status"] == "infeasible"


def test_the_shared_forms_have_their_outcomes(run, shared):
    with (shared / "nl-forms" / "index.csv").open() as index:
        forms = list(csv.DictReader(index))
    assert forms
    for form in forms:
        path, expected = shared / "nl-forms" / form["file"], form["expected"]
        if expected == "refused":
            assert "not supported" in run("solve", path, status=2)
            continue
        result = json.loads(run("solve", path, "--json"))
        if expected.isalpha():
            assert result["status"] == expected, path
        else:
            assert result["fun"] == pytest.approx(float(expected), rel=1e-6), path


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("plant.nl", "invalid choice"),
        ("solve absent\x1b.nl", "cannot read absent\\x1b.nl"),
        ("solve plant.nl --time-limit nan", "--time-limit: expected a number"),
        ("solve plant.nl --node-limit 1.5", "--node-limit: expected a whole number"),
        ("solve plant.nl --criterion best", "nearest-half"),
        ("solve plant.nl --plot-tree tree.doc", "End it in .png"),
        ("solve plant.nl --plot-tree absent/tree.png", "there is no folder absent"),
        ("compare --csv plant.nl plant.nl", "named like a model"),
        ("-AMPL", "needs a model"),
        ("plant -AMPL time_limt=5", "unknown option 'time_limt'. Did you mean 'time_limit'?"),
        ("plant -AMPL convex=maybe", "convex must be 1 or 0"),
        ("plant -AMPL time_limit", "has no value"),
    ],
)
def test_bad_input_gets_a_message(run, folder, words, message):
    assert message in run(*words.split(), status=2)
    assert os.listdir(folder) == ["plant.nl"]
    assert (folder / "plant.nl").read_text() == PLANT


def test_pictures_are_written(run, folder):
    pytest.importorskip("matplotlib")
    run("solve", "plant.nl", "--plot-tree", "tree.svg", "--plot-progress", "progress.png")
    assert "<svg" in (folder / "tree.svg").read_text()
    assert (folder / "progress.png").read_bytes().startswith(b"\x89PNG")


def test_a_picture_without_matplotlib_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert '".[plot]"' in run("solve", "plant.nl", "--plot-tree", "tree.png", status=2)


def test_compare_writes_a_table_and_files(run, folder):
    pytest.importorskip("matplotlib")
    methods = ["--rankers", "index,none", "--criterion", "nearest-half", "--convex"]
    table = run("compare", "plant.nl", *methods, "--csv", "runs.csv", "--plot", "profile.svg")
    for text in (table, (folder / "runs.csv").read_text()):
        assert all(word in text for word in ("plant", "index", "none", "25.7"))
    assert "<svg" in (folder / "profile.svg").read_text()


def test_plugins_are_listed(run):
    listing = run("plugins")
    assert all(name in listing for name in ("bbbx.backends", "grg", "pseudo-cost", "index"))


def test_the_version_needs_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "bbbx", "-v"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"bbbx {bbbx.__version__}\n"
    assert " jax\n" not in done.stderr


def sol_lines(folder):
    return (folder / "plant.sol").read_text().partition("\n\nOptions\n")[2].splitlines()


@pytest.mark.parametrize("stub", ["plant", "plant.nl"])
def test_the_sol_file_has_duals_values_and_the_code(run, folder, stub):
    (folder / "plant.nl").write_bytes(as_binary(PLANT))
    assert "optimal" in run(stub, "-AMPL", "wantsol=1")
    lines = sol_lines(folder)
    assert lines[:8] == ["3", "1", "1", "0", "4", "4", "4", "4"]
    # With t = √u, the objective's slope in u is 2(3 − t) ÷ 2t.
    assert list(map(float, lines[8:16])) == pytest.approx([0.2, 0, 0, 0, *PLANT_POINT], abs=1e-4)
    assert lines[16] == "objno 0 0"


def test_the_sol_file_repeats_the_tolerance_for_bounds(run, folder):
    (folder / "plant.nl").write_text(PLANT.replace("g3 1 1 0", "g3 1 3 0 1e-07"))
    run("plant", "-AMPL", "time_limit=0")
    assert sol_lines(folder) == ["5", "1", "3", "0", "4", "0", "4", "0", "1e-07", "objno 0 472"]


@pytest.mark.parametrize(
    ("environment", "words", "code"),
    [
        ("convex timelim 0", [], 472),
        ("criterion='nearest-half' bonmin.time_limit = 0 classic", [], 472),
        ("time_limit=0", ["time_limit=100"], 0),
    ],
)
def test_options_come_from_the_environment_and_then_the_command(
    run, folder, monkeypatch, environment, words, code
):
    monkeypatch.setenv("bbbx_options", environment)
    run("plant", "-AMPL", *words)
    assert f"objno 0 {code}" in sol_lines(folder)
