"""The state of a search as plain data, in the user's own variables.

A level keeps its variable, its value and its wings. What its node had narrowed is dropped: the
closed bound covers that, so a rebuilt node is only larger than it need be.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._json_file import number, spelled, whole
from bbbx.base._tolerances import (
    FEASIBILITY,
    SAVED_VALUE_DIFFERENCE,
    SAVED_VALUE_ROUNDING,
    SAVED_VALUE_SHARE,
)
from bbbx.result._values import COUNTERS, Stats, counters
from bbbx.search.method._sweep import Sweep
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import Incumbent, rounded
from bbbx.search.state._job import Job
from bbbx.search.state._path import Level, Path, StoredNode, Wing, open_wings
from bbbx.search.state._pseudo_costs import PseudoCosts
from bbbx.search.strategy._search import Search, Stage


class ForeignPoint(Exception):
    """A saved incumbent is not feasible, or has another value, by the user's functions."""


def snapshot(search: Search) -> dict[str, Any]:
    progress, sweep = search.progress, search.sweep
    costs, size = progress.pseudo_costs, search.tools.original.size
    return {
        "stage": str(search.stage),
        "earlier_bound": spelled(search.earlier_bound),
        "unbounded": bool(search.unbounded),
        "sweep": _sweep_data(sweep) if sweep and sweep.started else None,
        "incumbents": [{"x": p.x.tolist(), "value": p.value} for p in progress.incumbents.points],
        "pseudo_costs": [
            [j, up, spelled(costs.total[up, j]), int(costs.count[up, j])]
            for up, j in np.argwhere(costs.count[:, :size]).tolist()
        ],
        "counters": counters(progress.stats),
    }


def _sweep_data(sweep: Sweep) -> dict[str, Any]:
    paths = [path[: places[-1][0] + 1] for path in sweep.paths if (places := open_wings(path))]
    job, far = sweep.tools.job, sweep.tools.solver.far_point
    start = paths[0][-1].node.x if paths else job.start
    return {
        "mode": str(sweep.mode),
        "closed_bound": spelled(sweep.closed.bound),
        "start": _point_data(job, start),
        "far_point": None if far is None else _point_data(job, far),
        "paths": [[_level_data(level) for level in path] for path in paths],
    }


def _point_data(job: Job, x: Floats) -> list[float]:
    return np.nan_to_num(x[: job.original.size]).tolist()


def _level_data(level: Level) -> list[Any]:
    wings = [
        [spelled(w.next), spelled(w.last), w.step, spelled(w.bound), w.visited, w.refusals]
        for w in level.wings
    ]
    return [int(level.variable), spelled(level.value), *wings]


def saved_stats(data: Mapping[str, Any]) -> Stats:
    """A counter that this release does not know is ignored, and a missing one is 0."""
    saved = data["counters"]
    return Stats(**{name: whole(saved.get(name, 0)) for name in COUNTERS})


def restore(search: Search, data: Mapping[str, Any]) -> None:
    """Put a new search, made with `saved_stats`, where the snapshot was taken."""
    progress, job = search.progress, search.tools.job
    for point in data["incumbents"]:
        progress.incumbents.add(_checked(job, point))
    _restore_pseudo_costs(progress.pseudo_costs, data["pseudo_costs"])
    search.stage, search.unbounded = Stage(data["stage"]), bool(data["unbounded"])
    search.earlier_bound = max(search.earlier_bound, _bound(data["earlier_bound"]))
    if (saved := data["sweep"]) is not None:
        sweep = search.sweep = search.new_sweep(Mode(saved["mode"]))
        root = StoredNode(*sweep.narrowing.root_box(), _extended(job, saved["start"]))
        paths = [_path(job, root, levels) for levels in saved["paths"]]
        sweep.closed.bound = _bound(saved["closed_bound"])
        if saved["far_point"] is not None:
            search.tools.solver.far_point = _extended(job, saved["far_point"])
        sweep.waiting, sweep.started = paths[::-1], True


def _bound(data: Any) -> float:
    if math.isnan(bound := number(data)):
        raise ValueError("a bound is NaN")
    return bound


def _point(job: Job, data: list[Any]) -> Floats:
    x = np.array([number(value) for value in data])
    if x.shape != (job.original.size,) or not np.isfinite(x).all():
        raise ValueError("a point does not have one finite number for each variable")
    return x


def _extended(job: Job, data: list[Any]) -> Floats:
    return np.nan_to_num(job.prepared.extend(_point(job, data)))


def _checked(job: Job, data: Mapping[str, Any]) -> Incumbent:
    x, model, saved = _point(job, data["x"]), job.original, number(data["value"])
    allowed = rounded(model, x)
    value, violation = job.check(allowed)
    same = math.isclose(value, saved, rel_tol=SAVED_VALUE_SHARE, abs_tol=SAVED_VALUE_DIFFERENCE)
    if not (same and violation <= FEASIBILITY and np.array_equal(x, allowed)):
        raise ForeignPoint
    # Nodes were refused against the saved value. It stands if the two differ only by rounding.
    return Incumbent(
        x, saved if math.isclose(value, saved, rel_tol=SAVED_VALUE_ROUNDING) else value
    )


def _variable(job: Job, data: Any) -> int:
    if not job.original.integer[whole(data)]:
        raise ValueError(f"variable {data} is not an integer variable")
    return data


def _restore_pseudo_costs(costs: PseudoCosts, data: list[Any]) -> None:
    for variable, up, total, count in data:
        place = whole(up), whole(variable)
        costs.total[place], costs.count[place] = number(total), whole(count)


def _path(job: Job, root: StoredNode, data: list[Any]) -> Path:
    path: Path = []
    lower, upper = root.lower.copy(), root.upper.copy()
    for variable, value, first, second in data:
        if path:
            above = path[-1]
            if not above.value.is_integer():
                raise ValueError(f"variable {above.variable} is fixed at {above.value}")
            lower[above.variable] = upper[above.variable] = above.value
        node = StoredNode(lower.copy(), upper.copy(), np.clip(root.x, lower, upper))
        wings = [_wing(*first), _wing(*second)]
        path.append(Level(node, _variable(job, variable), wings, number(value)))
    return path


def _wing(following: Any, last: Any, step: Any, bound: Any, visited: Any, refusals: Any) -> Wing:
    if step not in (-1, 1) or math.isnan(number(following)) or math.isnan(number(last)):
        raise ValueError(f"a wing runs from {following!r} to {last!r} by {step!r}")
    return Wing(
        number(following), number(last), int(step), _bound(bound), whole(visited), whole(refusals)
    )
