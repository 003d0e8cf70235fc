"""Reading .nl files."""

import csv
import gzip
import math
import pickle
import random

import jax
import numpy as np
import pytest
from nl_files import PLANT, as_binary, expression_file

import bbbx
from bbbx.formats import _scanner, _source
from bbbx.formats._prefix import MAX_CHAIN, MAX_NESTING


@pytest.fixture
def read(tmp_path):
    def read(contents, name="a model.nl"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return bbbx.read_nl(path)

    return read


def values(rows, x):
    linear = rows.offset.copy()
    np.add.at(linear, rows.pattern.rows, rows.values * x[rows.pattern.columns])
    return [*(rows.function.numpy(x) if rows.function else []), *linear]


def check_plant(problem):
    t, k, s, b = x = np.array([0.5, 3.0, 7.0, 0.25])
    assert problem.maximize
    assert problem.variables.integer.tolist() == [False, True, False, True]
    assert problem.variables.lower.tolist() == [-1, 0, -math.inf, 0]
    assert problem.variables.upper.tolist() == [4, 6, math.inf, 1]
    assert problem.x0.tolist() == [4, 1, 0, 0]
    assert problem.objective.numpy(x) == pytest.approx(7 * k - 0.4**2 - (t - 3) ** 2 + 5 * b)
    assert values(problem.inequalities, x) == [t**2 + 2 * b - 6.25, 1 - k - b, k + b - 4.5]
    assert values(problem.equalities, x) == [s - t + 1 - 2.5]


FORMS = {
    "text": PLANT,
    "binary": as_binary(PLANT),
    "big-endian": as_binary(PLANT, ">"),
    "crlf": PLANT.replace("\n", "\r\n"),
    "cr": PLANT.replace("\n", "\r"),
    "bom": PLANT.encode("utf-8-sig"),
    "utf-16": PLANT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLANT.encode("utf-16-be"),
    "utf-32": PLANT.encode("utf-32"),
    "latin-1": PLANT.replace("plant", "chaudi\xe8re \x85 1").encode("latin-1"),
    "blank lines": PLANT.replace("\nb\n", "\n\n  b \n") + "\n \n",
    "gzip": gzip.compress(PLANT.encode()),
    "gzipped binary": gzip.compress(as_binary(PLANT)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_problem(read, form):
    check_plant(read(FORMS[form]))


def test_the_problem_pickles_and_is_a_jax_function(read):
    problem = pickle.loads(pickle.dumps(read(PLANT)))
    check_plant(problem)
    x = np.array([1.0, 3.0, 0.0, 0.0])
    np.testing.assert_allclose(jax.jit(jax.grad(problem.objective))(x), [4, 6.2, 0, 5], rtol=1e-5)
    np.testing.assert_allclose(jax.jit(problem.inequalities)(x), [-5.25, -2, -1.5])


A, B = 0.4, -2.5
FUNCTIONS = {37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log"}
FUNCTIONS |= {44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin"}
EXPRESSIONS = {f"o{code} v0": getattr(math, name)(A) for code, name in FUNCTIONS.items()} | {
    "o79 v1": 1 / (1 + math.exp(-B)),
    **{f"o80 v1 n{p}": -((-B) ** p) for p in (-1, 0, 0.5, 1, 2, 2.5)},
    "o80 v0 n2.5": A**2.5,
    "o80 v1 v0": -((-B) ** A),
    "o52 o15 v1": math.acosh(-B),
    "o53 v0": math.acos(A),
    "o48 v0 v1": math.atan2(A, B),
    "o1 o3 v0 v1 o2 v1 v1": A / B - B * B,
    "o54 3 o76 v1 n3 o77 v1 o78 n2 v0": B**3 + B**2 + 2**A,
    "o4 v1 v0": math.fmod(B, A),
    "o55 v1 v0": -6,
    "o0 o6 v0 v1 o6 v1 v0": A - B,
    "o11 3 v0 n7 v1": B,
    "o12 3 v0 v1 n7": 7,
    "o13 v1": -3,
    "o14 v1": -2,
    "o35 o21 o22 v1 v0 o28 v0 v0 n5 n6": 5,
    "o35 o20 o29 v0 v0 o23 v0 v1 n5 n6": 6,
    "o35 o73 o24 v0 v1 o34 o30 v0 v1 n5 n6": 5,
    "o59 3 o70 3 n1 n2 n0 o71 3 n0 n0 n1 o72 n0 n0 n1": 2,
    "o60 4 v0 v1 v0 n0.4": 2,
    # At least, at most and exactly 2 of 1, and then their negations.
    **{
        f"o{code} n2 o59 1 n1": truth
        for code, truth in {62: 0, 63: 1, 66: 0, 67: 1, 68: 0, 69: 1}.items()
    },
    # Slopes 3, 1 and 5, which change at −1 and 0.25.
    "o64 3 n3 n-1 n1 n0.25 n5 v0": 0.25 + 5 * 0.15,
    "o64 3 n3 n-1 n1 n0.25 n5 v1": -1 - 3 * 1.5,
}


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_operators(read, expression):
    objective = read(expression_file(expression)).objective
    assert objective.numpy([A, B]) == pytest.approx(EXPRESSIONS[expression])


@pytest.mark.parametrize(
    ("nonlinear", "discrete", "integer"),
    [
        ("4 6 2", "1 1 1 1 1", ".i.i.i.ii"),
        ("5 2 2", "0 1 0 2 0", "...ii...i"),
        ("0 3 0", "2 0 0 0 1", "..i....ii"),
        ("2 5 0", "0 0 0 1 3", ".iiii...."),
    ],
)
def test_the_order_of_the_variables_gives_integrality(read, nonlinear, discrete, integer):
    problem = read(expression_file("v0", 9, nonlinear, discrete))
    assert problem.variables.integer.tolist() == [mark == "i" for mark in integer]


def test_names_come_from_the_files_beside_it(read, tmp_path):
    (tmp_path / "plant.v2.col").write_text(
        "t\r\nk[é]\r\ns\x1b[2J\r\nb\r\n\r\n", "utf-16", newline=""
    )
    (tmp_path / "plant.v2.row").write_text("débit\nspan\nlink\nfree\nprofit", "latin-1")
    problem = read(gzip.compress(PLANT.encode()), "plant.v2.nl.gz")
    assert list(problem.names) == ["t", "k[é]", "s\\x1b[2J", "b"]
    assert list(problem.constraint_names) == ["débit", "span (lower)", "span (upper)", "link"]


def test_names_of_another_model_are_left_out(read, tmp_path, caplog):
    (tmp_path / "a model.col").write_text("x\ny\n")
    assert read(PLANT).names is None
    assert "2 names where the .nl file needs 4" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3 1 1 0", "<?xml", "line 1: this is not an .nl file"),
        (" 4 4 1 1 1", " 4 4 1 1 1 2", "line 2: logical constraints"),
        (" 4 4 1 1 1", " 4000000000000 4 1 1 1", "line 2: the header declares more"),
        (" 0 0 0 1\t# linear", " 0 1 0 1 #", "line 6: imported functions"),
        (" 1 0 0 0 1", " 1 0 0 1 1", "line 7: .* which are integers"),
        ("branch_priority\n1", "sosno\n4", "line 12: there is no variable 4"),
        ("o5\nv0", "o57\nv0", "line 14: the operator 'round'"),
        ("o5\nv0", "o99\nv0", "line 14: o99 is not an operator"),
        ("o5\nv0", "o5\nv4", "line 15: v4 is neither"),
        ("s2\n", "", "line 16: the expression is not complete"),
        ("C1\n", "C0\n", "line 17: segment C0 appears twice"),
        ("n-2.6", "n-2,6", "line 25: expected a number after 'n', but the line is 'n-2,6'"),
        ("n-2.6", "n2_6", "line 25: expected a number"),
        ("n-2.6", "nNaN", "line 25: a constant is NaN"),
        ("1 6.25", "1 nan", "no number lies between"),
        ("1 6.25", "5 1 0", "the variable 0, but they count from 1 to 4"),
        ("1 6.25", "5 4 1", "kind of bounds is 0 to 3, not 4"),
        ("0 -1.0 4.0", "5 1 1", "expected a kind of bound from 0 to 4"),
        ("3 2.0", "-1 2.0", "there is no variable -1"),
        ("3 2.0", "0 2.0", "variable 0 appears twice"),
        ("3 2.0", "3 1e999", "the number for variable 3 is inf"),
        ("J3 1\n0 1.0\n", "", "6 Jacobian entries .* declares 7"),
        ("C3\nn0\n", "C3\nn0\n\x1b[2J\n", r"got '\\x1b'"),
    ],
)
def test_a_fault_is_reported_with_its_cause_and_place(read, old, new, message):
    with pytest.raises(bbbx.InputError, match=f"a model.nl.*{message}"):
        read(PLANT.replace(old, new, 1))


def test_paths_that_hold_no_model(read, tmp_path):
    with pytest.raises(bbbx.InputError, match=r"cannot read .*absent\.nl"):
        bbbx.read_nl(tmp_path / "absent.nl")
    with pytest.raises(bbbx.InputError, match="cannot read"):
        bbbx.read_nl(tmp_path)
    with pytest.raises(bbbx.InputError, match="needs the path"):
        bbbx.read_nl(None)
    with pytest.raises(bbbx.InputError, match="is empty"):
        read("")


@pytest.mark.parametrize("form", ["text", "binary", "gzip", "utf-16"])
def test_no_truncated_file_is_read(read, form):
    data = FORMS[form].encode() if form == "text" else FORMS[form]
    whole = len(data) - (4 if form == "utf-16" else 0)  # its last CR LF may lose the LF
    for length in range(0, whole, 3 if form == "utf-16" else 1):
        with pytest.raises(bbbx.InputError):
            read(data[:length])


@pytest.mark.parametrize("form", ["text", "binary", "gzip"])
def test_a_damaged_file_gives_a_problem_or_an_input_error(read, form):
    source, refused = random.Random(form), 0
    scraps = [b"", b"-", b"9", b"0", b"\n", b" ", b"\xff", b"99999999999", b"o54\n", b"inf", b"#"]
    for _ in range(1000):
        data = bytearray(FORMS[form].encode() if form == "text" else FORMS[form])
        for _ in range(source.randint(1, 3)):
            at = source.randrange(len(data))
            data[at : at + source.randint(0, 2)] = source.choice([*scraps, source.randbytes(1)])
        try:
            problem = read(bytes(data))
        except bbbx.InputError as error:
            assert str(error).isprintable()
            refused += 1
        else:
            assert problem.objective.numpy(np.ones(problem.variables.size)).shape == ()
    assert 500 < refused < 1000


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(_source, "MAX_BYTES", 2**20)
    with pytest.raises(bbbx.InputError, match="more than 1 MiB"):
        read(gzip.compress(PLANT.encode() + b"\n" * 2**21))


@pytest.mark.parametrize(("form", "what"), [("text", "lines"), ("binary", "records")])
def test_a_file_of_too_many_records_is_refused(read, monkeypatch, form, what):
    for module in (_source, _scanner):
        monkeypatch.setattr(module, "MAX_RECORDS", 30)
    with pytest.raises(bbbx.InputError, match=f"more than 30 {what}"):
        read(FORMS[form])


@pytest.mark.parametrize("line_break", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers_from_block_to_block(read, monkeypatch, line_break):
    monkeypatch.setattr(_source, "_BLOCK", 3)
    check_plant(read(PLANT.replace("\n", line_break)))
    with pytest.raises(bbbx.InputError, match="line 14: v7 is neither"):
        read(expression_file("o0 v0 v7").replace("\n", line_break))


def test_running_out_of_memory_gives_a_message(read, monkeypatch):
    monkeypatch.setattr(_source, "MAX_BYTES", 2**60)  # the buffer for the file cannot be had
    with pytest.raises(bbbx.InputError, match="too large to read in the memory"):
        read(PLANT)


def test_endless_nesting_is_refused_where_it_passes_the_limit(read):
    with pytest.raises(bbbx.InputError, match=f"line {MAX_CHAIN + 12}: .* nested more than"):
        read(expression_file("o16 " * (MAX_CHAIN + 50) + "v1"))


def test_a_long_sum_is_not_nesting(read):
    count = 2 * MAX_NESTING
    assert read(expression_file("o0 v0 " * count + "v1")).objective.numpy([1, 0]) == count
    with pytest.raises(bbbx.InputError, match="nested more than"):
        read(expression_file("o41 " * count + "v1"))


def test_the_library_has_the_integer_variables_of_its_index(shared):
    with (shared / "minlplib" / "index.csv").open() as index:
        for row in csv.DictReader(index):
            problem = bbbx.read_nl(shared / "minlplib" / f"{row['name']}.nl")
            assert problem.variables.integer.sum() == int(row["integers"]), row["name"]
            assert problem.maximize == (row["sense"] == "max"), row["name"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("words", "remainder"),
    [
        ("o4 v0 n0.1", lambda a, b: math.fmod(a, 0.1)),
        ("o4 o2 n0.3 v0 n-0.05", lambda a, b: math.fmod(0.3 * a, -0.05)),
        ("o4 v0 o2 n0.1 v1", lambda a, b: math.fmod(a, 0.1 * b)),
        ("o4 v0 v1", math.fmod),
        ("o4 v0 nInfinity", lambda a, b: a),
    ],
)
def test_mod_is_the_fmod_of_c(tmp_path, words, remainder, sign):
    text = expression_file(f"o2 n{sign} {words}", discrete="0 0 0 0 2")
    (tmp_path / "m.nl").write_text(text.replace("b\n3\n3", "b\n0 -3 9\n0 1 4"))
    result = bbbx.solve(bbbx.read_nl(tmp_path / "m.nl"))
    least = min(sign * remainder(a, b) for a in range(-3, 10) for b in range(1, 5))
    assert result.status == "optimal"
    assert (result.fun, sign * remainder(*result.x)) == pytest.approx((least, least), abs=1e-6)
