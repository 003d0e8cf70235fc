"""The solver that Pyomo's `SolverFactory("bbbx")` makes."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.common.tempfiles import TempfileManager
from pyomo.opt import (
    OptSolver,
    ProblemFormat,
    ResultsFormat,
    SolverFactory,
    SolverResults,
    TerminationCondition,
)

from bbbx.pyomo._model_file import ModelFile, write
from bbbx.pyomo._results import WITHOUT_POINT, deliver, import_suffixes, solution_of, summary
from bbbx.pyomo._run import OWN_COMMAND, VERSION, Log, run

_CAPABILITIES = {"linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2"}
#: Keywords that Pyomo's programs give to any solver, and that change nothing here.
_UNUSED = ("available", "select", "solver_io", "use_signal_handling")


@SolverFactory.register("bbbx", doc="Bounded Branch and Bound for MINLP")
class BBBX(OptSolver):
    """bbbx as a Pyomo solver. Make one with `SolverFactory("bbbx")`.

    Args:
        separate_process: Start a new process for each solve, and do not solve in this one.
        executable: The `bbbx` command of another environment, for a separate process.
        validate: Whether to check now that `executable` exists.
        **keywords: Those of any Pyomo solver. `options` holds for every solve, and takes what
            `bbbx -=` lists.
    """

    def __init__(
        self,
        *,
        separate_process: bool = False,
        executable: str | None = None,
        validate: bool = True,
        **keywords: Any,
    ) -> None:
        super().__init__(**{"type": "bbbx", **keywords})
        self.separate_process = separate_process
        self.set_executable(executable, validate)

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        tee: bool = False,
        logfile: str | os.PathLike[str] | None = None,
        load_solutions: bool = True,
        warmstart: bool = False,
        suffixes: Sequence[str] | None = None,
        keepfiles: bool = False,
        solnfile: str | os.PathLike[str] | None = None,
        report_timing: bool = False,
        separate_process: bool | None = None,
        no_point: TerminationCondition | None = None,
        **writer_options: Any,
    ) -> SolverResults:
        """Solve a model, and load the best point into it.

        Args:
            model: A concrete model, a block, a kernel block, or the path of an .nl file.
            options: Options for this solve, on top of the solver's own `options`.
            options_string: More of them, as "name=value name=value".
            timelimit: In seconds. The best point so far is kept.
            tee: Show the progress on standard output.
            logfile: Write the progress to this file.
            load_solutions: False leaves the model as it is, and puts the point into the results
                for `model.solutions.load_from`.
            warmstart: Accepted. The variables' values are always the start and, if they are
                feasible, the first incumbent.
            suffixes: What to return beside the model's import suffixes: "dual", "rc",
                "ipopt_zL_out", "ipopt_zU_out" or "bestbound".
            keepfiles: Keep the .nl, .sol and log files, and print where they are.
            solnfile: Write the .sol file here.
            report_timing: Print how long writing and solving took.
            separate_process: Overrides the solver's own choice.
            no_point: The termination condition to report for a search that ends with no point and
                no proof, by itself or at a limit. MindtPy goes on after `noSolution`, and GDPopt
                after `other`.
            **writer_options: For Pyomo's .nl writer, such as `symbolic_solver_labels=True`.

        Returns:
            Pyomo's results. Of `problem.lower_bound` and `problem.upper_bound`, one is the proved
            bound and the other is the best point's value. Each is infinite where there is none.

        Raises:
            pyomo.common.errors.ApplicationError: bbbx refused the model or an option. The message
                gives the cause.
        """
        given = self._options(options, options_string, timelimit)
        for name in _UNUSED:
            writer_options.pop(name, None)
        command = self._command(separate_process)
        is_file, started = isinstance(model, str | os.PathLike), time.perf_counter()

        with contextlib.ExitStack() as stack:
            files = TempfileManager.new_context()
            stack.callback(files.release, remove=not keepfiles)
            path = Path(files.mkdtemp(prefix="bbbx"), "model.nl")
            if keepfiles:
                print(f"Solver files: {path.parent}")
                logfile = logfile or path.with_suffix(".log")
                solnfile = solnfile or path.with_suffix(".sol")
            streams = [sys.stdout] if tee else []
            if logfile:
                streams.append(stack.enter_context(open(logfile, "w", encoding="utf-8")))
            if solnfile:
                Path(solnfile).write_bytes(b"")  # a wrong path fails now, not after the search
            file = _copy(Path(model), path) if is_file else write(model, path, writer_options)
            written = time.perf_counter()
            answer = run(file, given, Log(streams), command, Path(solnfile) if solnfile else None)

        results = summary(answer, file)
        results.solver.time = time.perf_counter() - written
        if no_point is not None and answer.code in WITHOUT_POINT:
            results.solver.termination_condition = no_point
        if report_timing:
            print(f"{written - started:12.2f} seconds required to write file")
            print(f"{results.solver.time:12.2f} seconds required for solver")
        wanted = [*(suffixes or ()), *(() if is_file else import_suffixes(model))]
        solution = solution_of(answer, wanted) if answer.x else None
        if not is_file:
            return deliver(model, file, results, solution, load_solutions)
        if solution is not None:
            results.solution.insert(solution)
        return results

    def set_executable(self, name: str | None = None, validate: bool = True) -> None:
        """Solve by this `bbbx` command. None goes back to the bbbx of this interpreter."""
        if name and validate:
            path = os.path.expanduser(name)
            if not (found := shutil.which(os.path.abspath(path)) or shutil.which(path)):
                raise ValueError(f"the executable {name!r} does not exist, or cannot be run")
            name = found
        self._executable = name

    def executable(self) -> str:
        """The program that a separate process runs."""
        return self._executable or sys.executable

    def available(self, exception_flag: bool = True) -> bool:
        """Whether `executable()` can be run. If not, `exception_flag` makes that an error."""
        is_found = not self._executable or shutil.which(self._executable) is not None
        if exception_flag and not is_found:
            raise ApplicationError(f"cannot run {self._executable}")
        return is_found

    def __bool__(self) -> bool:
        return self.available(exception_flag=False)

    def version(self) -> tuple[int, ...]:
        """The version of bbbx in this interpreter."""
        return VERSION

    def warm_start_capable(self) -> bool:
        """True: a solve starts from the variables' values."""
        return True

    def has_capability(self, cap: str) -> bool:
        """Whether bbbx takes what Pyomo calls by this name, such as "sos2"."""
        return cap in _CAPABILITIES

    def problem_format(self) -> ProblemFormat:
        """A model reaches bbbx as an .nl file."""
        return ProblemFormat.nl

    def results_format(self) -> ResultsFormat:
        """The format of `solnfile`."""
        return ResultsFormat.sol

    def set_problem_format(self, format: ProblemFormat) -> None:
        """Only `ProblemFormat.nl` is valid."""
        if format != self.problem_format():
            raise ValueError(f"bbbx reads the format nl, not {format}")

    def set_results_format(self, format: ResultsFormat) -> None:
        """Only `ResultsFormat.sol` is valid."""
        if format != self.results_format():
            raise ValueError(f"bbbx writes the format sol, not {format}")

    def _command(self, separate_process: bool | None) -> Sequence[str] | None:
        """What starts a separate process, or None to solve in this one."""
        if self._executable:
            return OWN_COMMAND if self._executable == sys.executable else [self._executable]
        is_apart = self.separate_process if separate_process is None else separate_process
        return OWN_COMMAND if is_apart else None

    def _options(
        self, options: Mapping[str, Any] | None, text: str, timelimit: float | None
    ) -> dict[str, Any]:
        """The later of two names for one option counts, so each moves to the end."""
        parsed = OptSolver(type=self.type)
        parsed.set_options(text)
        merged: dict[str, Any] = {}
        limit = {} if timelimit is None else {"time_limit": timelimit}
        for layer in (self.options, options or {}, parsed.options, limit):
            merged = {name: value for name, value in merged.items() if name not in layer}
            merged.update(layer)
        merged.pop("solver", None)  # Pyomo's own note of the solver's name
        return merged


def _copy(source: Path, path: Path) -> ModelFile:
    """The .sol file is written beside the model, where it must overwrite nothing of the user's."""
    shutil.copyfile(source, path)
    for kind in (".row", ".col"):
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(source.with_suffix(kind), path.with_suffix(kind))
    return ModelFile(path)
