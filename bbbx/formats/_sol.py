"""AMPL's .sol file, as text: a message, the duals, the values and a result code."""

import math
from typing import NamedTuple

from bbbx.base._arrays import Floats
from bbbx.base._text import printable
from bbbx.base._version import VERSION
from bbbx.formats._header import Header
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy

# AMPL's ranges are: 0 solved, 100 solved?, 200 infeasible, 300 unbounded, 400 limit, 500 failure.
# Within them, the codes are those of ampl/mp's `sol::Status`.
UNPROVED, LIMIT_WITH_POINT, LIMIT_WITHOUT_POINT, NOTHING_FOUND = 100, 400, 470, 500
UNBOUNDED_WITHOUT_POINT, ERROR = 350, 510
_PROVED = {Status.OPTIMAL: 0, Status.INFEASIBLE: 200, Status.UNBOUNDED: 300}
#: What is added to the code of a limit.
LIMITS = {StoppedBy.INTERRUPT: 1, StoppedBy.TIME_LIMIT: 2, StoppedBy.NODE_LIMIT: 4}
_LIMIT_WORDS = {
    StoppedBy.INTERRUPT: "interrupted",
    StoppedBy.TIME_LIMIT: "time limit",
    StoppedBy.NODE_LIMIT: "node limit",
}

_REAL_VARIABLE_SUFFIX, _REAL_OBJECTIVE_SUFFIX = 4, 6
#: The suffixes for the duals of lower and upper bounds. JuMP and Pyomo know them by Ipopt's names.
BOUND_DUALS = "ipopt_zL_out", "ipopt_zU_out"


class Duals(NamedTuple):
    """The slopes of the objective in the bounds of the constraints, and of the variables."""

    rows: Floats
    lower: Floats
    upper: Floats


def result_code(result: Result) -> int:
    """AMPL's `solve_result_num`."""
    if result.status is Status.UNBOUNDED and result.x is None:
        return UNBOUNDED_WITHOUT_POINT
    if result.status in _PROVED:
        return _PROVED[result.status]
    if result.stopped_by is StoppedBy.FINISHED:
        return NOTHING_FOUND if result.x is None else UNPROVED
    first = LIMIT_WITHOUT_POINT if result.x is None else LIMIT_WITH_POINT
    return first + LIMITS.get(result.stopped_by, 0)


def _outcome(result: Result) -> str:
    """MathOptInterface takes a point at a limit only after "time limit, feasible solution"."""
    if result.status in _PROVED or result.stopped_by not in _LIMIT_WORDS:
        return str(result.status)
    found = "no solution" if result.x is None else "feasible solution"
    return f"{_LIMIT_WORDS[result.stopped_by]}, {found}"


def headline(result: Result) -> str:
    """The message that the modelling tool shows. It has no blank line, which would end it."""
    facts = [f"bbbx {VERSION}: {_outcome(result)}"]
    if result.fun is not None:
        facts.append(f"objective {result.fun:.12g}")
    if math.isfinite(result.bound):
        facts.append(f"bound {result.bound:.12g}")
    facts.append(f"{result.stats.nodes} nodes")
    return f"{'; '.join(facts)}\n{_one_line(result.message)}".rstrip()


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def sol_text(header: Header, result: Result, duals: Duals | None) -> str:
    """The whole file. Without a point it has no values, so that the model keeps its own."""
    x = [] if result.x is None else result.x.tolist()
    y = [] if duals is None else duals.rows.tolist()
    lines = _lines(header, headline(result), y, x, result_code(result))
    if header.objectives and math.isfinite(result.bound):
        lines += _suffix(_REAL_OBJECTIVE_SUFFIX, "bestbound", [float(result.bound)])
    if duals is not None:
        for name, values in zip(BOUND_DUALS, (duals.lower, duals.upper), strict=True):
            lines += _suffix(_REAL_VARIABLE_SUFFIX, name, values.tolist())
    return "\n".join(lines) + "\n"


def _suffix(kind: int, name: str, values: list[float]) -> list[str]:
    entries = (f"{k} {value}" for k, value in enumerate(values))
    return [f"suffix {kind} {len(values)} {len(name) + 1} 0 0", name, *entries] if values else []


def error_text(header: Header, cause: str) -> str:
    """The whole file, for a solve that ended in an error."""
    lines = _lines(header, f"bbbx {VERSION}: error: {_one_line(cause)}", [], [], ERROR)
    return "\n".join(lines) + "\n"


def _lines(header: Header, message: str, y: list[float], x: list[float], code: int) -> list[str]:
    options, tolerance = _echo(header.options)
    numbers = header.constraints, len(y), header.variables, len(x), *tolerance, *y, *x
    return [message, "", "Options", *options, *map(str, numbers), f"objno 0 {code}"]


def _echo(words: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The .nl file's options, led by their count; and its tolerance for bounds, if it has one.

    A second option of 3 says that the tolerance follows. The count is then 2 higher.
    """
    count = int(words[0]) if words and words[0].isdigit() and len(words[0]) == 1 else 0
    options, tolerance = list(words[1 : count + 1]), list(words[count + 1 : count + 2])
    if options[1:2] == ["3"] and tolerance:
        return [str(len(options) + 2), *options], tolerance
    return [str(len(options)), *options], []
