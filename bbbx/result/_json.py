"""The fields of a result as a JSON document, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._json_file import Format, number, spelled, whole
from bbbx.result._pytrees import tree_data, tree_from
from bbbx.result._values import (
    COUNTERS,
    Milestone,
    Multipliers,
    Solution,
    Stats,
    Status,
    StoppedBy,
)
from bbbx.result._visits import Reason, Trace, Visit

Fields = dict[str, Any]

FORMAT = Format("bbbx result", 3, "Give what Result.save or Result.to_json wrote, unchanged.")


class _Codec(NamedTuple):
    """How a value becomes JSON data, and how that is checked and read."""

    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def _maybe(codec: _Codec) -> _Codec:
    return _Codec(*(lambda value, f=f: None if value is None else f(value) for f in codec))


def _each(codec: _Codec, kind: Callable[[list[Any]], Any] = tuple) -> _Codec:
    return _Codec(
        lambda values: list(map(codec.dump, values)), lambda data: kind(list(map(codec.load, data)))
    )


def _row(*codecs: _Codec, kind: Callable[[list[Any]], Any] = tuple) -> _Codec:
    """A tuple with a codec for each place."""
    return _Codec(
        lambda values: [codec.dump(value) for codec, value in zip(codecs, values, strict=True)],
        lambda data: kind([codec.load(item) for codec, item in zip(codecs, data, strict=True)]),
    )


def _object(kind: Callable[..., Any], codecs: dict[str, _Codec], **added: Any) -> _Codec:
    """An object with these fields. `added` has the data of those that older files lack."""

    def load(data: Fields) -> Any:
        data = added | data
        return kind(**{name: codec.load(data[name]) for name, codec in codecs.items()})

    return _Codec(lambda value: {n: c.dump(getattr(value, n)) for n, c in codecs.items()}, load)


_NUMBER, _WHOLE, _TREE = _Codec(spelled, number), _Codec(int, whole), _Codec(tree_data, tree_from)
_TEXT, _TRUTH = _Codec(str, str), _Codec(bool, bool)
_SHIFTS = _each(_row(_TEXT, _TREE), dict)
_STATS = {name: _WHOLE if name in COUNTERS else _NUMBER for name in Stats()}
_VISIT = {
    "number": _WHOLE,
    "parent": _maybe(_WHOLE),
    "fixed": _each(_row(_WHOLE, _NUMBER)),
    "x": _maybe(_each(_NUMBER, np.array)),
    "value": _maybe(_NUMBER),
    "state": _TEXT,
    "reason": _maybe(_Codec(str, Reason)),
    "wing": _Codec(int, lambda data: whole(data, least=-1)),
    "improved": _TRUTH,
    "ranges": _each(_row(_WHOLE, _NUMBER, _NUMBER)),
    "restricts": _TRUTH,
}
_TRACE = {
    "names": _each(_TEXT),
    "visits": _each(_object(Visit, _VISIT, ranges=(), restricts=False), list),
}
_TRACE["later"] = _each(_object(Trace, _TRACE), list)
_RESULT = {
    "x": _TREE,
    "fun": _maybe(_NUMBER),
    "bound": _NUMBER,
    "status": _Codec(str, Status),
    "stopped_by": _Codec(str, StoppedBy),
    "message": _TEXT,
    "stats": _object(Stats, _STATS, **Stats()),
    "convex": _TRUTH,
    "multipliers": _maybe(_row(_TREE, _TREE, kind=Multipliers._make)),
    "solutions": _each(_row(_TREE, _NUMBER, kind=Solution._make)),
    "shifts": _Codec(lambda shifts: _SHIFTS.dump(shifts.items()), _SHIFTS.load),
    "history": _each(_row(_NUMBER, _WHOLE, _maybe(_NUMBER), _NUMBER, kind=Milestone._make)),
    "trace": _maybe(_object(Trace, _TRACE)),
    "names": _each(_TEXT),
    "local_optimum": _TRUTH,
}


def to_json(result: Any) -> str:
    return FORMAT.dumps(_object(dict, _RESULT).dump(result))


def fields_of(data: Any, source: str) -> Fields:
    """Those of a `Result`, from the data of a document. `source` is what messages call it."""
    with FORMAT.reading(source):
        # Before version 3, each search that had ended by itself with a point was a success.
        ended = data["status"] == Status.FEASIBLE and data["stopped_by"] == StoppedBy.FINISHED
        was_success = ended or data["status"] == Status.OPTIMAL
        return _object(dict, _RESULT, local_optimum=was_success).load(data)
