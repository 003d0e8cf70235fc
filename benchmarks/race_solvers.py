"""How the race calls each solver: one thread, timed from reading the file to the result."""

import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

RELATIVE_GAP, ABSOLUTE_GAP = 1e-4, 1e-6
#: The name under which another checkout of bbbx runs.
BASELINE = "baseline"
OURS = ("bbbx", BASELINE)
CONVEX_ONLY = ("bonmin", "shot")


@dataclass(frozen=True)
class Task:
    """What a solver is told. It never sees the optimum, or whether the instance is convex."""

    path: Path
    time_limit: float
    #: More keywords for `bbbx.solve`.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: The file says so too, but CasADi does not pass it on.
    maximize: bool = False


@dataclass
class Run:
    """What a solver reports, with values in the instance's own sense."""

    status: str
    seconds: float
    #: Whether the solver says that its point is optimal within the gap.
    claims_proof: bool = False
    value: float | None = None
    nodes: int | None = None
    setup_seconds: float | None = None
    #: From bbbx and SCIP.
    bound: float | None = None
    # The rest is for bbbx alone.
    violation: float | None = None
    convex: bool | None = None
    error: str = ""

    @property
    def node_rate(self) -> float | None:
        """Nodes for each second after set-up."""
        if self.nodes is None or self.setup_seconds is None or self.seconds <= self.setup_seconds:
            return None
        return self.nodes / (self.seconds - self.setup_seconds)


def run_bbbx(task: Task, log: Path) -> Run:
    import bbbx

    started = time.perf_counter()
    problem = bbbx.read_nl(task.path)
    reading = time.perf_counter() - started
    options = {
        "rel_gap": RELATIVE_GAP,
        "abs_gap": ABSOLUTE_GAP,
        "time_limit": max(task.time_limit - reading, 1e-3),
    }
    result = bbbx.solve(problem, **{**options, **task.options})
    seconds = time.perf_counter() - started
    return Run(
        str(result.status),
        seconds,
        claims_proof=result.status == "optimal",
        value=result.fun,
        nodes=result.stats.nodes,
        setup_seconds=reading + result.stats.setup_seconds,
        bound=result.bound,
        violation=None if result.x is None else _violation(problem, result.x, result.fun),
        convex=result.convex,
    )


def _violation(problem: Any, x: Any, fun: float | None) -> float:
    """The most by which a point misses the file's own constraints, or its reported value."""
    import numpy as np

    variables, value = problem.variables, problem.objective.numpy(x)
    misses = [variables.lower - x, x - variables.upper, abs(x - np.rint(x))[variables.integer]]
    misses.append([abs(value - fun) / max(1.0, abs(value))])
    for rows, miss in ((problem.inequalities, np.positive), (problem.equalities, np.abs)):
        if rows is not None:
            terms = rows.values * x[rows.pattern.columns]
            misses.append(
                miss(np.bincount(rows.pattern.rows, terms, len(rows.offset)) + rows.offset)
            )
            misses.append(miss(rows.function.numpy(x)) if rows.function else [])
    worst = float(np.max(np.concatenate(misses)))
    return math.inf if math.isnan(worst) else worst


def run_scip(task: Task, log: Path) -> Run:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    started = time.perf_counter()
    model.readProblem(str(task.path))
    reading = time.perf_counter() - started
    model.setParam("limits/time", max(task.time_limit - reading, 0.0))
    model.setParam("limits/gap", RELATIVE_GAP)
    model.setParam("limits/absgap", ABSOLUTE_GAP)
    model.setParam("lp/threads", 1)
    model.optimize()
    seconds, bound = time.perf_counter() - started, model.getDualbound()
    return Run(
        model.getStatus(),
        seconds,
        claims_proof=model.getStatus() in ("optimal", "gaplimit"),
        value=model.getObjVal() if model.getNSols() else None,
        nodes=model.getNTotalNodes(),
        setup_seconds=reading + model.getPresolvingTime(),
        bound=math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound,
    )


def run_bonmin(task: Task, log: Path) -> Run:
    import casadi

    started = time.perf_counter()
    nlp = casadi.NlpBuilder()
    nlp.import_nl(str(task.path))
    settings = {
        "algorithm": "B-BB",
        "time_limit": task.time_limit,
        "allowable_fraction_gap": RELATIVE_GAP,
        "allowable_gap": ABSOLUTE_GAP,
        "print_level": 0,
        "sb": "yes",
    }
    solver = casadi.nlpsol(
        "race",
        "bonmin",
        {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": casadi.vertcat(*nlp.g)},
        {"discrete": nlp.discrete, "expand": True, "print_time": False, "bonmin": settings},
    )
    setup = time.perf_counter() - started
    answer = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
    seconds = time.perf_counter() - started
    status, value = solver.stats()["return_status"].lower(), float(answer["f"])
    # CasADi negates a maximised objective, and passes on the node count only in the log.
    sign = -1.0 if task.maximize else 1.0
    counts = re.findall(r"took \d+ iterations and (\d+) nodes", log.read_text(errors="replace"))
    return Run(
        status,
        seconds,
        claims_proof=status == "success",
        value=sign * value if status != "infeasible" and abs(value) < 1e49 else None,
        nodes=int(counts[-1]) if counts else None,
        setup_seconds=setup,
    )


def run_shot(task: Task, log: Path) -> Run:
    import SHOTpy

    solver = SHOTpy.Solver()
    solver.updateSetting("Termination.TimeLimit", float(task.time_limit))
    solver.updateSetting("Termination.ObjectiveGap.Relative", RELATIVE_GAP)
    solver.updateSetting("Termination.ObjectiveGap.Absolute", ABSOLUTE_GAP)
    solver.updateSetting("Dual.MIP.NumberOfThreads", 1)
    started = time.perf_counter()
    if not solver.setProblem(str(task.path)):
        return Run("unread", time.perf_counter() - started)
    setup = time.perf_counter() - started
    solver.solveProblem()
    seconds = time.perf_counter() - started
    reason = solver.getTerminationReason().name
    return Run(
        reason,
        seconds,
        claims_proof=solver.getModelReturnStatus().name == "OptimalGlobal",
        value=solver.getPrimalBound() if solver.hasPrimalSolution() else None,
        setup_seconds=setup,
    )


#: For each solver, the module that it needs, and the function of a task and the process's log.
SOLVERS: dict[str, tuple[str, Callable[[Task, Path], Run]]] = {
    "bbbx": ("bbbx", run_bbbx),
    "scip": ("pyscipopt", run_scip),
    "bonmin": ("casadi", run_bonmin),
    "shot": ("SHOTpy", run_shot),
}
