"""Processes that compile kernels into the cache for the one that needs them."""

import contextlib
import gc
import importlib
import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import numba

from bbbx.compiled._kernel import KERNELS, Kernel
from bbbx.compiled._progress import noting

_PROGRAM = f"from {__name__} import serve; serve()"


def cores() -> int:
    """How many processes may compile. A worker of a pool has only the core that it runs on."""
    import multiprocessing

    import loky

    is_worker = multiprocessing.current_process().name != "MainProcess"
    # In a frozen or embedding program, `sys.executable` would start that program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if is_worker or not is_python or getattr(sys, "frozen", False):
        return 1
    return loky.cpu_count()  # within the affinity, a container's quota and LOKY_MAX_CPU_COUNT


def run_helpers(count: int, families: list[list[Kernel]], note: Callable[[str], None]) -> None:
    """Pass on the name of each function that they compile, and leave none of them running.

    Whatever they fail to do is left for the caller to find missing.
    """
    command = [sys.executable, "-P", "-c", _PROGRAM]
    command += [",".join(kernel.name for kernel in family) for family in families]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with contextlib.suppress(OSError), contextlib.ExitStack() as running:
        reading, writing = os.pipe()
        news = running.enter_context(open(reading, encoding="utf-8", errors="replace"))
        with open(writing, "wb") as output:
            for _ in range(count):
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                )
                running.enter_context(process)
                running.callback(process.kill)
        for line in news:  # until the last of them has ended
            note(line.strip())


def serve() -> None:
    """Compile each family that nobody has begun or, if there is none, single members of theirs."""
    _watch_parent()
    gc.disable()
    families = [family.split(",") for family in sys.argv[1:]]
    is_spare = True
    with noting(lambda name: print(name, flush=True)):
        for first, *others in families:
            if _attempt(first):
                is_spare = False
                for name in others:
                    _attempt(name)
        for name in itertools.chain(*families) if is_spare else ():
            _attempt(name)
    os._exit(0)  # freeing the compiler's objects would take a second


def _watch_parent() -> None:
    """The input closes when the parent ends, however that comes about.

    On Windows, a library that looks at stdin as it loads, as BLAS does, hangs while a thread reads
    from there. So BLAS comes first, and the libraries of plugins find another stdin.
    """
    importlib.import_module("scipy.linalg")
    lifeline = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_end_at_close, args=(lifeline,), daemon=True).start()


def _end_at_close(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)


def _attempt(name: str) -> bool:
    try:
        importlib.import_module(name.partition(":")[0])
        return KERNELS[name].compile_if_free()
    except Exception:  # the parent meets it again, and reports it
        return False
