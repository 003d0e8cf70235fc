"""The options of a solve that can be given as text, as flags or as AMPL's key=value."""

import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from bbbx.formats._read import NLProblem


class ValueKind(NamedTuple):
    """A kind of value. `parse` raises ValueError for text that is not `expected`."""

    expected: str
    parse: Callable[[str], Any]


def _amount(text: str) -> float:
    if not float(text) >= 0:
        raise ValueError(text)
    return float(text)


def _count(text: str) -> int:
    if _amount(text) == math.inf or not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _switch(text: str) -> bool:
    return ["0", "1", "no", "yes", "false", "true", "off", "on"].index(text.lower()) % 2 == 1


AMOUNT = ValueKind("a number that is not negative", _amount)
COUNT = ValueKind("a whole number that is not negative", _count)
SWITCH = ValueKind("1 or 0", _switch)
TEXT = ValueKind("text", str)


class Setting(NamedTuple):
    kind: ValueKind
    placeholder: str
    help: str


#: Each is a keyword of `solve`, except `convex`, which belongs to the problem.
SETTINGS = {
    "time_limit": Setting(AMOUNT, "S", "stop after S seconds, reading the file included"),
    "node_limit": Setting(COUNT, "N", "stop after N nodes"),
    "rel_gap": Setting(AMOUNT, "G", "the relative gap that counts as optimal (default 1e-6)"),
    "abs_gap": Setting(
        AMOUNT,
        "G",
        "the absolute gap that counts as optimal (default: follows the objective's scale)",
    ),
    "convex": Setting(
        SWITCH, "", "take the relaxation to be convex, or not to be (default: try to prove it)"
    ),
    "prove": Setting(
        SWITCH, "", "if it is not convex, go on until a proof, or seek none (default: a budget)"
    ),
    "classic": Setting(SWITCH, "", "use the 1977 method alone"),
    "backend": Setting(TEXT, "B", "the solver for the nodes (see: bbbx plugins)"),
    "criterion": Setting(TEXT, "C", "the separation criterion"),
    "ranker": Setting(TEXT, "R", "the order in which FIVs are fixed"),
    "splitter": Setting(TEXT, "S", "how the global search picks a range to cut in two"),
    "workers": Setting(COUNT, "N", "use N processes"),
    "checkpoint": Setting(TEXT, "PATH", "save the search here, and resume it if the file exists"),
    "keep": Setting(COUNT, "K", "keep the K best solutions"),
    "progress": Setting(SWITCH, "", "report progress on standard error"),
}


def run_on_file(
    function: Callable[..., Any], path: Path, settings: Mapping[str, Any]
) -> tuple["NLProblem", Any]:
    """Reading counts against the time limit, and importing does not."""
    from bbbx.formats._read import load

    options = dict(settings)
    started = time.monotonic()
    loaded = load(path, options.pop("convex", None))
    if "time_limit" in options:
        options["time_limit"] = max(options["time_limit"] - (time.monotonic() - started), 0.0)
    return loaded, function(loaded.problem, **options)
