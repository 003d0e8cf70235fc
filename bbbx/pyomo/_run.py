"""Solve a model's file, in this process or in another."""

import collections
import io
import math
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from pyomo.common.errors import ApplicationError
from pyomo.opt import ReaderFactory, ResultsFormat

import bbbx
from bbbx.base._errors import BBBXError
from bbbx.cli._ampl_options import read_settings
from bbbx.cli._settings import run_on_file
from bbbx.formats._sol import BOUND_DUALS, headline, result_code, sol_text
from bbbx.pyomo._model_file import ModelFile

VERSION = tuple(int(part) for part in bbbx.__version__.split(".") if part.isdigit())
#: The `bbbx` command of this interpreter. With -P, no file in the working folder shadows a module.
OWN_COMMAND = (sys.executable, "-P", "-m", "bbbx")
_ENVIRONMENT = "bbbx_options"
_LAST_LINES = 20  # of a failed process's output, in the exception


class SolverReply(NamedTuple):
    """What a .sol file holds. The lists are empty, and `fun` is None, without a point."""

    code: int
    message: str
    x: Sequence[float]
    duals: Sequence[float]
    #: Of the variables' bounds.
    lower_duals: Sequence[float]
    upper_duals: Sequence[float]
    fun: float | None
    bound: float
    is_maximised: bool


class Log(io.TextIOBase):
    """Passes text on to any number of streams, as it comes."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self.streams = streams

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
            stream.flush()
        return len(text)


def run(
    file: ModelFile,
    options: Mapping[str, Any],
    log: Log,
    command: Sequence[str] | None,
    solution_file: Path | None,
) -> SolverReply:
    """Solve in this process, or else by the command. An error of bbbx's is Pyomo's for a solver."""
    words = [f"{name}={value}" for name, value in options.items() if value is not None]
    try:
        settings, remarks = read_settings(os.environ.get(_ENVIRONMENT, ""), words)
        for remark in remarks:
            warnings.warn(f"bbbx: {remark}", stacklevel=3)
            print(f"bbbx: warning: {remark}", file=log)
        settings["progress"] = bool(log.streams) and settings.get("progress", True)
        if command is None:
            return _solve_here(file, settings, log, solution_file)
        return _solve_apart(file, settings, log, command, solution_file)
    except BBBXError as error:
        print(f"bbbx: error: {error}", file=log)
        raise ApplicationError(f"bbbx: error: {error}") from error


def _solve_here(
    file: ModelFile, settings: dict[str, Any], log: Log, solution_file: Path | None
) -> SolverReply:
    from bbbx.cli._duals import duals_of  # it imports JAX

    settings["progress"] = settings["progress"] and log
    loaded, result = run_on_file(bbbx.solve, file.path, settings)
    duals = duals_of(loaded, result)
    print(message := headline(result), file=log)
    if solution_file:
        solution_file.write_text(sol_text(loaded.header, result, duals), encoding="utf-8")
    rows, lower, upper = ([], [], []) if duals is None else (part.tolist() for part in duals)
    return SolverReply(
        code=result_code(result),
        message=message.replace("\n", "; "),
        x=[] if result.x is None else result.x.tolist(),
        duals=rows,
        lower_duals=lower,
        upper_duals=upper,
        fun=result.fun,
        bound=result.bound,
        is_maximised=loaded.problem.maximize,
    )


def _solve_apart(
    file: ModelFile,
    settings: dict[str, Any],
    log: Log,
    command: Sequence[str],
    solution_file: Path | None,
) -> SolverReply:
    words = [f"{name}={value}" for name, value in settings.items()]
    _call([*command, str(file.path), "-AMPL", *words], log)
    written = file.path.with_suffix(".sol")
    if solution_file:
        solution_file.write_bytes(written.read_bytes())
    return _read(written, file)


def _call(command: list[str], log: Log) -> None:
    environment = {**os.environ, _ENVIRONMENT: "", "PYTHONIOENCODING": "utf-8"}
    last: collections.deque[str] = collections.deque(maxlen=_LAST_LINES)
    try:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="backslashreplace",
        )
    except OSError as error:
        raise ApplicationError(f"cannot run {command[0]}: {error}") from error
    with process:
        try:
            for line in process.stdout or ():
                log.write(line)
                last.append(line)
        except BaseException:
            process.terminate()  # a search with a checkpoint saves it first
            raise
    if process.returncode:
        output = "".join(last).strip()
        raise ApplicationError(f"bbbx ended with the status {process.returncode}:\n{output}")


def _read(path: Path, file: ModelFile) -> SolverReply:
    suffixes = ["dual", "bestbound", *BOUND_DUALS]
    results = ReaderFactory(ResultsFormat.sol)(str(path), suffixes=suffixes)
    message = results.solver.message.replace("\\x3a", ":")  # the reader's form of a colon
    has_model = file.variables or file.objectives  # and not just the user's own file
    is_maximised = file.is_maximised if has_model else bbbx.read_nl(file.path).maximize
    entries, duals, bound = [], [], math.inf if is_maximised else -math.inf
    for solution in results.solution:
        entries = list(solution.variable.values())
        duals = [entry["Dual"] for entry in solution.constraint.values()]
        bound = solution.objective.get("o0", {}).get("bestbound", bound)
    x, lower, upper = ([e[key] for e in entries if key in e] for key in ("Value", *BOUND_DUALS))
    # A .sol file has the objective only in its message, where it is rounded.
    stated = re.search(r"; objective (\S+);", message)
    fun = float(stated[1]) if stated else None
    if fun is not None:
        bound = max(bound, fun) if is_maximised else min(bound, fun)
    return SolverReply(results.solver.id, message, x, duals, lower, upper, fun, bound, is_maximised)
