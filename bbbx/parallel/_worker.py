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
from bbbx.parallel._process_pool import portable_error
from bbbx.parallel._processes import pack
from bbbx.result._values import COUNTERS, Stats, counters
from bbbx.search.method._pace import walk_briefly
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import Incumbent
from bbbx.search.state._limits import Limits, Stop
from bbbx.search.state._path import Path
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.state._spec import SearchSpec

_KEPT_SPECS = 4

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


def spec_for_workers(spec: SearchSpec) -> SearchSpec:
    """The spec without the user's own functions."""
    options = spec.options
    return replace(
        spec,
        check=functools.partial(_check_by_model, spec.original),
        jumps=spec.jumps.for_workers() if spec.jumps else None,
        options=replace(options, rel_gap=WORKER_GAP_SHARE * options.rel_gap),
    )


def _check_by_model(model: Model, x: Floats) -> tuple[float, float]:
    violations = model.violations(x)
    return model.objective(x), math.inf if len(missed_rows(model, x, violations)) else 0.0


def portable(path: Path) -> Path:
    """The path without warm states that may mean something only in this process.

    Nothing starts from a level with no open wing, unless it is the root.
    """
    copy, needed = path.up_to(len(path)), {0, *(depth for depth, _ in path.open_wings())}
    for depth, start in enumerate(copy.starts):
        if start is None or depth not in needed:
            copy.starts[depth] = None
        elif not _is_arrays(start[1]):
            copy.starts[depth] = start[0], None
    return copy


def _is_arrays(warm: Any) -> bool:
    if isinstance(warm, tuple):
        return all(map(_is_arrays, warm))
    return warm is None or (isinstance(warm, np.ndarray) and not warm.dtype.hasobject)


def work(key: str, assignment: bytes, spec: bytes | None = None) -> bytes:
    """Run a task. Return, packed, a report, an exception, or None if the spec is not here yet."""
    with _lock:
        if spec is not None:
            _jobs.setdefault(key, spec)
            for old in list(_jobs)[:-_KEPT_SPECS]:
                del _jobs[old]
        if (spec := _jobs.get(key)) is None:
            return pack(None)
    try:
        with np.errstate(all="ignore"):
            return pack(_searcher(spec).run(pickle.loads(assignment)))
    except Exception as error:
        return pack(portable_error(error))


def _searcher(spec: bytes) -> "_Searcher":
    """Each thread has a model of its own, because running a tape writes to its registers."""
    if getattr(_latest, "spec", None) is not spec:
        try:
            loaded = pickle.loads(spec)
        except InputError as error:
            raise InputError(f"a worker cannot load the problem: {error}.") from error
        except Exception as error:
            raise InputError(
                f"a worker cannot load the problem or a plugin ({type(error).__name__}: {error}). "
                "Install the same packages for the workers as for the calling process."
            ) from error
        _latest.searcher, _latest.spec = _Searcher(loaded), spec
    return _latest.searcher


class _Searcher:
    """Its trees last from task to task, so that they tire of endless wings as any tree search does.

    They run no heuristics: the caller runs those for all.
    """

    def __init__(self, spec: SearchSpec) -> None:
        self._state, self._jumps = SearchState.at_start(spec, Limits(), Stats()), spec.jumps
        self._tree_of = functools.cache(
            functools.partial(TreeSearch, self._state, ModelSolvers(spec, self._state))
        )

    def run(self, assignment: Assignment) -> Report:
        self._prime(assignment)
        state, tree = self._state, self._tree_of(assignment.mode)
        tree.resume([assignment.path], math.inf)
        with contextlib.suppress(Stop):
            walk_briefly(tree, assignment.seconds)
        known = set(map(id, assignment.points))
        # Only the caller can decide a jump that is in doubt, so it must walk such a path itself.
        in_vain = self._jumps is not None and self._jumps.missed_plain_call
        return Report(
            portable(tree.path),
            -math.inf if in_vain else tree.closed_bound,
            [point.x for point in state.incumbents.points if id(point) not in known],
            -math.inf if in_vain else state.incumbents.cutoff,
            state.pseudo_costs.total - assignment.cost_total,
            state.pseudo_costs.count - assignment.cost_count,
            counters(state.stats),
            tree.solvers.solver.far_point,
        )

    def _prime(self, assignment: Assignment) -> None:
        """Forget the last task. Its points count only once the caller has sent them back."""
        state = self._state
        incumbents, costs, limits = state.incumbents, state.pseudo_costs, state.limits
        incumbents.points, incumbents.cutoff = [], math.inf
        incumbents.abs_gap = WORKER_GAP_SHARE * assignment.abs_gap
        for point in assignment.points:
            incumbents.add(point)
        costs.total[:], costs.count[:] = assignment.cost_total, assignment.cost_count
        if self._jumps:
            self._jumps.missed_plain_call = False
        for name in COUNTERS:
            setattr(state.stats, name, 0)
        limits.seconds, limits.nodes = limits.elapsed + assignment.seconds_left, assignment.nodes
