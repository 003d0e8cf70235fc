"""What AMPL and JuMP send, and what they read back."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from nl_files import PLANT

from bbbx import Result, Stats, Status, StoppedBy
from bbbx.base._errors import InputError
from bbbx.cli._ampl_options import read_settings
from bbbx.cli._main import main
from bbbx.formats._foreign_options import translate_options
from bbbx.formats._sol import sol_text


@pytest.mark.parametrize(
    ("environment", "words", "settings"),
    [
        ("", ['backend="slsqp"'], {"backend": "slsqp"}),
        ("", ["backend='slsqp'", 'time_limit="5"'], {"backend": "slsqp", "time_limit": 5}),
        ("", ["checkpoint=a b=c's.json"], {"checkpoint": "a b=c's.json"}),
        ("", ["checkpoint", "a b.json", "keep", "2"], {"checkpoint": "a b.json", "keep": 2}),
        ("", ['checkpoint="a ""b"".json" keep=2'], {"checkpoint": 'a "b".json', "keep": 2}),
        (
            "",
            ["time_limit=5 node_limit=7", "keep 2"],
            {"time_limit": 5, "node_limit": 7, "keep": 2},
        ),
        ("", ["classic", "convex", "no", "prove"], {"classic": 1, "convex": 0, "prove": 1}),
        ("checkpoint = 'it''s here' KEEP 3", [], {"checkpoint": "it's here", "keep": 3}),
        ("checkpoint=/a=b/c classic", [], {"checkpoint": "/a=b/c", "classic": True}),
        ("time_limit=1 timelim=2", ["time_limit=3"], {"time_limit": 3}),
        ("time_limit=1", ["bonmin.time_limit=2"], {"time_limit": 2}),
        ("halt_on_ampl_error time_limit 4", ["sb", "keep=2"], {"time_limit": 4, "keep": 2}),
        ("max_iter 100 print_level 0", ["output_file=a b.txt"], {"progress": False}),
    ],
)
def test_options_are_read_as_the_solver_library_reads_them(environment, words, settings):
    assert read_settings(environment, words)[0] == settings


@pytest.mark.parametrize(
    "word", ["time_limt=5", "relgap=0.1", "max_itr=5", "clasic", "node_limits=1"]
)
def test_a_misspelt_option_is_an_error(word):
    with pytest.raises(InputError, match=f"unknown option '{word.partition('=')[0]}'"):
        read_settings("", [word])


def test_the_options_of_bonmin_and_ipopt_are_mapped_or_ignored():
    ignored = {"bonmin.algorithm": "B-BB", "max_iter": 100, "OF_mu_init": 1, "ma57_pivtol": 0.1}
    mapped = {"allowable_gap": 2, "bonmin.variable_selection": "most-fractional", "print_level": 5}
    ours, warnings = translate_options(ignored | mapped | {"keep": 3, "wantsol": 1, "kep": 1})
    assert ours == {"abs_gap": 2, "criterion": "nearest-half", "progress": 1, "keep": 3, "kep": 1}
    assert [warning.split()[2] for warning in warnings] == list(ignored)


def test_the_limit_of_one_node_gives_way_to_that_of_the_search():
    assert translate_options({"max_cpu_time": 1}) == ({"time_limit": 1}, [])
    assert translate_options({"bonmin.time_limit": 9, "max_cpu_time": 1})[0] == {"time_limit": 9}


def read_sol(text):
    """The message as MathOptInterface joins it, and the code."""
    message, _, rest = text.partition("\nOptions\n")
    (code,) = (line.split()[2] for line in rest.splitlines() if line.startswith("objno"))
    return "".join(message.splitlines()).lower(), int(code)


@pytest.mark.parametrize(
    ("status", "stopped_by", "has_point", "code", "words"),
    [
        ("optimal", "FINISHED", True, 0, "optimal"),
        ("optimal", "TIME_LIMIT", True, 0, "optimal"),
        ("feasible", "FINISHED", True, 100, "feasible"),
        ("infeasible", "FINISHED", False, 200, "infeasible"),
        ("unbounded", "FINISHED", True, 300, "unbounded"),
        ("unbounded", "FINISHED", False, 350, "unbounded"),
        ("feasible", "CALLBACK", True, 400, "feasible"),
        ("feasible", "INTERRUPT", True, 401, "interrupted, feasible solution"),
        ("feasible", "TIME_LIMIT", True, 402, "time limit, feasible solution"),
        ("feasible", "NODE_LIMIT", True, 404, "node limit, feasible solution"),
        ("unknown", "INTERRUPT", False, 471, "interrupted, no solution"),
        ("unknown", "TIME_LIMIT", False, 472, "time limit, no solution"),
        ("unknown", "NODE_LIMIT", False, 474, "node limit, no solution"),
        ("unknown", "FINISHED", False, 500, "unknown"),
    ],
)
def test_the_codes_and_messages_are_those_of_ampl_mp(status, stopped_by, has_point, code, words):
    x, fun = (np.zeros(1), 0.0) if has_point else (None, None)
    result = Result(x, fun, -math.inf, Status(status), StoppedBy[stopped_by], "", Stats())
    header = SimpleNamespace(options=("3", "1", "1", "0"), constraints=0, variables=1, objectives=1)
    message, written = read_sol(sol_text(header, result, None))
    assert written == code
    assert f": {words};" in message
    assert ("time limit, feasible solution" in message) == (code == 402)


@pytest.fixture
def stub(tmp_path, monkeypatch):
    monkeypatch.delenv("bbbx_options", raising=False)
    (tmp_path / "plant.nl").write_text(PLANT)
    return tmp_path / "plant"


def test_a_call_as_jump_makes_it(stub, capsys):
    options = ['backend="slsqp"', "bonmin.algorithm=B-BB", "max_iter=100"]
    assert main([f"{stub}.nl", "-AMPL", *options]) == 0
    assert read_sol(stub.with_suffix(".sol").read_text())[1] == 0
    warned = capsys.readouterr().err
    assert all(
        f"warning: the option {name} " in warned for name in ("bonmin.algorithm", "max_iter")
    )


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (PLANT.replace("o5\nv0", "o57\nv0"), [], "the operator 'round'"),
        (PLANT, ["backend=absent"], "'absent'"),
    ],
)
def test_an_error_replaces_an_old_answer_and_is_in_the_message(stub, capsys, text, options, cause):
    stub.with_suffix(".nl").write_text(text)
    stub.with_suffix(".sol").write_text("old\n\nOptions\nobjno 0 0\n")
    assert main([str(stub), "-AMPL", *options]) == 2
    message, code = read_sol(stub.with_suffix(".sol").read_text())
    assert code == 510
    assert cause in message and cause in capsys.readouterr().err
