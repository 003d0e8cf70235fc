"""A solver in a process of its own, which is ended if it overruns its limit."""

import gc
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from race_solvers import SOLVERS, Run, Task

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}
_GRACE_SECONDS = 5.0
_COMPILE_SECONDS = 600.0
_READY, _COMPILING = "ready", "compiling"


class Worker:
    """Runs one solver's tasks, after a warm-up that does the imports and loads the kernels.

    A peer gets a new process for each task. bbbx takes seconds to import, so its process is kept,
    and JAX's caches are emptied before each task. It comes from `checkout`, if that is given.
    """

    def __init__(self, solver: str, warm_up: Sequence[Task], checkout: Path | None = None) -> None:
        self._solver, self._warm_up, self._checkout = solver, warm_up, checkout
        self._folder = tempfile.TemporaryDirectory(prefix="race-")
        self._log = Path(self._folder.name, "log")
        self._process: multiprocessing.process.BaseProcess | None = None

    def run(self, task: Task) -> Run:
        started = time.perf_counter()
        try:
            if self._process is None:
                self._start()
                started = time.perf_counter()
            self._pipe.send(task)
            run = self._receive(task.time_limit + _GRACE_SECONDS)
        except (EOFError, ConnectionError):
            last_line = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            run = Run("crashed", time.perf_counter() - started, error=last_line[:200])
        except TimeoutError:
            run = Run("killed", time.perf_counter() - started)
        if self._solver != "bbbx" or run.status in ("crashed", "killed"):
            self._stop()
        return run

    def close(self) -> None:
        self._stop()
        self._folder.cleanup()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._log.write_text("")
        arguments = (far_end, self._solver, self._warm_up, self._log, self._checkout)
        self._process = context.Process(target=_serve, args=arguments)
        self._process.start()
        far_end.close()
        self._receive(_COMPILE_SECONDS)

    def _receive(self, seconds: float) -> Run:
        while self._pipe.poll(seconds):
            if (message := self._pipe.recv()) != _COMPILING:
                return message
            seconds += _COMPILE_SECONDS
        raise TimeoutError

    def _stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(
    pipe: Connection, solver: str, warm_up: Sequence[Task], log: Path, checkout: Path | None
) -> None:
    os.chdir(log.parent)
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if checkout:
        _import_from(checkout)
    solve = SOLVERS[solver][1]
    for task in warm_up:
        solve(task, log)
    pipe.send(_READY)
    while True:
        task = pipe.recv()
        log.write_text("")
        pipe.send(_afresh(task, log, pipe) if solver == "bbbx" else solve(task, log))


def _import_from(checkout: Path) -> None:
    sys.path[:0] = [str(checkout / part) for part in ("", "backends", "criteria")]
    import bbbx

    if not Path(bbbx.__file__).is_relative_to(checkout):
        raise ImportError(f"bbbx came from {bbbx.__file__}, and not from {checkout}")


def _afresh(task: Task, log: Path, pipe: Connection) -> Run:
    """Run bbbx with nothing traced. A run that had to compile a kernel is done again."""
    import jax
    from numba.core import event

    def attempt() -> Run:
        jax.clear_caches()
        gc.collect()
        return SOLVERS["bbbx"][1](task, log)

    class Watch(event.Listener, logging.Handler):
        """Numba tells of a compile in this process, and bbbx's log of one in its helpers."""

        compiled = False

        def emit(self, record: logging.LogRecord) -> None:
            if "compiling" in record.getMessage():
                self.on_start(record)

        def on_start(self, happening: object) -> None:
            if not self.compiled:
                self.compiled = True
                pipe.send(_COMPILING)

        def on_end(self, happening: object) -> None:
            pass

    watch, logger = Watch(logging.WARNING), logging.getLogger("bbbx")
    logger.addHandler(watch)
    try:
        with event.install_listener("numba:compile", watch):
            run = attempt()
    finally:
        logger.removeHandler(watch)
    return attempt() if watch.compiled else run
