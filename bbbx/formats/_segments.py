"""Read the segments of an .nl file, and check that none is missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from bbbx.base._errors import InputError
from bbbx.base._text import printable
from bbbx.formats._header import Header, open_nl
from bbbx.formats._prefix import read_expression
from bbbx.formats._scanner import CUT_SHORT, Scanner, TextScanner
from bbbx.tape._assembler import Assembler

Entries = dict[int, float]

_VARIABLE_SUFFIXES = b"priority", b"sosno", b"ref", b"sos", b"sosref"
_ROW_SUFFIXES = (b"sos",)


class Objective(NamedTuple):
    node: int
    maximize: bool


class Complement(NamedTuple):
    """A row is 0, but may be more if a variable is at its lower bound, or less at its upper."""

    variable: int
    #: Which of the variable's bounds take part.
    has_lower: bool
    has_upper: bool


@dataclass(eq=False)
class Contents:
    """What a file says. A constraint or objective is a node of the graph plus a linear part."""

    header: Header
    graph: Assembler
    bounds: list[tuple[float, float]] = field(default_factory=list)
    ranges: list[tuple[float, float]] = field(default_factory=list)
    start: Entries = field(default_factory=dict)
    defined: dict[int, int] = field(default_factory=dict)
    constraints: dict[int, int] = field(default_factory=dict)
    objectives: dict[int, Objective] = field(default_factory=dict)
    jacobian: dict[int, Entries] = field(default_factory=dict)
    gradients: dict[int, Entries] = field(default_factory=dict)
    complements: dict[int, Complement] = field(default_factory=dict)
    #: The suffixes that bbbx reads, by their names.
    variable_suffixes: dict[str, Entries] = field(default_factory=dict)
    row_suffixes: dict[str, Entries] = field(default_factory=dict)


def read_contents(name: str, data: bytes) -> Contents:
    """Parse a whole file. `name` is for messages."""
    header, scanner = open_nl(name, data)
    contents = Contents(header, Assembler(header.variables, share_constants=True))
    while scanner.more():
        letter = scanner.letter()
        if letter not in _SEGMENTS:
            raise scanner.error(
                f"expected the start of a segment, got '{printable(letter)}'. "
                "The segment before it may have more entries than it declares."
            )
        _SEGMENTS[letter](scanner, contents)
    _check_complete(name, contents)
    if not data.startswith(b"b") and _ends_in_a_field(data):
        raise scanner.error(
            "the last line has no line break, so its last number may be cut short. "
            "If the file is complete, add the line break."
        )
    return contents


def _ends_in_a_field(data: bytes) -> bool:
    last_line = data[max(data.rfind(b"\n"), data.rfind(b"\r")) + 1 :]
    return b"#" not in last_line and not data[-1:].isspace()


def _check_complete(name: str, contents: Contents) -> None:
    header = contents.header
    for what, found, declared in (
        ("constraint expressions (C)", len(contents.constraints), header.constraints),
        ("objectives (O)", len(contents.objectives), header.objectives),
        ("constraint bounds (r)", len(contents.ranges), header.constraints),
        ("variable bounds (b)", len(contents.bounds), header.variables),
        ("Jacobian entries (J)", _size(contents.jacobian), header.jacobian_entries),
        ("gradient entries (G)", _size(contents.gradients), header.gradient_entries),
    ):
        if found != declared:
            cure = CUT_SHORT if found < declared else "Write the file again."
            raise InputError(
                f"{name}: it has {found} {what}, but its header declares {declared}. {cure}"
            )


def _size(rows: dict[int, Entries]) -> int:
    return sum(map(len, rows.values()))


def _once(scanner: Scanner, seen: bool, segment: str) -> None:
    if seen:
        raise scanner.error(f"segment {segment} appears twice.")


def _entries(scanner: Scanner, count: int, size: int, what: str, layout: str = "id") -> Entries:
    """`count` records of an index below `size` and a finite number."""
    if count < 0:
        raise scanner.error(f"a segment cannot have {count} entries.")
    entries: Entries = {}
    for _ in range(count):
        index, value = scanner.record(layout)
        if index in entries:
            raise scanner.error(f"{what} {index} appears twice in one segment.")
        if not math.isfinite(value):
            raise scanner.error(f"the number for {what} {index} is {value}. Check the data.")
        entries[scanner.within(index, size, what)] = value
    return entries


def _constraint(scanner: Scanner, contents: Contents) -> None:
    (index,) = scanner.fields("i")
    scanner.within(index, contents.header.constraints, "constraint")
    _once(scanner, index in contents.constraints, f"C{index}")
    contents.constraints[index] = read_expression(scanner, contents.graph, contents.defined)


def _objective(scanner: Scanner, contents: Contents) -> None:
    index, sense = scanner.fields("ii")
    scanner.within(index, contents.header.objectives, "objective")
    _once(scanner, index in contents.objectives, f"O{index}")
    if sense not in (0, 1):
        raise scanner.error(f"an objective's sense is 0 (minimise) or 1 (maximise), not {sense}.")
    node = read_expression(scanner, contents.graph, contents.defined)
    contents.objectives[index] = Objective(node, sense == 1)


def _defined_variable(scanner: Scanner, contents: Contents) -> None:
    header = contents.header
    index, count, _ = scanner.fields("iii")
    scanner.within(index - header.variables, header.defined_variables, "defined variable")
    _once(scanner, index in contents.defined, f"V{index}")
    terms = []
    for j, weight in _entries(scanner, count, index, "variable").items():
        if j >= header.variables and j not in contents.defined:
            raise scanner.error(f"V{index} uses v{j}, which is not defined before it.")
        terms.append((contents.defined.get(j, j), weight))
    node = read_expression(scanner, contents.graph, contents.defined)
    contents.defined[index] = contents.graph.plus_linear(node, terms)


def _linear_part(letter: str, scanner: Scanner, contents: Contents) -> None:
    """That of a constraint (J) or of an objective (G)."""
    header, (index, count) = contents.header, scanner.fields("ii")
    what, size, parts = {
        "J": ("constraint", header.constraints, contents.jacobian),
        "G": ("objective", header.objectives, contents.gradients),
    }[letter]
    _once(scanner, scanner.within(index, size, what) in parts, f"{letter}{index}")
    parts[index] = _entries(scanner, count, header.variables, "variable")


_INTERVALS: dict[str, tuple[str, Callable[..., tuple[float, float]]]] = {
    "0": ("dd", lambda lower, upper: (lower, upper)),
    "1": ("d", lambda upper: (-math.inf, upper)),
    "2": ("d", lambda lower: (lower, math.inf)),
    "3": ("", lambda: (-math.inf, math.inf)),
    "4": ("d", lambda value: (value, value)),
}


def _interval(scanner: Scanner, kind: str) -> tuple[float, float]:
    if kind not in _INTERVALS:
        raise scanner.error(f"expected a kind of bound from 0 to 4, got '{printable(kind)}'.")
    layout, interval = _INTERVALS[kind]
    lower, upper = interval(*scanner.fields(layout))
    if not (lower < math.inf and upper > -math.inf):
        raise scanner.error(f"no number lies between {lower} and {upper}. Check the data.")
    return lower, upper


def _bounds(scanner: Scanner, contents: Contents) -> None:
    scanner.fields("")
    _once(scanner, bool(contents.bounds), "b")
    contents.bounds = [
        _interval(scanner, scanner.letter()) for _ in range(contents.header.variables)
    ]


def _ranges(scanner: Scanner, contents: Contents) -> None:
    scanner.fields("")
    _once(scanner, bool(contents.ranges), "r")
    for row in range(contents.header.constraints):
        if (kind := scanner.letter()) == "5":
            contents.complements[row] = _complement(scanner, contents.header.variables)
            contents.ranges.append((-math.inf, math.inf))
        else:
            contents.ranges.append(_interval(scanner, kind))


def _complement(scanner: Scanner, variables: int) -> Complement:
    finite, number = scanner.fields("ii")
    if not 0 <= finite <= 3:
        raise scanner.error(f"a complementarity's kind of bounds is 0 to 3, not {finite}.")
    if not 1 <= number <= variables:
        raise scanner.error(
            f"a complementarity names the variable {number}, but they count from 1 to {variables}."
        )
    return Complement(number - 1, bool(finite & 1), bool(finite & 2))


def _start(scanner: Scanner, contents: Contents) -> None:
    (count,) = scanner.fields("i")
    contents.start |= _entries(scanner, count, contents.header.variables, "variable")


def _skip(layout: str, scanner: Scanner, contents: Contents) -> None:
    for _ in range(*scanner.fields("i")):
        scanner.record(layout)


def _suffix(scanner: Scanner, contents: Contents) -> None:
    """Priorities and special ordered sets are kept. The other suffixes are hints for others."""
    kind, count, name = scanner.fields("iis")
    # Pyomo writes a suffix that is declared as an integer with whatever numbers it was given.
    header, layout = contents.header, "id" if kind & 4 or isinstance(scanner, TextScanner) else "ii"
    if kind & 3 == 0 and name in _VARIABLE_SUFFIXES:
        kept, size, what = contents.variable_suffixes, header.variables, "variable"
    elif kind & 3 == 1 and name in _ROW_SUFFIXES:
        kept, size, what = contents.row_suffixes, header.constraints, "constraint"
    else:
        for _ in range(count):
            scanner.record(layout)
        return
    _once(scanner, name.decode() in kept, f"S{kind} {name.decode()}")
    kept[name.decode()] = _entries(scanner, count, size, what, layout)


_SEGMENTS: dict[str, Callable[[Scanner, Contents], None]] = {
    "C": _constraint,
    "G": partial(_linear_part, "G"),
    "J": partial(_linear_part, "J"),
    "O": _objective,
    "S": _suffix,
    "V": _defined_variable,
    "b": _bounds,
    "d": partial(_skip, "id"),  # starting duals
    **dict.fromkeys("kK", partial(_skip, "i")),  # the counts of the columns
    "r": _ranges,
    "x": _start,
}
