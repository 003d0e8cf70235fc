"""An .nl file as a `Problem`."""

import contextlib
import logging
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Pattern
from bbbx.base._collector import collector_paused
from bbbx.base._errors import InputError
from bbbx.base._text import printable
from bbbx.base._tolerances import FEASIBILITY
from bbbx.formats._header import Header
from bbbx.formats._prefix import TOO_DEEP, nested_too_deeply
from bbbx.formats._segments import Contents, Entries, Objective, read_contents
from bbbx.formats._source import MAX_RECORDS, read_bytes, read_names, stub_of, too_long
from bbbx.formats._suffixes import ordered_sets, priority
from bbbx.operators._operator import Op
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.problem._variables import Variable, annotate
from bbbx.result._values import Multipliers
from bbbx.tracing.to_jax._function import GraphFunction, graph_function

_log = logging.getLogger("bbbx")


class _Side(NamedTuple):
    """sign·(body − limit), which is ≤ 0 or = 0. The body is a node, or else linear."""

    name: str
    row: int | None  # in the file
    sign: float
    limit: float
    node: int | None
    linear: Entries
    #: A variable and its bound, at which the side need not hold: it is half of a complementarity.
    unless: tuple[int, float] | None = None


@dataclass(frozen=True, eq=False)
class NLProblem:
    """A problem, with the way back from its constraints to the file's."""

    problem: Problem
    header: Header
    inequalities: list[_Side]
    equalities: list[_Side]

    def duals(self, multipliers: Multipliers, x: Floats | None = None) -> Floats:
        """For each of the file's constraints, the slope of the objective in its bound.

        The point x tells if a complementarity's multiplier is its variable's, and not its row's.
        A slack inequality gets the zero that has the sign of its dual where it binds: GDPopt turns
        its cuts by that sign. For a range it is the lower side's, which GDPopt takes for the limit.
        """
        duals, zeros = np.zeros((2, self.header.constraints))
        sense = -1.0 if self.problem.maximize else 1.0
        for side in sorted(self.inequalities, key=lambda side: -side.sign):
            if side.row is not None:
                zeros[side.row] = -sense * side.sign * 0.0
        for sides, values in zip((self.inequalities, self.equalities), multipliers, strict=True):
            for side, value in zip(sides, np.ravel(values) if sides else (), strict=True):
                if side.row is not None and not _is_lifted(side, x):
                    duals[side.row] -= side.sign * value
        return np.where(duals == 0.0, zeros, duals)


def _is_lifted(side: _Side, x: Floats | None) -> bool:
    if side.unless is None or x is None:
        return False
    variable, bound = side.unless
    return bool(abs(x[variable] - bound) <= FEASIBILITY)


def read_nl(path: str | os.PathLike[str], *, convex: bool | None = None) -> Problem:
    """Read a problem in AMPL's .nl format, as text or binary, plain or gzipped.

    Its variables are one flat vector in the file's order, named by the .col and .row files beside
    it if there are any. `convex` is as in `Problem`. A malformed file, or one with a feature that
    bbbx does not support, raises an `InputError` that gives the cause and the place.
    """
    return load(path, convex).problem


def load(path: str | os.PathLike[str], convex: bool | None) -> NLProblem:
    """`read_nl`, with what a .sol file needs."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_nl needs the path of a file, got {type(path).__name__}.")
    # The error is raised once the MemoryError is gone, whose traceback holds all that was read.
    with contextlib.suppress(MemoryError), collector_paused():
        return _load(Path(path), printable(path), convex)
    raise InputError(f"{printable(path)} is too large to read in the memory that is free.")


def _load(path: Path, name: str, convex: bool | None) -> NLProblem:
    contents = read_contents(name, read_bytes(path))
    header, graph = contents.header, contents.graph
    if not header.variables:
        raise InputError(f"{name}: the problem has no variables, so there is nothing to solve.")
    if header.objectives > 1:
        _log.warning("bbbx: %s has %d objectives. The first is used.", name, header.objectives)

    names, row_names = _names(stub_of(path), header)
    variables, crossed = _variables(contents, names)
    annotate(variables, ordered_sets(name, contents, names), priority(contents))
    inequalities, equalities = _sides(contents, row_names)
    inequalities += crossed
    objective = contents.objectives.get(0, Objective(graph.constant(0.0), maximize=False))
    outputs: tuple[int | list[int], ...] = (
        graph.plus_linear(objective.node, contents.gradients.get(0, {}).items()),
        *(_residuals(contents, sides) for sides in (inequalities, equalities)),
    )
    if graph.operations > MAX_RECORDS:
        raise too_long(name, "operations")
    constants, code = graph.tape()
    if nested_too_deeply(graph.inputs + len(constants), code):
        raise InputError(f"{name}: {TOO_DEEP}")
    f, g, h = (graph_function(graph.inputs, constants, code, graph.registers(o)) for o in outputs)
    problem = Problem(
        f,
        variables,
        inequalities=_rows(g, inequalities),
        equalities=_rows(h, equalities),
        maximize=objective.maximize,
        convex=convex,
        x0=_start(contents.start, variables),
        names=names,
        constraint_names=[side.name for side in inequalities + equalities],
    )
    return NLProblem(problem, header, inequalities, equalities)


def _names(stub: str, header: Header) -> tuple[list[str] | None, list[str]]:
    """The names of the variables, if they have any, and of the constraints."""
    rows = header.constraints
    row_names = read_names(Path(f"{stub}.row"), (rows + header.objectives, rows))
    names = read_names(Path(f"{stub}.col"), (header.variables,))
    return names, row_names or [f"C{row}" for row in range(rows)]


def _variables(contents: Contents, names: list[str] | None) -> tuple[Variable, list[_Side]]:
    """The variables. Where bounds cross, the lower one becomes a constraint that cannot be met."""
    header = contents.header
    lower, upper = np.fromiter(contents.bounds, (np.float64, 2), header.variables).T
    lower[header.binary] = np.maximum(lower[header.binary], 0.0)
    upper[header.binary] = np.minimum(upper[header.binary], 1.0)
    crossed = [
        _Side(f"lower bound of {names[j] if names else j}", None, -1.0, lower[j], None, {j: 1.0})
        for j in np.flatnonzero(lower > upper).tolist()
    ]
    return Variable(np.minimum(lower, upper), upper, integer=header.integer), crossed


def _start(given: Entries, variables: Variable) -> Floats | None:
    if not given:
        return None
    start = np.zeros(variables.size)
    start[list(given)] = list(given.values())
    return np.clip(start, variables.lower, variables.upper)


def _sides(contents: Contents, names: list[str]) -> tuple[list[_Side], list[_Side]]:
    """The inequalities and the equalities, each with the nonlinear ones first."""
    inequalities, equalities = [], []
    for row, (lower, upper) in enumerate(contents.ranges):
        name, linear = names[row], contents.jacobian.get(row, {})
        node, constant = None, contents.graph.value(contents.constraints[row])
        if constant is None or math.isinf(constant):
            node = contents.graph.plus_linear(contents.constraints[row], linear.items())
            constant = 0.0
        if row in contents.complements:
            side = _Side(name, row, 1.0, 0.0 - constant, node, linear)
            if halves := _complement_sides(contents, side):
                inequalities += halves
                continue
            lower = upper = 0.0
        if lower == upper:
            equalities.append(_Side(name, row, 1.0, upper - constant, node, linear))
            continue
        is_range = math.isfinite(lower) and math.isfinite(upper)
        for word, sign, limit in (("lower", -1.0, lower), ("upper", 1.0, upper)):
            if math.isfinite(limit):
                label = f"{name} ({word})" if is_range else name
                inequalities.append(_Side(label, row, sign, limit - constant, node, linear))
    for sides in (inequalities, equalities):
        sides.sort(key=lambda side: side.node is None)
    return inequalities, equalities


def _complement_sides(contents: Contents, side: _Side) -> list[_Side]:
    """body ≥ 0 unless the variable is at its upper bound, and body ≤ 0 unless at its lower.

    There are none if it has neither bound: the row is then an equality.
    """
    assert side.row is not None
    graph, (variable, has_lower, has_upper) = contents.graph, contents.complements[side.row]
    lower, upper = contents.bounds[variable]
    halves = []
    for word, sign, bound, counts in (
        ("lower", -1.0, upper, has_upper),
        ("upper", 1.0, lower, has_lower),
    ):
        half = side._replace(name=f"{side.name} ({word})", sign=sign)
        if counts and math.isfinite(bound):
            node = side.node
            if node is None:
                node = graph.plus_linear(graph.constant(0.0), side.linear.items())
            half = half._replace(node=node, unless=(variable, bound))
        halves.append(half)
    return halves if any(half.unless for half in halves) else []


def _residuals(contents: Contents, sides: list[_Side]) -> list[int]:
    """The nodes of the nonlinear sides."""
    graph, nodes = contents.graph, []

    def excess(body: int, sign: float, amount: float) -> int:
        limit = graph.constant(amount)
        return graph.apply(Op.SUB, *((body, limit) if sign > 0 else (limit, body)))

    for side in sides:
        if side.node is not None:
            node = excess(side.node, side.sign, side.limit)
            if side.unless:
                variable, bound = side.unless
                node = graph.apply(Op.MIN, excess(variable, side.sign, bound), node)
            nodes.append(node)
    return nodes


def _rows(function: GraphFunction, sides: list[_Side]) -> ReadyRows | None:
    if not sides:
        return None
    linear = [side for side in sides if side.node is None]
    signs = np.array([side.sign for side in linear])
    rows = np.repeat(np.arange(len(linear)), np.array([len(s.linear) for s in linear], np.int64))
    columns = np.array([j for side in linear for j in side.linear], dtype=np.int64)
    values = signs[rows] * [value for side in linear for value in side.linear.values()]
    order = np.lexsort((columns, rows))
    order = order[values[order] != 0.0]
    return ReadyRows(
        function if len(linear) < len(sides) else None,
        Pattern(rows[order], columns[order]),
        values[order],
        -signs * [side.limit for side in linear],
    )
