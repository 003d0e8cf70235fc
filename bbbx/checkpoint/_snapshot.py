"""The state of a search as plain data, in the user's own variables.

A level keeps its variable, its span and its wings. What its node had narrowed is dropped:
the closed bound covers that, so a rebuilt node is only larger than it need be. A search also
branches on the Booleans that presolve adds for logic, and the global one on auxiliary variables.
Those mean something only in the same formulation, and in the same lifted problem.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Mask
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
        "abs_gap": progress.incumbents.abs_gap,
        "sweep": _sweep_data(search, sweep) if sweep and sweep.started else None,
        "incumbents": [{"x": p.x.tolist(), "value": p.value} for p in progress.incumbents.points],
        "pseudo_costs": [
            [j, up, spelled(costs.total[up, j]), int(costs.count[up, j])]
            for up, j in np.argwhere(costs.count[:, :size]).tolist()
        ],
        "counters": counters(progress.stats),
        "logic": search.tools.prepared.logic_digest,
    }


def _sweep_data(search: Search, sweep: Sweep) -> dict[str, Any]:
    paths = [path[: places[-1][0] + 1] for path in sweep.paths if (places := open_wings(path))]
    job, far = sweep.tools.job, sweep.tools.solver.far_point
    start = paths[0][-1].node.x if paths else job.start
    data: dict[str, Any] = {
        "mode": str(sweep.mode),
        "closed_bound": spelled(sweep.closed.bound),
        "start": _point_data(job, start),
        "far_point": None if far is None else _point_data(job, far),
        "paths": [[_level_data(level) for level in path] for path in paths],
    }
    if job.lifted and sweep.mode is Mode.GLOBAL:
        root = paths[0][0].node if paths else job.lifted
        box = [list(map(spelled, end.tolist())) for end in (root.lower, root.upper)]
        data |= {"lifted": job.lifted.digest, "cutoff": spelled(search.lifted_below), "box": box}
    return data


def _point_data(job: Job, x: Floats) -> list[float]:
    return np.nan_to_num(x[: job.original.size]).tolist()


def _level_data(level: Level) -> list[Any]:
    wings = [
        [spelled(w.next), spelled(w.last), w.step, spelled(w.bound), w.visited, w.refusals]
        for w in level.wings
    ]
    span = list(map(spelled, level.span)) if level.wings[0].restricts else spelled(level.span[0])
    return [int(level.variable), span, *wings]


def saved_stats(data: Mapping[str, Any]) -> Stats:
    """A counter that this release does not know is ignored, and a missing one is 0."""
    saved = data["counters"]
    return Stats(**{name: whole(saved.get(name, 0)) for name in COUNTERS})


def restore_points(search: Search, data: Mapping[str, Any]) -> bool:
    """Say whether all of them count. If not, nor do the refusals that were made against them."""
    points = [_checked(search.tools.job, point) for point in data["incumbents"]]
    for point in filter(None, points):
        search.incumbents.add(point)
    return all(points)


def restore_without_bounds(search: Search, data: Mapping[str, Any]) -> bool:
    """As `restore`, but what has been refused proves nothing. Say whether a bound was given up."""
    sweep, nothing = data["sweep"], spelled(-math.inf)
    had_bound = data["earlier_bound"] != nothing or (sweep and sweep["closed_bound"] != nothing)
    sweep = sweep and {**sweep, "closed_bound": nothing}
    restore(search, {**data, "earlier_bound": nothing, "unbounded": False, "sweep": sweep})
    return bool(had_bound)


def restore(search: Search, data: Mapping[str, Any]) -> None:
    """Put a new search, with its `saved_stats` and its points, where the snapshot was taken."""
    progress, job = search.progress, search.tools.job
    _restore_pseudo_costs(progress.pseudo_costs, data["pseudo_costs"])
    search.stage, search.unbounded = Stage(data["stage"]), bool(data["unbounded"])
    search.earlier_bound = max(search.earlier_bound, _bound(data["earlier_bound"]))
    if gap := number(data.get("abs_gap", 0.0)):
        search.incumbents.allow_gap(at_least=gap)
    saved = data["sweep"]
    if data.get("logic", "") != job.prepared.logic_digest and not search.is_settled:
        search.stage = Stage.MAIN
        _keep_bound(search, saved)
    elif saved is not None:
        _restore_sweep(search, saved)


def _keep_bound(search: Search, saved: Mapping[str, Any] | None) -> None:
    """A sweep whose added variables meant something else starts afresh, from what it had proved."""
    if saved is not None:
        wings = (_wing(*w) for path in saved["paths"] for level in path for w in level[2:])
        reached = min([_bound(saved["closed_bound"]), *(w.bound for w in wings if w.is_open)])
        search.earlier_bound = max(search.earlier_bound, reached)


def _restore_sweep(search: Search, saved: Mapping[str, Any]) -> None:
    if Mode(saved["mode"]) is Mode.GLOBAL:
        search.lift(_bound(saved["cutoff"]))
    sweep, closed = search.new_sweep(Mode(saved["mode"])), _bound(saved["closed_bound"])
    job, integer = search.tools.job, search.tools.model.integer
    lower, upper = sweep.narrowing.root_box()
    if saved["far_point"] is not None:
        search.tools.solver.far_point = _extended(job, saved["far_point"])
    if job.lifted and sweep.mode is Mode.GLOBAL:
        if saved["lifted"] != job.lifted.digest:
            _keep_bound(search, saved)
            return
        integer = job.lifted.structure.network.integer
        lower, upper = (
            np.array(list(map(_bound, end))).reshape(len(lower)) for end in saved["box"]
        )
    start = _extended(job, saved["start"])
    root = StoredNode(lower, upper, np.pad(start, (0, len(lower) - len(start))))
    paths = [_path(integer, root, levels, sweep.mode) for levels in saved["paths"]]
    sweep.closed.bound, sweep.waiting, sweep.started = closed, paths[::-1], True
    search.sweep = sweep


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


def _checked(job: Job, data: Mapping[str, Any]) -> Incumbent | None:
    """None for a point that only an absolute tolerance accepts, as that of versions 1 and 2 did."""
    x, model, saved = _point(job, data["x"]), job.original, number(data["value"])
    allowed = rounded(model, x)
    value, violation = job.check(allowed)
    same = math.isclose(value, saved, rel_tol=SAVED_VALUE_SHARE, abs_tol=SAVED_VALUE_DIFFERENCE)
    if not (same and np.array_equal(x, allowed)):
        raise ForeignPoint
    if violation == math.inf and (model.violations(x) <= FEASIBILITY * model.row_scales).all():
        return None
    if not violation <= FEASIBILITY:
        raise ForeignPoint
    # Nodes were refused against the saved value. It stands if the two differ only by rounding.
    return Incumbent(
        x, saved if math.isclose(value, saved, rel_tol=SAVED_VALUE_ROUNDING) else value
    )


def _restore_pseudo_costs(costs: PseudoCosts, data: list[Any]) -> None:
    for variable, up, total, count in data:
        place = whole(up), whole(variable)
        costs.total[place], costs.count[place] = number(total), whole(count)


def _path(integer: Mask, root: StoredNode, data: list[Any], mode: Mode) -> Path:
    path: Path = []
    lower, upper = root.lower.copy(), root.upper.copy()
    for variable, span, *wings in data:
        if path:
            above, (low, high) = path[-1], path[-1].span
            if not (low <= high if above.wings[0].restricts else low.is_integer()):
                raise ValueError(f"variable {above.variable} is fixed at {low}")
            lower[above.variable], upper[above.variable] = low, high
        restricts = isinstance(span, list)
        if not integer[whole(variable)] and not (restricts and mode is Mode.GLOBAL):
            raise ValueError(f"variable {variable} is not an integer variable")
        low, high = map(number, span if restricts else (span, span))
        node = StoredNode(lower.copy(), upper.copy(), np.clip(root.x, lower, upper))
        first, second = (replace(_wing(*wing), restricts=restricts) for wing in wings)
        path.append(Level(node, variable, [first, second], (low, high)))
    return path


def _wing(following: Any, last: Any, step: Any, bound: Any, visited: Any, refusals: Any) -> Wing:
    if step not in (-1, 1) or math.isnan(number(following)) or math.isnan(number(last)):
        raise ValueError(f"a wing runs from {following!r} to {last!r} by {step!r}")
    return Wing(
        number(following), number(last), int(step), _bound(bound), whole(visited), whole(refusals)
    )
