"""AMPL's .sol file, as text: a message, the duals, the values and a result code."""

import math

from bbbx.base._arrays import Floats
from bbbx.base._text import printable
from bbbx.base._version import VERSION
from bbbx.formats._header import Header
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy

# AMPL's ranges are: 0 solved, 100 solved?, 200 infeasible, 300 unbounded, 400 limit, 500 failure.
UNPROVED, LIMIT_WITH_POINT, LIMIT_WITHOUT_POINT, NOTHING_FOUND = 100, 400, 470, 500
_PROVED = {Status.OPTIMAL: 0, Status.INFEASIBLE: 200, Status.UNBOUNDED: 300}
#: What is added to the code of a limit.
LIMITS = {StoppedBy.TIME_LIMIT: 0, StoppedBy.NODE_LIMIT: 1, StoppedBy.INTERRUPT: 2}

_REAL_OBJECTIVE_SUFFIX = 6


def result_code(result: Result) -> int:
    """AMPL's `solve_result_num`."""
    if result.status in _PROVED:
        return _PROVED[result.status]
    if result.stopped_by is StoppedBy.FINISHED:
        return NOTHING_FOUND if result.x is None else UNPROVED
    first = LIMIT_WITHOUT_POINT if result.x is None else LIMIT_WITH_POINT
    return first + LIMITS[result.stopped_by]


def headline(result: Result) -> str:
    """The message that the modelling tool shows. It has no blank line, which would end it."""
    facts = [f"bbbx {VERSION}: {result.status}"]
    if result.fun is not None:
        facts.append(f"objective {result.fun:.12g}")
    if math.isfinite(result.bound):
        facts.append(f"bound {result.bound:.12g}")
    facts.append(f"{result.stats.nodes} nodes")
    return f"{'; '.join(facts)}\n{printable(' '.join(result.message.split()))}".rstrip()


def sol_text(header: Header, result: Result, duals: Floats | None) -> str:
    """The whole file. Without a point it has no values, so that the model keeps its own."""
    x = [] if result.x is None else result.x.tolist()
    y = [] if duals is None else duals.tolist()
    options, tolerance = _echo(header.options)
    lines = [headline(result), "", "Options", *options]
    lines += map(str, (header.constraints, len(y), header.variables, len(x), *tolerance, *y, *x))
    lines.append(f"objno 0 {result_code(result)}")
    if header.objectives and math.isfinite(result.bound):
        name = "bestbound"
        lines += [f"suffix {_REAL_OBJECTIVE_SUFFIX} 1 {len(name) + 1} 0 0", name]
        lines.append(f"0 {float(result.bound)}")
    return "\n".join(lines) + "\n"


def _echo(words: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The .nl file's options, led by their count; and its tolerance for bounds, if it has one.

    A second option of 3 says that the tolerance follows. The count is then 2 higher.
    """
    count = int(words[0]) if words and words[0].isdigit() and len(words[0]) == 1 else 0
    options, tolerance = list(words[1 : count + 1]), list(words[count + 1 : count + 2])
    if options[1:2] == ["3"] and tolerance:
        return [str(len(options) + 2), *options], tolerance
    return [str(len(options)), *options], []
