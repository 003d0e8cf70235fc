"""The state of a search as plain data, in the user's own variables.

A level keeps its variable's number, which presolve does not change, its span and its wings. What
its node had narrowed is dropped: the closed bound covers that, so a rebuilt node is only larger
than it need be. A search also branches on the Booleans that presolve adds for logic, and the global
one on auxiliary variables. Those mean something only in the same formulation, and in the same
lifted problem.
"""

import math
from collections.abc import Mapping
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
from bbbx.presolve._postsolve import ABSENT, Postsolve
from bbbx.result._values import COUNTERS, Stats, counters
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import Incumbent, rounded
from bbbx.search.state._path import Level, Path, TreeNode, Wing
from bbbx.search.state._pseudo_costs import PseudoCosts
from bbbx.search.state._spec import SearchSpec
from bbbx.search.strategy._search import Search, Stage


class ForeignPoint(Exception):
    """A saved incumbent is not feasible, or has another value, by the user's functions."""


def snapshot(search: Search) -> dict[str, Any]:
    state, tree = search.state, search.tree
    costs, postsolve = state.pseudo_costs, search.solvers.postsolve
    return {
        "stage": str(search.stage),
        "earlier_bound": spelled(search.earlier_bound),
        "unbounded": bool(search.unbounded),
        "abs_gap": state.incumbents.abs_gap,
        "sweep": _tree_data(search, tree) if tree and tree.started else None,
        "incumbents": [{"x": p.x.tolist(), "value": p.value} for p in state.incumbents.points],
        "pseudo_costs": [
            [postsolve.number(j), up, spelled(costs.total[up, j]), int(costs.count[up, j])]
            for up, j in np.argwhere(costs.count * (postsolve.numbers < postsolve.size)).tolist()
        ],
        "counters": counters(state.stats),
        "logic": postsolve.digest,
    }


def _tree_data(search: Search, tree: TreeSearch) -> dict[str, Any]:
    paths = [path.up_to(places[-1][0] + 1) for path in tree.paths if (places := path.open_wings())]
    spec, far = tree.solvers.spec, tree.solvers.solver.far_point
    start = paths[0].start(len(paths[0]) - 1)[0] if paths else spec.start
    data: dict[str, Any] = {
        "mode": str(tree.mode),
        "closed_bound": spelled(tree.closed_bound),
        "start": _point_data(spec, start),
        "far_point": None if far is None else _point_data(spec, far),
        "paths": [_path_data(tree.solvers.postsolve, path) for path in paths],
    }
    if spec.lifted and tree.mode is Mode.SPATIAL:
        root = paths[0].arrays if paths else spec.lifted
        box = [list(map(spelled, end.tolist())) for end in (root.lower, root.upper)]
        data |= {"lifted": spec.lifted.digest, "cutoff": spelled(search.lifted_below), "box": box}
    return data


def _point_data(spec: SearchSpec, x: Floats) -> list[float]:
    return np.nan_to_num(spec.presolved.postsolve.backward(x)).tolist()


def _path_data(postsolve: Postsolve, path: Path) -> list[Any]:
    return [
        [postsolve.number(level.variable), *_level_data(level, path.wings(depth))]
        for depth, level in enumerate(path.levels())
    ]


def _level_data(level: Level, wings: list[Wing]) -> list[Any]:
    span = [spelled(level.low), spelled(level.high)] if wings[0].restricts else spelled(level.low)
    saved = [
        [spelled(w.next), spelled(w.last), w.step, spelled(w.bound), w.visited, w.refusals]
        for w in wings
    ]
    return [span, *saved]


def saved_stats(data: Mapping[str, Any]) -> Stats:
    """A counter that this release does not know is ignored, and a missing one is 0."""
    saved = data["counters"]
    return Stats(**{name: whole(saved.get(name, 0)) for name in COUNTERS})


def restore_points(search: Search, data: Mapping[str, Any]) -> bool:
    """Say whether all of them count. If not, nor do the refusals that were made against them."""
    points = [_checked(search.solvers.spec, point) for point in data["incumbents"]]
    for point in filter(None, points):
        search.incumbents.add(point)
    return all(points)


def restore_without_bounds(search: Search, data: Mapping[str, Any]) -> bool:
    """As `restore`, but what has been refused proves nothing. Say whether a bound was given up."""
    tree, nothing = data["sweep"], spelled(-math.inf)
    had_bound = data["earlier_bound"] != nothing or (tree and tree["closed_bound"] != nothing)
    tree = tree and {**tree, "closed_bound": nothing}
    restore(search, {**data, "earlier_bound": nothing, "unbounded": False, "sweep": tree})
    return bool(had_bound)


def restore(search: Search, data: Mapping[str, Any]) -> None:
    """Put a new search, with its `saved_stats` and its points, where the snapshot was taken."""
    postsolve = search.solvers.postsolve
    _restore_pseudo_costs(postsolve, search.state.pseudo_costs, data["pseudo_costs"])
    search.stage, search.unbounded = Stage(data["stage"]), bool(data["unbounded"])
    search.earlier_bound = max(search.earlier_bound, _bound(data["earlier_bound"]))
    if gap := number(data.get("abs_gap", 0.0)):
        search.incumbents.allow_gap(at_least=gap)
    saved = data["sweep"]
    if data.get("logic", "") != postsolve.digest and not search.is_settled:
        search.stage = Stage.MAIN
        _keep_bound(search, saved)
    elif saved is not None:
        _restore_tree(search, saved)


def _keep_bound(search: Search, saved: Mapping[str, Any] | None) -> None:
    """A search whose added variables meant something else starts afresh, from what it proved."""
    if saved is not None:
        wings = (_wing(*w) for path in saved["paths"] for level in path for w in level[2:])
        reached = min([_bound(saved["closed_bound"]), *(w.bound for w in wings if w.is_open)])
        search.earlier_bound = max(search.earlier_bound, reached)


def _restore_tree(search: Search, saved: Mapping[str, Any]) -> None:
    if Mode(saved["mode"]) is Mode.SPATIAL:
        search.lift(_bound(saved["cutoff"]))
    tree, closed = search.new_tree(Mode(saved["mode"])), _bound(saved["closed_bound"])
    spec, integer = search.solvers.spec, search.solvers.model.integer
    lower, upper = tree.root_box()
    if saved["far_point"] is not None:
        search.solvers.solver.far_point = _extended(spec, saved["far_point"])
    if spec.lifted and tree.mode is Mode.SPATIAL:
        if saved["lifted"] != spec.lifted.digest:
            _keep_bound(search, saved)
            return
        integer = spec.lifted.structure.graph.integer
        lower, upper = (
            np.array(list(map(_bound, end))).reshape(len(lower)) for end in saved["box"]
        )
    start = _extended(spec, saved["start"])
    root = TreeNode(lower, upper, np.pad(start, (0, len(lower) - len(start))))
    paths = [
        _path(spec.presolved.postsolve, integer, root, levels, tree.mode)
        for levels in saved["paths"]
    ]
    tree.resume(paths[::-1], closed)
    search.tree = tree


def _bound(data: Any) -> float:
    if math.isnan(bound := number(data)):
        raise ValueError("a bound is NaN")
    return bound


def _point(spec: SearchSpec, data: list[Any]) -> Floats:
    x = np.array([number(value) for value in data])
    if x.shape != (spec.original.size,) or not np.isfinite(x).all():
        raise ValueError("a point does not have one finite number for each variable")
    return x


def _extended(spec: SearchSpec, data: list[Any]) -> Floats:
    return np.nan_to_num(spec.presolved.postsolve.forward(_point(spec, data)))


def _checked(spec: SearchSpec, data: Mapping[str, Any]) -> Incumbent | None:
    """None for a point that only an absolute tolerance accepts, as that of versions 1 and 2 did."""
    x, model, saved = _point(spec, data["x"]), spec.original, number(data["value"])
    allowed = rounded(model, x)
    value, violation = spec.check(allowed)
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


def _restore_pseudo_costs(postsolve: Postsolve, costs: PseudoCosts, data: list[Any]) -> None:
    for variable, up, total, count in data:
        if (column := postsolve.column(whole(variable))) != ABSENT:
            place = whole(up), column
            costs.total[place], costs.count[place] = number(total), whole(count)


def _path(postsolve: Postsolve, integer: Mask, root: TreeNode, data: list[Any], mode: Mode) -> Path:
    path, x = Path(root.lower, root.upper), np.clip(root.x, root.lower, root.upper)
    for depth, (variable, span, *wings) in enumerate(data, 1):
        restricts, j = isinstance(span, list), postsolve.column(whole(variable))
        if j == ABSENT:
            raise ValueError(f"variable {variable} has been removed")
        if not integer[j] and not (restricts and mode is Mode.SPATIAL):
            raise ValueError(f"variable {variable} is not an integer variable")
        low, high = map(number, span if restricts else (span, span))
        first, second = (_wing(*wing)._replace(restricts=restricts) for wing in wings)
        path.append(Level(j, low, high), [first, second], (x, None))
        if depth < len(data):
            if not (low <= high if restricts else low.is_integer()):
                raise ValueError(f"variable {variable} is fixed at {low}")
            x = x.copy()
            x[j] = min(max(x[j], low), high)
    return path


def _wing(following: Any, last: Any, step: Any, bound: Any, visited: Any, refusals: Any) -> Wing:
    if step not in (-1, 1) or math.isnan(number(following)) or math.isnan(number(last)):
        raise ValueError(f"a wing runs from {following!r} to {last!r} by {step!r}")
    return Wing(
        number(following), number(last), int(step), _bound(bound), whole(visited), whole(refusals)
    )
