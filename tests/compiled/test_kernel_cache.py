"""A cached kernel holds the values of its constants, and must not outlive them."""

import os
import subprocess
import sys

import pytest

ROUTINES = """
from bbbx.kernels import routine
from limits import MARGIN

@routine
def widened(x):
    return x + MARGIN
"""
KERNELS = """
from bbbx.kernels import kernel
from routines import widened

@kernel
def run(x):
    return widened(x)
"""
PROGRAM = "from kernels import run; print(run(1.0), len(run.stats.cache_hits))"


@pytest.mark.parametrize("internals", ["0", "1"])
def test_a_kernel_is_compiled_again_when_an_imported_tolerance_changes(tmp_path, internals):
    (tmp_path / "routines.py").write_text(ROUTINES)
    (tmp_path / "kernels.py").write_text(KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "0"}
    environment["BBBX_NUMBA_INTERNALS"] = internals

    def value_and_hits(tolerances):
        (tmp_path / "limits.py").write_text(tolerances)
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_hits("MARGIN = 0.5") == ["1.5", "0"]
    assert value_and_hits("MARGIN = 0.5; UNUSED = 2.0") == ["1.5", "1"]
    assert value_and_hits("MARGIN = 0.25") == ["1.25", "0"]
