"""Compiling ahead, in helpers, and in several processes at once: all on a package of toys."""

import ast
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bbbx.base._version import BUILT_IN
from bbbx.compiled._cache import _Files
from bbbx.compiled._everything import kernels_of
from bbbx.compiled._first_use import COMPILE_GROUPS
from bbbx.compiled._signatures import declared_signature

ROOT = Path(__file__).parents[2]
SOURCES = [path for top in ("bbbx", "backends", "criteria") for path in (ROOT / top).rglob("*.py")]
TOYS = """
import os, sys, time
from bbbx.kernels import FloatMatrix, kernel, record, routine

if sys.argv[0] == "-c":
    with open("helpers", "a") as file:
        print(os.getpid(), file=file)
    exec(os.environ.get("IN_A_HELPER", ""))

@record
class Table:
    cells: FloatMatrix
    shift: float

@routine
def cell(table, k):
    return table.cells[k, k] + table.shift

@kernel
def trace(table: Table) -> float:
    return cell(table, 0) + cell(table, 1)

@kernel
def double(x: float) -> float:
    return 2 * x
"""
SET_UP = """
import numpy as np, toys
from bbbx.cli import _main
from bbbx.compiled import _batch, _deadline, _everything, _first_use, _helpers

_batch._SIZE_FOR_A_PROCESS = 1
_first_use.COMPILE_GROUPS["toys"] = {"toys"}
_everything.BUILT_IN, _everything._kernels_of_other_plugins = ("toys",), list
"""
TWO_CORES = "_batch.cores = lambda: 2\n"
CALL = """
print(toys.trace(toys.Table(np.eye(2), 0.5)), toys.double(2.0))
print(len(toys.trace.stats.cache_misses) + len(toys.double.stats.cache_misses))
"""


@pytest.fixture
def start(tmp_path):
    """Run a script, which has no guard on `__main__`, beside the toys."""
    (tmp_path / "toys").mkdir()
    (tmp_path / "toys" / "__init__.py").write_text(TOYS)
    started = []

    def start(script, **variables):
        path = tmp_path / f"script_{len(started)}.py"
        path.write_text(SET_UP + script)
        settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
        environment = os.environ | settings | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, path]
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def words(process):
    output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    return output.split()


def helpers(folder):
    path = folder / "helpers"
    return [int(word) for word in path.read_text().split()] if path.exists() else []


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never happened")


def test_the_command_finds_every_kernel_and_knows_its_signature():
    found = [kernel for package in BUILT_IN for kernel in kernels_of(package)]
    assert all(declared_signature(kernel.function) is not None for kernel in found)
    uses = [
        path.resolve()
        for path in SOURCES
        if path.parent.name != "compiled"
        for node in ast.walk(ast.parse(path.read_text()))
        for use in [*getattr(node, "decorator_list", ()), getattr(node, "func", None)]
        if getattr(use, "id", getattr(use, "attr", "")) in ("kernel", "njit", "cfunc")
    ]
    files = [Path(kernel.function.__code__.co_filename).resolve() for kernel in found]
    assert sorted(files) == sorted(uses)


def test_each_company_has_kernels():
    kernels = [kernel for package in BUILT_IN for kernel in kernels_of(package)]
    names = [f"{kernel.name}.".replace(":", ".") for kernel in kernels]
    assert [
        name for name in COMPILE_GROUPS if not any(n.startswith(f"{name}.") for n in names)
    ] == []


def test_after_the_command_nothing_is_compiled_even_if_the_cache_is_read_only(start, tmp_path):
    assert words(start("_main.main(['compile'])"))[:2] == ["2", "kernels"]
    read_only = """
import tempfile
def refuse(*arguments, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse
import importlib; importlib.reload(toys)
assert not _first_use.KERNELS["toys:trace"].is_kept
"""
    process = start(read_only + CALL + "print(_deadline.compile_watch.seconds)")
    assert words(process) == ["3.0", "4.0", "0", "0.0"]


def test_helpers_compile_what_is_needed_together_and_do_not_run_the_script(start, tmp_path):
    script = "print('once')\n" + TWO_CORES + CALL + "print(_deadline.compile_watch.seconds > 0)"
    assert words(start(script)) == ["once", "3.0", "4.0", "0", "True"]
    assert len(helpers(tmp_path)) == 2
    assert not any(map(is_running, helpers(tmp_path)))


def test_a_helper_has_loaded_blas_and_reads_no_stdin_when_it_imports_a_kernel(start):
    """On Windows, a library that loads while a thread reads stdin may hang."""
    is_safe = "'scipy.linalg' in sys.modules and os.path.samestat(os.fstat(0), os.stat(os.devnull))"
    process = start(TWO_CORES + CALL, IN_A_HELPER=f"({is_safe}) or os._exit(3)")
    assert words(process) == ["3.0", "4.0", "0"]


def test_the_caller_compiles_what_its_helpers_fail_to(start):
    assert words(start(TWO_CORES + CALL, IN_A_HELPER="os._exit(3)")) == ["3.0", "4.0", "2"]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_helpers_end_with_their_parent(start, tmp_path, number):
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    process = start(script + TWO_CORES + CALL, IN_A_HELPER="time.sleep(300)")
    wait_until(lambda: len(helpers(tmp_path)) == 2)
    process.send_signal(number)
    wait_until(lambda: not any(map(is_running, helpers(tmp_path))))
    assert process.wait() != 0


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no affinity")
def test_neither_a_worker_nor_a_process_with_one_core_has_helpers(start):
    script = """
import os
from bbbx.parallel._processes import map_tasks
print(*map_tasks(lambda _: _helpers.cores(), range(2), workers=2))
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(_helpers.cores())
"""
    assert words(start(script)) == ["1", "1", "1"]


def test_processes_that_start_together_compile_each_kernel_once(start):
    both = [start("_batch.cores = lambda: 1" + CALL) for _ in range(2)]
    first, second = map(words, both)
    assert first[:2] == second[:2] == ["3.0", "4.0"]
    assert int(first[2]) + int(second[2]) == 2


def test_a_stale_or_damaged_file_is_not_loaded(tmp_path):
    files = _Files([str(tmp_path)], "name", "stamp")
    files.save("one", 1)
    files.save("two", 2)
    assert (files.load("one"), files.load("two"), files.load("three")) == (1, 2, None)
    assert _Files([str(tmp_path)], "name", "another stamp").load("one") is None
    (path,) = files.paths("one")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], whole[:-3] + b"?" + whole[-2:]):
        path.write_bytes(damaged)
        assert (files.load("one"), files.load("two")) == (None, 2)
