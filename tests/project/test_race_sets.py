"""benchmarks/race_sets.py, on a library that is made up here."""

import csv
import importlib
import sys
import tomllib

import pytest
from nl_files import PLANT
from places import ROOT

SETS = tomllib.loads((ROOT / "benchmarks" / "race_sets.toml").read_text())
NAMES = sorted({name for members in SETS.values() for name in members.split()})
HEADER = (
    "name;application;convex;dualbound;formats;nbinvars;ncons;nintvars;nvars;objsense;primalbound"
)
ROW = "{};Café;{};25.79001;{{'nl', 'gms'}};1;5;2;4;max;25.79"
ALAN = ROW.format("alan", True)
TABLE = "\n".join([HEADER, *(ROW.format(name, name == "alan" or "") for name in NAMES), ""])
ALAN_LINE = NAMES.index("alan") + 2


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A folder with the files in minlplib/nl. The sets go to its `out`."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for module in ("race", "race_sets"):
        monkeypatch.setattr(importlib.import_module(module), "FOLDER", tmp_path / "out")
    (folder := tmp_path / "minlplib" / "nl").mkdir(parents=True)
    for name in [*NAMES, "another"]:
        (folder / f"{name}.nl").write_text(f"{PLANT}# {name}\n")
    return tmp_path


@pytest.fixture
def build(library, monkeypatch):
    def run(*flags, table=TABLE, folder="minlplib"):
        path = library / "instancedata.csv"
        if table is not None:
            path.write_bytes(table.encode() if isinstance(table, str) else table)
        monkeypatch.setattr(sys, "argv", ["race_sets.py", str(library / folder), str(path), *flags])
        sys.modules["race_sets"].main()

    return run


def index(library):
    with (library / "out" / "index.csv").open() as file:
        return {row["name"]: ",".join(row.values()) for row in csv.DictReader(file)}


def test_the_race_reads_what_is_built(library, build):
    build()
    race = sys.modules["race"]
    sizes = {"small": 100, "convex": 1, "medium": 58, "global": 133, "large": 4}
    assert {name: len(race.chosen_instances(None, [name])) for name in sizes} == sizes
    for each in race.chosen_instances(NAMES, None):
        assert each.path.read_text() == f"{PLANT}# {each.name}\n"
        assert (each.optimum, each.maximize, each.convex) == (25.79, True, each.name == "alan")
    assert index(library)["alan"] == "alan,True,max,25.79,4,3,5"
    assert set(race.WARM_UP) <= index(library).keys()
    assert not list((library / "out").rglob("another.nl"))


@pytest.mark.parametrize(
    "table",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("cp1252"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(", ", " ").replace(";", ",").replace("True", "TRUE"),
        "MINLPLib\n\n" + TABLE.replace(";", "\t"),
        f"{TABLE}\n{ALAN}\nanother;is cut short",
    ],
    ids=["mark", "utf-16", "cp1252", "crlf", "commas", "title and tabs", "more rows"],
)
def test_a_table_that_was_saved_again(library, build, table):
    build(table=table)
    assert index(library)["alan"] == "alan,True,max,25.79,4,3,5"


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (None, "there is no .nl file"),
        ("", "it is not in the table"),
        (ALAN.replace("25.79001", "25.8"), "point has 25.79, and its bound is 25.8"),
        (ALAN.replace("25.79001", "inf"), "not proved: the table has no bound"),
        (ALAN.removesuffix("25.79"), "not proved: the table has no point"),
    ],
)
def test_an_instance_that_cannot_be_raced(library, build, capsys, row, reason):
    if row is None:
        (library / "minlplib" / "nl" / "alan.nl").unlink()
    table = TABLE if row is None else TABLE.replace(ALAN, row)
    with pytest.raises(SystemExit, match=f"1 of {len(NAMES)} cannot be raced.*--partial"):
        build(table=table)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("alan: ") and reason in line
    assert not (library / "out").exists()

    build("--partial", table=table)
    assert "small: 99 of 100" in capsys.readouterr().out
    assert "alan" not in index(library)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "cannot be read"),
        ("<html>Not found</html>", "is not MINLPLib's instancedata.csv"),
        (TABLE.replace("objsense", "sense"), "it has no column objsense.$"),
        (TABLE.replace("formats", "nvars"), "two columns nvars"),
        (HEADER, "has no row for any"),
        (TABLE.replace(ALAN, ALAN[:-3] + ",79"), f"line {ALAN_LINE}: primalbound is '25,79'"),
        (TABLE.replace(ALAN, ALAN.replace("max", "up")), "objsense is 'up'"),
        (TABLE.replace(ALAN, ALAN.replace(";4;", ";4.5;")), "nvars is '4.5'"),
        (TABLE.replace(ALAN, ALAN.replace("Café", "a;b")), "12 cells, and the header 11"),
        (TABLE + ALAN.replace("max", "min"), "alan has an earlier row"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_bad_table(library, build, table, message):
    with pytest.raises(SystemExit, match=message):
        build("--partial", table=table)
    assert not (library / "out").exists()


def test_a_wrong_folder(library, build):
    (library / "empty").mkdir()
    with pytest.raises(SystemExit, match=r"has no \.nl file"):
        build(folder="empty")
    with pytest.raises(SystemExit, match="is not a folder"):
        build(folder="instancedata.csv")


def test_sets_are_replaced_only_on_request(library, build):
    build()
    other = TABLE.replace("max", "min")
    with pytest.raises(SystemExit, match="--replace"):
        build(table=other)
    assert ",max," in index(library)["alan"]
    build("--replace", table=other, folder="out")  # each file is its own source
    assert ",min," in index(library)["alan"]
    assert (library / "out" / "alan.nl").read_text() == f"{PLANT}# alan\n"


def test_the_race_names_a_file_that_is_gone(library, build, monkeypatch):
    build()
    (library / "out" / "nvs03.nl").unlink()
    monkeypatch.setattr(sys, "argv", ["race.py", "--solvers", "bbbx", "--set", "medium"])
    with pytest.raises(SystemExit, match=r"needs .*nvs03\.nl"):
        sys.modules["race"].main()
