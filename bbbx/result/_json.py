"""The fields of a result as a JSON document, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bbbx.base._errors import InputError
from bbbx.base._json_file import Format, as_path, number, spelled, whole
from bbbx.base._text import printable
from bbbx.result._pytrees import tree_data, tree_from
from bbbx.result._values import (
    COUNTERS,
    Milestone,
    Multipliers,
    Solution,
    Stats,
    Status,
    StoppedBy,
    counters,
)
from bbbx.result._visits import Reason, Trace, Visit

Fields = dict[str, Any]

FORMAT = Format("bbbx result", 3, "Give what Result.save or Result.to_json wrote, unchanged.")


def to_json(result: Fields) -> str:
    return FORMAT.dumps(_result_data(result))


def fields_from_text(text: str | bytes) -> Fields:
    if not isinstance(text, str | bytes):
        raise InputError(
            f"from_json takes text, not {type(text).__name__}. Result.load reads files."
        )
    with FORMAT.reading("the text"):
        return _fields(FORMAT.loads(text, "the text"))


def fields_from_file(path: Any) -> Fields:
    path = as_path(path, "path")
    with FORMAT.reading(printable(path)):
        return _fields(FORMAT.read(path))


def _maybe(convert: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else convert(value)


def _result_data(result: Fields) -> dict[str, Any]:
    stats = result["stats"]
    return {
        "x": tree_data(result["x"]),
        "fun": _maybe(spelled, result["fun"]),
        "bound": spelled(result["bound"]),
        "status": str(result["status"]),
        "stopped_by": str(result["stopped_by"]),
        "message": result["message"],
        "stats": {**stats, **counters(stats)},
        "convex": bool(result["convex"]),
        "multipliers": _maybe(lambda both: list(map(tree_data, both)), result["multipliers"]),
        "solutions": [[tree_data(x), spelled(fun)] for x, fun in result["solutions"]],
        "shifts": [[name, tree_data(alpha)] for name, alpha in result["shifts"].items()],
        "history": [
            [seconds, int(nodes), _maybe(spelled, fun), spelled(bound)]
            for seconds, nodes, fun, bound in result["history"]
        ],
        "trace": _maybe(_trace_data, result["trace"]),
        "names": list(result["names"]),
        "local_optimum": bool(result["local_optimum"]),
    }


def _fields(data: dict[str, Any]) -> Fields:
    stats: dict[str, Any] = {
        name: (whole if name in COUNTERS else number)(data["stats"].get(name, 0))
        for name in Stats()
    }
    return {
        "x": tree_from(data["x"]),
        "fun": _maybe(number, data["fun"]),
        "bound": number(data["bound"]),
        "status": Status(data["status"]),
        "stopped_by": StoppedBy(data["stopped_by"]),
        "message": str(data["message"]),
        "stats": Stats(**stats),
        "convex": bool(data["convex"]),
        "multipliers": _maybe(lambda both: Multipliers(*map(tree_from, both)), data["multipliers"]),
        "solutions": tuple(Solution(tree_from(x), number(fun)) for x, fun in data["solutions"]),
        "shifts": {str(name): tree_from(alpha) for name, alpha in data["shifts"]},
        "history": tuple(
            Milestone(number(seconds), whole(nodes), _maybe(number, fun), number(bound))
            for seconds, nodes, fun, bound in data["history"]
        ),
        "trace": _maybe(_trace, data["trace"]),
        "names": tuple(map(str, data["names"])),
        "local_optimum": bool(data.get("local_optimum", _was_success(data))),
    }


def _was_success(data: dict[str, Any]) -> bool:
    """Before version 3, each search that had ended by itself with a point was one."""
    ended = data["status"] == Status.FEASIBLE and data["stopped_by"] == StoppedBy.FINISHED
    return bool(ended or data["status"] == Status.OPTIMAL)


def _trace_data(trace: Trace) -> dict[str, Any]:
    return {
        "names": list(trace.names),
        "visits": list(map(_visit_data, trace.visits)),
        "later": list(map(_trace_data, trace.later)),
    }


def _trace(data: dict[str, Any]) -> Trace:
    visits, later = list(map(_visit, data["visits"])), list(map(_trace, data["later"]))
    return Trace(visits, tuple(map(str, data["names"])), later)


def _visit_data(visit: Visit) -> dict[str, Any]:
    return {
        "number": visit.number,
        "parent": visit.parent,
        "fixed": [[int(variable), spelled(value)] for variable, value in visit.fixed],
        "x": _maybe(lambda x: list(map(spelled, x.tolist())), visit.x),
        "value": _maybe(spelled, visit.value),
        "state": visit.state,
        "reason": _maybe(str, visit.reason),
        "wing": int(visit.wing),
        "improved": bool(visit.improved),
        "ranges": [[int(j), spelled(low), spelled(high)] for j, low, high in visit.ranges],
        "restricts": bool(visit.restricts),
    }


def _visit(data: dict[str, Any]) -> Visit:
    return Visit(
        number=whole(data["number"]),
        parent=_maybe(whole, data["parent"]),
        fixed=tuple((whole(variable), number(value)) for variable, value in data["fixed"]),
        x=_maybe(lambda x: np.array(list(map(number, x))), data["x"]),
        value=_maybe(number, data["value"]),
        state=str(data["state"]),
        reason=_maybe(Reason, data["reason"]),
        wing=whole(data["wing"], least=-1),
        improved=bool(data["improved"]),
        ranges=tuple((whole(j), number(a), number(b)) for j, a, b in data.get("ranges", ())),
        restricts=bool(data.get("restricts", False)),
    )
