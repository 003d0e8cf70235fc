"""The ten lines that start an .nl file (D. M. Gay, "Writing .nl Files", 2005)."""

from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.base._errors import InputError
from bbbx.formats._scanner import CUT_SHORT, BinaryScanner, Scanner, TextScanner
from bbbx.formats._source import MAX_RECORDS, too_long

_LINES = 10
_MOST_COUNTS = 100  # on one line: what follows is not looked at
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


@dataclass(frozen=True, eq=False)
class Header:
    """What the header declares."""

    #: The words after the first letter, which a .sol file repeats.
    options: tuple[str, ...]
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    integer: Mask
    binary: slice
    arithmetic: int


def open_nl(name: str, data: bytes) -> tuple[Header, Scanner]:
    """The header, and a scanner at the first segment."""
    if data.startswith(b"b"):
        start = sum(len(line) + 1 for line in data.split(b"\n", _LINES)[:_LINES])
        text = TextScanner(name, data[:start])
        header = _read_header(text, len(data))
        if header.arithmetic not in _BYTE_ORDERS:
            raise InputError(f"{name}: its binary numbers are not IEEE. Write the file as text.")
        return header, BinaryScanner(name, data, start, _BYTE_ORDERS[header.arithmetic])
    text = TextScanner(name, data)
    if not text.more():
        raise InputError(f"{name} is empty.")
    return _read_header(text, len(data)), text


def _counts(text: TextScanner, least: int, most: int) -> list[int]:
    """One line's counts. Those that older writers leave out are 0."""
    words = text.line().split(None, _MOST_COUNTS)[:_MOST_COUNTS]
    if len(words) < least or not all(word.isdigit() and len(word) < 19 for word in words):
        raise text.error(f"expected {least} or more counts in the header, got '{text.shown()}'.")
    return [*map(int, words), *[0] * most][:most]


def _options(text: TextScanner) -> tuple[str, ...]:
    line = text.line()
    if line[:1] not in b"gb" or line[1:].strip(b"0123456789+-.eE \t"):
        raise text.error(
            f"this is not an .nl file, which starts like 'g3 1 1 0' or 'b3 1 1 0': it starts "
            f"with '{text.shown()}'. Have Pyomo, JuMP or AMPL write the model as .nl."
        )
    return tuple(line[1:].decode().split())


def _read_header(text: TextScanner, size: int) -> Header:
    options = _options(text)
    variables, constraints, objectives, _, _, logical = _counts(text, 3, 6)
    if logical:
        raise text.error("logical constraints are not supported. Model them with binary variables.")
    if max(variables, constraints, objectives) > size:
        raise text.error(f"the header declares more than {size} bytes can hold. {CUT_SHORT}")
    _counts(text, 2, 2)  # nonlinear functions and complementarity, which the segments show
    _counts(text, 2, 2)  # network constraints, which are read like any others
    nonlinear = _counts(text, 2, 3)
    _, functions, arithmetic = _counts(text, 2, 3)
    if functions:
        raise text.error(
            "imported functions are not supported. Write them out with built-in operators."
        )
    discrete = _counts(text, 2, 5)
    integer = _integer_mask(text, variables, nonlinear, discrete)
    binary = slice(variables - discrete[1] - discrete[0], variables - discrete[1])
    jacobian_entries, gradient_entries = _counts(text, 2, 2)
    if MAX_RECORDS < variables + 3 * constraints + jacobian_entries + gradient_entries <= size:
        raise too_long(text.name, "records")
    _counts(text, 2, 2)  # the lengths of names
    defined = sum(_counts(text, 5, 5))
    return Header(
        *(options, variables, constraints, objectives, defined),
        *(jacobian_entries, gradient_entries, integer, binary, arithmetic),
    )


def _integer_mask(
    text: TextScanner, variables: int, nonlinear: list[int], discrete: list[int]
) -> Mask:
    """Integrality, which the file gives only through the order of its variables.

    They come in four blocks: nonlinear in both constraints and objectives, in constraints only, in
    objectives only, and linear. Each block ends with its integer variables. The header counts the
    first two blocks as nonlinear in constraints and, if the third has members, all three as
    nonlinear in objectives.
    """
    in_constraints, in_objectives, in_both = nonlinear
    binary, general, *nonlinear_integers = discrete
    ends = in_both, in_constraints, max(in_constraints, in_objectives), variables
    integer, start = np.zeros(variables, dtype=bool), 0
    for end, count in zip(ends, (*nonlinear_integers, binary + general), strict=True):
        if end - count < start:
            raise text.error(
                "the header's counts of nonlinear and discrete variables do not fit its "
                f"{variables} variables, so it is not clear which are integers."
            )
        integer[end - count : end] = True
        start = end
    return integer
