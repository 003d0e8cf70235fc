"""With another Numba, or with its internals switched off, kernels give the same and are cached."""

import os
import subprocess
import sys

import pytest

from bbbx.compiled import _internals

TOYS = """
from typing import Annotated, Any
import numpy as np
from bbbx.compiled._decorators import inlined, kernel, record, routine, unchecked
from bbbx.kernels import FloatMatrix, Floats, Mask

WING, LEVEL = np.dtype([("open", "?"), ("at", "f8")]), np.dtype([("number", "i4"), ("at", "f8")])

@record
class Counter:
    calls: int
    is_used: bool

@record
class Table:
    cells: FloatMatrix
    flags: Mask
    fixed: Annotated[Floats, "read-only"]
    wings: Annotated[Any, WING, 1]
    levels: Annotated[Any, LEVEL, 1]
    counter: Counter
    shift: float

@record
class View:
    values: Any

@inlined
def count(counter):
    counter.calls += 1
    counter.is_used = True

@routine
def cell(table, k):
    count(table.counter)
    return table.cells[k, -1] + table.shift

@kernel
def visit(table: Table) -> tuple[float, int, bool]:
    was_used = table.counter.is_used
    table.flags[1] = table.wings[1].open = True
    table.levels[1].at = table.wings[1].at + table.levels[1].number + table.fixed[1]
    return cell(table, 0) + cell(table, 1), table.counter.calls, was_used

@kernel
def corner(view):
    return view.values[1, 0] + view.values[0, 1] / 0.5

def check():
    fixed = np.array([0.0, 0.25])
    fixed.flags.writeable = False
    wings, levels = np.array([(0, 0.0), (0, 0.5)], WING), np.array([(0, 0.0), (7, 0.0)], LEVEL)
    cells, flags = np.arange(6.0).reshape(2, 3), np.zeros(2, bool)
    table = Table(cells, flags, fixed, wings, levels, Counter(0, False), 0.5)
    assert (visit(table), unchecked(visit)(table)) == ((8.0, 2, False), (8.0, 4, True))
    assert flags[1] and wings[1]["open"] and levels[1].tolist() == (7, 7.75)
    assert (corner(View(cells[:, ::2])), corner(View(cells.T))) == (7.0, 7.0)
"""
#: Numba as another release might have it: a name is changed throughout the module that has it.
RENAMING = """
from importlib.machinery import SourceFileLoader as Loader

def get_code(self, name, original=Loader.get_code):
    if name != "numba.core.{}":
        return original(self, name)
    return compile(self.get_source(name).replace("{}", "_renamed"), self.path, "exec")

Loader.get_code = get_code
"""
CHECK = """
import toys
from bbbx.compiled import _deadline, _internals
toys.check()
hits, seconds = len(toys.visit.stats.cache_hits), _deadline.compile_watch.seconds
print(_internals.USES_INTERNALS, hits, seconds > 0)
"""
COMPILE = """
import toys
from bbbx.compiled import _everything
_everything.BUILT_IN, _everything._kernels_of_other_plugins = ["toys"], list
del _everything.KERNELS["toys:corner"]  # it has no annotations
print(_everything.compile_all(str))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "toys.py").write_text(TOYS)

    def run(script, internals=""):
        environment = {"NUMBA_CACHE_DIR": str(tmp_path), "BBBX_NUMBA_INTERNALS": internals}
        environment = os.environ | environment | {"NUMBA_DISABLE_JIT": "0"}
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


def test_the_installed_numba_has_the_internals(run):
    assert run(CHECK) == ["True", "0", "True"]


def test_without_them_a_kernel_is_compiled_once_and_off_the_clock(run):
    assert run("import numba; numba.__version__ = '0.680.0'" + CHECK) == ["False", "0", "True"]
    assert run(COMPILE, internals="0") == ["1"]
    assert run(CHECK, internals="0") == ["False", "1", "True"]  # `corner` is still to compile
    assert run(CHECK, internals="0") == ["False", "1", "False"]


@pytest.mark.parametrize(
    "change", [("caching", "_load_overload"), ("codegen", "_get_module_for_linking")]
)
def test_a_name_that_is_gone_leaves_the_public_interface(run, change):
    assert run(RENAMING.format(*change) + CHECK, internals="1") == ["False", "0", "True"]


def test_another_array_header_is_noticed(monkeypatch):
    first, second, *others = _internals._HEADER
    assert _internals._are_as_expected()
    for header in ([second, first, *others], [first, second, *others[:-1]], ["gone", *others]):
        monkeypatch.setattr(_internals, "_HEADER", header)
        assert not _internals._are_as_expected()
