"""Rewrite a scalar graph as a shallow one: weighted sums, balanced products, no repeats."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from bbbx.base._arrays import Floats, Ints
from bbbx.operators._catalogue import JUMPS, OPERATORS
from bbbx.operators._operator import Op
from bbbx.tracing.to_jax._guards import GUARD_ELSE, GUARD_IF, Row, guard_branches

INPUT, CONSTANT, SUM, INTEGER_POWER, FIXED_EXPONENT, FIXED_BASE = range(-8, -2)

_ADD, _MUL, _SUB, _NEG, _POW = map(int, (Op.ADD, Op.MUL, Op.SUB, Op.NEG, Op.POW))
_ARITY = {o.code: o.arity for o in OPERATORS} | {GUARD_IF: 2, GUARD_ELSE: 2}
_LARGEST_INTEGER_POWER = 8  # each exponent up to this gets an array operation of its own


class GraphTerm(NamedTuple):
    """A node of the rewritten graph. Its operands are the numbers of earlier terms."""

    kind: int  # an `Op`, a guard, or one of the kinds above
    operands: tuple[int, ...] = ()
    number: float = 0.0  # a constant's value, a sum's offset, or an integer power's exponent
    weights: tuple[float, ...] = ()


@dataclass(slots=True)
class _Sum:
    """A sum that its only user may still extend."""

    operands: list[int]
    weights: list[float]
    offset: float = 0.0


#: A weight times one of: the constant 1 (None), a term, an open sum, an open product's factors.
_Value = tuple[float, int | _Sum | list[int] | None]


def rewrite(
    inputs: int, registers: Floats, code: Ints, outputs: Ints
) -> tuple[list[GraphTerm], list[int]]:
    """The terms, of which the first are the inputs, and the term of each output.

    `registers` comes from any run of the graph. It supplies what does not depend on the inputs.
    """
    wanted = outputs.tolist()
    rows, varies = _needed_rows(inputs, len(registers) - len(code), code.tolist(), wanted)
    if (code[:, 0] == Op.SELECT).any():
        rows = guard_branches(rows, wanted, varies)
    operands = {register: row[1 : 1 + _ARITY[row[0]]] for register, row in rows.items()}
    uses = Counter([*wanted, *(operand for used in operands.values() for operand in used)])
    decisive = _beneath_jumps(rows)

    terms = _Terms(inputs)
    values: dict[int, _Value] = {j: (value, None) for j, value in enumerate(registers.tolist())}
    values.update((j, (1.0, j)) for j in range(inputs))
    for register, row in rows.items():
        given = [values[operand] for operand in operands[register]]
        if register in decisive and any(item is None and weight % 1 for weight, item in given):
            # 0.1·(10·k) must not become k here: the last digit may decide a jump.
            given = [value if value[1] is None else terms.sealed(value) for value in given]
            value = terms.sealed(terms.apply(row[0], given))
        else:
            value = terms.apply(row[0], given)
        values[register] = value if uses[register] == 1 else terms.close(value)
    return terms.all, [terms.term(values[register]) for register in wanted]


def _beneath_jumps(rows: dict[int, Row]) -> set[int]:
    """The registers from which the operand of some jump is computed."""
    found: set[int] = set()
    for register in reversed(rows):
        if register in found or rows[register][0] in JUMPS:
            found.update(rows[register][1:])
    return found


def _needed_rows(
    inputs: int, first: int, code: list[Row], outputs: list[int]
) -> tuple[dict[int, Row], list[bool]]:
    """The rows that depend on an input and reach an output; and which registers vary."""
    varies = [True] * inputs + [False] * (first - inputs)
    for _, a, b, c in code:
        varies.append(varies[a] or varies[b] or varies[c])
    needed, rows = set(outputs), []
    for register in range(len(varies) - 1, first - 1, -1):
        if varies[register] and register in needed:
            rows.append((register, code[register - first]))
            needed.update(code[register - first][1:])
    return dict(reversed(rows)), varies


class _Terms:
    """The terms so far, and arithmetic on values that adds as few as it can."""

    def __init__(self, inputs: int) -> None:
        self.all = [GraphTerm(INPUT)] * inputs
        self._numbers: dict[GraphTerm, int] = {}

    def apply(self, op: int, operands: list[_Value]) -> _Value:
        a, b = operands[0], operands[-1]
        if op == _MUL:
            return self._product(a, b)
        if op == _ADD:
            return self._sum(a, b)
        if op == _SUB:
            return self._sum(a, (-b[0], b[1]))
        if op == _NEG:
            return -a[0], a[1]
        if op == _POW and b[1] is None:
            return self._power(a, b[0])
        kind = FIXED_BASE if op == _POW and a[1] is None else op
        return 1.0, self._add(GraphTerm(kind, tuple([self.term(operand) for operand in operands])))

    def close(self, value: _Value) -> tuple[float, int | None]:
        """The same value with nothing left open, so that it can be shared."""
        weight, item = value
        if isinstance(item, _Sum):
            # Any other weight stays outside: distributing it would worsen cancellation.
            sign = -1.0 if weight == -1.0 else 1.0
            weights = tuple([sign * inner for inner in item.weights])
            whole = GraphTerm(SUM, tuple(item.operands), sign * item.offset, weights)
            return sign * weight, self._add(whole)
        if isinstance(item, list):
            while len(item) > 1:
                pairs = [self._times(a, b) for a, b in zip(item[::2], item[1::2], strict=False)]
                item = pairs + item[2 * len(pairs) :]
            return weight, item[0]
        return weight, item

    def term(self, value: _Value) -> int:
        weight, item = self.close(value)
        if item is None:
            return self._add(GraphTerm(CONSTANT, number=weight))
        return item if weight == 1.0 else self._add(GraphTerm(SUM, (item,), weights=(weight,)))

    def sealed(self, value: _Value) -> _Value:
        """The same value, whose numbers will not be merged with any others."""
        return 1.0, self.term(value)

    def _add(self, term: GraphTerm) -> int:
        number = self._numbers.setdefault(term, len(self.all))
        if number == len(self.all):
            self.all.append(term)
        return number

    def _times(self, a: int, b: int) -> int:
        return self._add(
            GraphTerm(Op.SQUARE, (a,)) if a == b else GraphTerm(_MUL, (min(a, b), max(a, b)))
        )

    def _as_sum(self, value: _Value) -> tuple[float, _Sum]:
        weight, item = value
        if isinstance(item, _Sum) and abs(weight) == 1.0:
            return weight, item
        weight, item = self.close(value)
        return 1.0, _Sum([], [], weight) if item is None else _Sum([item], [weight])

    def _sum(self, a: _Value, b: _Value) -> _Value:
        (sign, long), (other_sign, short) = self._as_sum(a), self._as_sum(b)
        if len(long.operands) < len(short.operands):
            sign, long, other_sign, short = other_sign, short, sign, long
        long.operands += short.operands
        long.weights += short.weights if sign == other_sign else [-w for w in short.weights]
        long.offset += sign * other_sign * short.offset
        return sign, long

    def _as_product(self, value: _Value) -> tuple[float, list[int]]:
        if isinstance(value[1], list):
            return value[0], value[1]
        weight, item = self.close(value)
        return weight, [] if item is None else [item]

    def _product(self, a: _Value, b: _Value) -> _Value:
        if a[1] is None or b[1] is None:
            return a[0] * b[0], b[1] if a[1] is None else a[1]
        (weight, long), (other_weight, short) = self._as_product(a), self._as_product(b)
        if len(long) < len(short):
            long, short = short, long
        long += short
        return weight * other_weight, long

    def _power(self, base: _Value, exponent: float) -> _Value:
        if exponent == 0.0:
            return 1.0, None
        if exponent == 1.0:
            return base
        operand = self.term(base)
        if exponent in (2.0, 0.5):
            power = GraphTerm(Op.SQUARE if exponent == 2.0 else Op.SQRT, (operand,))
        elif exponent.is_integer() and abs(exponent) <= _LARGEST_INTEGER_POWER:
            power = GraphTerm(INTEGER_POWER, (operand,), exponent)
        else:
            power = GraphTerm(FIXED_EXPONENT, (operand, self.term((exponent, None))))
        return 1.0, self._add(power)
