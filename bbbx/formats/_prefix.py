"""Read the prefix expressions of an .nl file into a graph, without recursion."""

import functools
import math

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.base._text import printable
from bbbx.formats._operators import (
    COUNTED,
    OPERATORS,
    PIECEWISE_LINEAR,
    UNSUPPORTED,
    Builder,
    piecewise_linear,
)
from bbbx.formats._scanner import Scanner
from bbbx.formats._source import MAX_RECORDS
from bbbx.operators._operator import Op
from bbbx.tape._assembler import Assembler

#: The deepest nesting that is read. Each level costs JAX a few array operations.
MAX_NESTING = 10_000
#: The same for a sum or a product that is written as one binary operator inside another.
MAX_CHAIN = 500_000
TOO_DEEP = (
    f"an expression is nested more than {MAX_NESTING} levels deep. "
    "Split it with new variables and equalities."
)

_BLOCK = 10_000  # rows of code that are held as Python lists at a time
_NUMBER_LAYOUTS = {"n": "d", "s": "h", "l": "i"}
_CHAINS: dict[int, int] = {Op.ADD: 1, Op.SUB: 1, Op.NEG: 1, Op.MUL: 2}


def read_expression(scanner: Scanner, graph: Assembler, defined: dict[int, int]) -> int:
    """The node of the next expression. `defined` has the nodes of the defined variables."""
    unfinished: list[tuple[int, Builder, list[int]]] = []
    while True:
        letter = scanner.letter()
        if letter == "o":
            unfinished.append((*_operator(scanner), []))
            if len(unfinished) > MAX_CHAIN:
                raise scanner.error(TOO_DEEP)
            continue
        if letter == "v":
            node = _variable(scanner, graph.inputs, defined)
        else:
            node = graph.constant(_number(scanner, letter))
        while unfinished:
            count, build, operands = unfinished[-1]
            operands.append(node)
            if len(operands) < count:
                break
            unfinished.pop()
            node = build(graph, *operands)
        else:
            return node


def _operator(scanner: Scanner) -> tuple[int, Builder]:
    (opcode,) = scanner.fields("i")
    if opcode in OPERATORS:
        count, build = OPERATORS[opcode]
        return _count(scanner) if count == COUNTED else count, build
    if opcode == PIECEWISE_LINEAR:
        numbers = [_number(scanner, scanner.letter()) for _ in range(2 * _count(scanner) - 1)]
        return 1, functools.partial(piecewise_linear, numbers)
    if opcode in UNSUPPORTED:
        raise scanner.error(
            f"the operator '{UNSUPPORTED[opcode]}' (o{opcode}) is not supported. "
            "Model it with integer variables."
        )
    raise scanner.error(f"o{opcode} is not an operator of the .nl format.")


def _count(scanner: Scanner) -> int:
    (count,) = scanner.record("i")
    if count < 1:
        raise scanner.error(f"an operator needs at least one operand, not {count}.")
    if count > MAX_RECORDS:
        raise scanner.error(f"an operator has {count:,} operands, and bbbx reads {MAX_RECORDS:,}.")
    return count


def _variable(scanner: Scanner, variables: int, defined: dict[int, int]) -> int:
    (index,) = scanner.fields("i")
    if 0 <= index < variables:
        return index
    if index not in defined:
        raise scanner.error(
            f"v{index} is neither one of the {variables} variables nor defined before this place."
        )
    return defined[index]


def _number(scanner: Scanner, letter: str) -> float:
    if letter not in _NUMBER_LAYOUTS:
        raise scanner.error(
            "the expression is not complete: expected an operator (o), a variable (v) or "
            f"a number (n), got '{printable(letter)}'."
        )
    (value,) = scanner.fields(_NUMBER_LAYOUTS[letter])
    if math.isnan(value):
        raise scanner.error("a constant is NaN. Check the model's data.")
    return float(value)


def nested_too_deeply(first: int, code: Ints) -> bool:
    """Whether code that starts at register `first` is past the limit.

    A sum or a product counts as one level however long it is, since it is flattened.
    """
    if len(code) <= MAX_NESTING:
        return False
    uses = np.bincount(code[:, 1], minlength=first + len(code))
    np.add.at(uses, code[:, 2], code[:, 2] != code[:, 1])
    depths, chains = [0] * first, [0] * first
    rows = (row for k in range(0, len(code), _BLOCK) for row in code[k : k + _BLOCK].tolist())
    for (op, *operands), used in zip(rows, uses[first:].tolist(), strict=True):
        chain = _CHAINS.get(op, -1)
        depths.append(max([depths[a] + (chains[a] != chain) for a in operands]))
        chains.append(max(chain, 0) if used == 1 else 0)
        if depths[-1] > MAX_NESTING:
            return True
    return False
