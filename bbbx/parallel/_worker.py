"""What runs in a worker: one slice of the walk of one path. It needs no JAX for a tape."""

import contextlib
import functools
import math
import pickle
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import InputError
from bbbx.base._tolerances import WORKER_GAP_SHARE
from bbbx.interval._sizes import missed_rows
from bbbx.model._model import Model
from bbbx.parallel._pool import portable_error
from bbbx.parallel._processes import pack
from bbbx.result._values import COUNTERS, Stats, counters
from bbbx.search.method._pace import walk_briefly
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import Incumbent
from bbbx.search.state._job import Job
from bbbx.search.state._limits import Limits, Stop
from bbbx.search.state._path import Path
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools

_KEPT_JOBS = 4

_jobs: dict[str, bytes] = {}
_lock = threading.Lock()
_latest = threading.local()


@dataclass
class Assignment:
    """A path, and what the whole search knows."""

    mode: Mode
    path: Path
    points: list[Incumbent]
    abs_gap: float
    cost_total: Floats
    cost_count: Ints
    seconds: float  # of the slice
    seconds_left: float  # until the time limit
    nodes: float  # the most that it may visit


@dataclass
class Report:
    """What is left of a task's path, and what the task has added to the search."""

    path: Path
    closed_bound: float
    #: The new points. Only the model has checked them.
    points: list[Floats]
    #: The cutoff that those points led to.
    cutoff: float
    cost_total: Floats
    cost_count: Ints
    counters: dict[str, int]
    #: Where a backend has called a node unbounded.
    far_point: Floats | None


def job_for_workers(job: Job) -> Job:
    """The job without the user's own functions."""
    options = job.options
    return replace(
        job,
        check=functools.partial(_check_by_model, job.original),
        jumps=job.jumps.for_workers() if job.jumps else None,
        options=replace(options, rel_gap=WORKER_GAP_SHARE * options.rel_gap),
    )


def _check_by_model(model: Model, x: Floats) -> tuple[float, float]:
    violations = model.violations(x)
    return model.objective(x), math.inf if len(missed_rows(model, x, violations)) else 0.0


def portable(path: Path) -> Path:
    """The path without warm states that may mean something only in this process.

    Nothing starts from a level with no open wing, so the root's node stands in for its own.
    """
    levels: Path = []
    for level in path:
        node = level.node
        if levels and not any(wing.is_open for wing in level.wings):
            node = levels[0].node
        elif not _is_arrays(node.warm):
            node = replace(node, warm=None)
        levels.append(level if node is level.node else replace(level, node=node))
    return levels


def _is_arrays(warm: Any) -> bool:
    if isinstance(warm, tuple):
        return all(map(_is_arrays, warm))
    return warm is None or (isinstance(warm, np.ndarray) and not warm.dtype.hasobject)


def work(key: str, assignment: bytes, job: bytes | None = None) -> bytes:
    """Run a task. Return, packed, a report, an exception, or None if the job is not here yet."""
    with _lock:
        if job is not None:
            _jobs.setdefault(key, job)
            for old in list(_jobs)[:-_KEPT_JOBS]:
                del _jobs[old]
        if (job := _jobs.get(key)) is None:
            return pack(None)
    try:
        with np.errstate(all="ignore"):
            return pack(_searcher(job).run(pickle.loads(assignment)))
    except Exception as error:
        return pack(portable_error(error))


def _searcher(job: bytes) -> "_Searcher":
    """Each thread has a model of its own, because running a tape writes to its registers."""
    if getattr(_latest, "job", None) is not job:
        try:
            loaded = pickle.loads(job)
        except InputError as error:
            raise InputError(f"a worker cannot load the problem: {error}.") from error
        except Exception as error:
            raise InputError(
                f"a worker cannot load the problem or a plugin ({type(error).__name__}: {error}). "
                "Install the same packages for the workers as for the calling process."
            ) from error
        _latest.searcher, _latest.job = _Searcher(loaded), job
    return _latest.searcher


class _Searcher:
    """Its sweeps last from task to task, so that they tire of endless wings as any sweep does.

    They run no heuristics: the caller runs those for all.
    """

    def __init__(self, job: Job) -> None:
        self._progress, self._jumps = Progress.at_start(job, Limits(), Stats()), job.jumps
        self._sweep_of = functools.cache(
            functools.partial(Sweep, self._progress, Tools(job, self._progress))
        )

    def run(self, assignment: Assignment) -> Report:
        self._prime(assignment)
        progress, sweep = self._progress, self._sweep_of(assignment.mode)
        sweep.path, sweep.started, sweep.closed.bound = assignment.path, True, math.inf
        with contextlib.suppress(Stop):
            walk_briefly(sweep, assignment.seconds)
        known = set(map(id, assignment.points))
        # Only the caller can decide a jump that is in doubt, so it must walk such a path itself.
        in_vain = self._jumps is not None and self._jumps.missed_plain_call
        return Report(
            portable(sweep.path),
            -math.inf if in_vain else sweep.closed.bound,
            [point.x for point in progress.incumbents.points if id(point) not in known],
            -math.inf if in_vain else progress.incumbents.cutoff,
            progress.pseudo_costs.total - assignment.cost_total,
            progress.pseudo_costs.count - assignment.cost_count,
            counters(progress.stats),
            sweep.tools.solver.far_point,
        )

    def _prime(self, assignment: Assignment) -> None:
        """Forget the last task. Its points count only once the caller has sent them back."""
        progress = self._progress
        incumbents, costs, limits = progress.incumbents, progress.pseudo_costs, progress.limits
        incumbents.points, incumbents.cutoff = [], math.inf
        incumbents.abs_gap = WORKER_GAP_SHARE * assignment.abs_gap
        for point in assignment.points:
            incumbents.add(point)
        costs.total[:], costs.count[:] = assignment.cost_total, assignment.cost_count
        if self._jumps:
            self._jumps.missed_plain_call = False
        for name in COUNTERS:
            setattr(progress.stats, name, 0)
        limits.seconds, limits.nodes = limits.elapsed + assignment.seconds_left, assignment.nodes
