"""The solver in Pyomo's newer interface, `pyomo.contrib.solver`."""

import datetime
import io
import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue
from pyomo.common.tempfiles import TempfileManager
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.staleflag import StaleFlagManager
from pyomo.environ import Suffix
from pyomo.opt import TerminationCondition as Older

from bbbx.pyomo._model_file import ModelFile, write
from bbbx.pyomo._results import CONDITIONS, variable_suffixes
from bbbx.pyomo._run import OWN_COMMAND, VERSION, Log, SolverReply, run

# Pyomo reads `convergenceCriteriaSatisfied` as optimal, so an unproved point is `unknown`.
_TERMINATIONS = {
    Older.optimal: TerminationCondition.convergenceCriteriaSatisfied,
    Older.infeasible: TerminationCondition.provenInfeasible,
    Older.unbounded: TerminationCondition.unbounded,
    Older.maxTimeLimit: TerminationCondition.maxTimeLimit,
    Older.maxIterations: TerminationCondition.iterationLimit,
    Older.userInterrupt: TerminationCondition.interrupted,
}


class _SolutionLoader(SolutionLoader):
    def __init__(self, model: Any, file: ModelFile, answer: SolverReply) -> None:
        self._model, self._file, self._answer = model, file, answer

    def get_number_of_solutions(self) -> int:
        return int(bool(self._answer.x))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._answer.x:
            raise NoSolutionError(f"{self._answer.message} {NoSolutionError()}")
        values = _placed(self._file.variables, self._answer.x)
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if not self._answer.x or (self._file.constraints and not self._answer.duals):
            raise NoDualsError()
        duals = dict(_placed(self._file.constraints, self._answer.duals).items())
        # The file leaves out a constraint that has no bound.
        return duals if cons_to_load is None else {c: duals.get(c, 0.0) for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if not self._answer.lower_duals:
            raise NoReducedCostsError()
        costs = _placed(self._file.variables, variable_suffixes(self._answer)["rc"])
        if vars_to_load is None:
            return costs
        return ComponentMap((v, costs[v]) for v in vars_to_load if v in costs)

    def load_import_suffixes(self) -> None:
        """Of the suffixes with one name, the outermost is filled. The others are left empty."""
        file, answer = self._file, self._answer
        bounds = [answer.bound] if math.isfinite(answer.bound) else []
        known = {"dual": (file.constraints, answer.duals), "bestbound": (file.objectives, bounds)}
        known |= {name: (file.variables, each) for name, each in variable_suffixes(answer).items()}
        suffixes = self._model.component_objects(Suffix, active=True)
        for suffix in sorted((each for each in suffixes if each.import_enabled()), key=_depth):
            suffix.clear()
            suffix.update(_placed(*known.pop(suffix.local_name, ({}, ()))))


def _placed(components: Mapping[int, Any], values: Sequence[float]) -> ComponentMap:
    """Each component with the value at its place in the file, if there are values."""
    return ComponentMap((each, values[k]) for k, each in components.items() if values)


def _depth(component: Any) -> int:
    return 0 if (parent := component.parent_block()) is None else 1 + _depth(parent)


# The older factory keeps "bbbx" for `BBBX`, and knows this one by Pyomo's usual second name.
@SolverFactory.register("bbbx", legacy_name="bbbx_v2", doc="Bounded Branch and Bound for MINLP")
class ContribSolver(SolverBase):
    """bbbx for `pyomo.contrib.solver`. Its `solver_options` take what `bbbx -=` lists."""

    CONFIG = BranchAndBoundConfig()
    CONFIG.declare(
        "separate_process",
        ConfigValue(False, Bool, description="Start a new process for each solve."),
    )

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve a model. The keywords are those of Pyomo's `BranchAndBoundConfig`."""
        config = self.config(value=keywords, preserve_implicit=True)
        results, text, started = Results(), io.StringIO(), time.perf_counter()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        StaleFlagManager.mark_all_as_stale()
        timer.start("solve")
        try:
            file, answer = _solve(model, config, Log([text, *config.tee]))
        finally:
            timer.stop("solve")

        condition = CONDITIONS[answer.code]
        results.termination_condition = _TERMINATIONS.get(condition, TerminationCondition.unknown)
        if answer.x:
            is_proved = condition is Older.optimal
            results.solution_status = SolutionStatus["optimal" if is_proved else "feasible"]
        if file.objectives:
            results.incumbent_objective, results.objective_bound = answer.fun, answer.bound
        results.solution_loader = _SolutionLoader(model, file, answer)
        results.solver_name, results.solver_version = self.name, VERSION
        results.solver_config, results.solver_log = config, text.getvalue()
        if config.raise_exception_on_nonoptimal_result and condition is not Older.optimal:
            raise NoOptimalSolutionError(f"{answer.message} {NoOptimalSolutionError()}")
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        return results


def _solve(model: Any, config: Any, log: Log) -> tuple[ModelFile, SolverReply]:
    general = {name: config[name] for name in ("time_limit", "rel_gap", "abs_gap")}
    general["workers"] = config.threads or None
    options = general | config.solver_options.value()
    with TempfileManager.new_context() as files:
        if config.working_dir:
            Path(config.working_dir).mkdir(parents=True, exist_ok=True)
            path = Path(tempfile.mkdtemp(prefix="bbbx", dir=config.working_dir), "model.nl")
        else:
            path = Path(files.mkdtemp(prefix="bbbx"), "model.nl")
        file = write(model, path, {"symbolic_solver_labels": config.symbolic_solver_labels})
        command = OWN_COMMAND if config.separate_process else None
        kept = path.with_suffix(".sol") if config.working_dir else None
        return file, run(file, options, log, command, kept)
