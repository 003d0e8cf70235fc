"""A tape whose intervals hold what a jump gives under any other way of rounding.

NumPy, XLA and the tape each round in their own way: a division by a constant may become a
product, a sum may be taken in another order, and a library function may be off in its last digits.
Before a floor or a comparison, that last digit decides a whole step.

All those ways give the exact result of slightly changed numbers (Wilkinson's backward error). So
each jump gets a copy of the arithmetic beneath it, in which every number that enters or leaves a
rounding operation is multiplied by one more constant, whose range is 1 ± δ. Zeros and signs are
kept by that, and arithmetic that cannot round is left alone.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import COMPOSED_LIBRARY_ERROR, LARGEST_WHOLE, ULP
from bbbx.interval._forward import Ranges, constant_ranges, enclose, sweep_forward
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES, IS_COMPARISON, IS_JUMP, JUMPS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program
from bbbx.tape._rewriting import needed

#: These hand on an operand, so they do not round.
_COPIES = frozenset({Op.NEG, *CHOICES})
_SUMS = frozenset({Op.ADD, Op.SUB})


class PerturbedTape(NamedTuple):
    """Run on numbers, `program` gives what the original does."""

    program: Program
    #: For each register of the original, its register here.
    image: Ints
    #: The rows of the code that are jumps, and have a rounding beneath them.
    jumps: Ints
    #: δ, the relative error that the last constant stands for.
    error: float

    def ranges(self) -> Ranges:
        """Room for the program's ranges, with those of its constants filled in."""
        ranges = constant_ranges(self.program)
        if len(self.jumps):
            factor = self.program.first - 1
            ranges.low[factor], ranges.high[factor] = 1.0 - self.error, 1.0 + self.error
        return ranges

    def enclose(
        self, lower: Floats, upper: Floats, given: Mapping[int, float] | None = None
    ) -> Ranges:
        """Enclose every register of `program` over a box. Some jumps' values may be given."""
        program, ranges = self.program, self.ranges()
        ranges.low[: program.inputs], ranges.high[: program.inputs] = lower, upper
        steps = np.arange(len(program.code))
        if given:
            registers = np.array(list(given))
            ranges.low[registers] = ranges.high[registers] = list(given.values())
            steps = np.delete(steps, registers - program.first)
        sweep_forward(program.code, program.first, steps, *ranges)
        return ranges

    def undecided(self, points: Sequence[Floats]) -> Ints:
        """The `jumps` that another way of rounding could change at each of these points."""
        jumps = self.jumps
        for x in points:
            if len(jumps):
                low, high, _ = self.enclose(x, x)
                jumps = jumps[(low < high)[self.program.first + jumps]]
        return jumps


def perturb_model(model: Model) -> PerturbedTape:
    """The perturbed form of a model's functions, or of their outline, for its box."""
    evaluator = model.evaluator
    if evaluator.outline:  # no rounding decides any jump in it
        return _unperturbed(evaluator.outline.program)
    rounded = evaluator.has_rounded_constants
    return perturb(evaluator.value_program, model.lower, model.upper, model.integer, rounded)


def enclose_any_rounding(program: Program, lower: Floats, upper: Floats) -> Ranges:
    """As `enclose`, with each jump's range wide enough for any other way of rounding."""
    ranges, op = enclose(program, lower, upper), program.code[:, 0]
    can_go_both_ways = IS_COMPARISON[op] & (ranges.low < ranges.high)[program.first :]
    if not (IS_JUMP[op] & ~can_go_both_ways).any():
        return ranges
    perturbed = perturb(program, lower, upper, np.zeros(program.inputs, bool))
    return perturbed.enclose(lower, upper).at(perturbed.image)


def perturb(
    program: Program, lower: Floats, upper: Floats, integer: Mask, rounded_constants: bool = False
) -> PerturbedTape:
    """The perturbed form of a program, for points of a box that are whole where `integer` says."""
    op, a, b, _ = program.code.T
    # A number is compared with itself to see if it is NaN, which no last digit decides.
    jumps = np.flatnonzero(IS_JUMP[op] & ~(IS_COMPARISON[op] & (a == b))) + program.first
    if len(jumps):
        steps = np.flatnonzero(needed(program, jumps)[program.first :])
        code = dict(
            zip((program.first + steps).tolist(), program.code[steps].tolist(), strict=True)
        )
        arithmetic = _Arithmetic(program, code, lower, upper, integer, rounded_constants)
        if arithmetic.rounds:
            return _with_copies(program, code, arithmetic, set(jumps.tolist()))
    return _unperturbed(program)


def _unperturbed(program: Program) -> PerturbedTape:
    return PerturbedTape(program, np.arange(len(program.registers)), np.empty(0, np.int64), 0.0)


def _unit_of(value: float) -> float:
    """The largest power of two of which a number is a multiple."""
    if value == 0.0 or not math.isfinite(value):
        return 1.0
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator


class _Arithmetic:
    """Finds the operations that may round.

    A register's unit is a power of two of which it is always a multiple, or 0. Its size bounds its
    magnitude; for a sum, that of every partial sum in any order.
    """

    def __init__(
        self,
        program: Program,
        code: dict[int, list[int]],
        lower: Floats,
        upper: Floats,
        integer: Mask,
        rounded_constants: bool,
    ) -> None:
        low, high, _ = enclose(program, lower, upper)
        self._size: list[float] = np.maximum(np.abs(low), np.abs(high)).tolist()
        self._terms = dict.fromkeys(code, 1)
        self.unit: dict[int, float] = {}
        #: The registers whose values may be rounded.
        self.rounds: set[int] = set()
        for leaf in {r for row in code.values() for r in row[1:] if r < program.first}:
            if leaf >= program.inputs:
                self.unit[leaf] = _unit_of(float(program.registers[leaf]))
                if rounded_constants:
                    self.rounds.add(leaf)
            elif lower[leaf] == upper[leaf]:
                self.unit[leaf] = _unit_of(float(lower[leaf]))
            else:
                self.unit[leaf] = float(integer[leaf])
        for register, (op, a, b, c) in code.items():
            self._follow(register, op, a, b, c, b_is_constant=program.inputs <= b < program.first)
        self._spread_through_sums(code)
        #: In any order, a sum of n terms is that of terms which are each off by n roundings.
        self.error = COMPOSED_LIBRARY_ERROR + ULP * min(
            max(self._terms.values()), len(program.code)
        )

    def _follow(self, register: int, op: int, a: int, b: int, c: int, b_is_constant: bool) -> None:
        units, size, terms = self.unit, self._size, self._terms
        if op in JUMPS:
            units[register] = 1.0
            size[register] += 1.0  # the step that another rounding may take
            return
        if op in _COPIES:
            units[register] = min(units[b], units[c])
            size[register] = max(size[b], size[c])
            terms[register] = terms.get(a, 1) if op == Op.NEG else 1
            return
        unit = 0.0
        if op in _SUMS:
            unit, size[register] = min(units[a], units[b]), size[a] + size[b]
            terms[register] = terms.get(a, 1) + terms.get(b, 1)
        elif op in (Op.MUL, Op.SQUARE):
            unit, size[register] = units[a] * units[b], size[a] * size[b]
        elif op == Op.DIV and b_is_constant and units[b] == size[b]:
            unit, size[register] = units[a] / units[b], size[a] / size[b]
        exact = 0.0 < unit < math.inf and size[register] <= LARGEST_WHOLE * unit
        units[register] = unit if exact else 0.0
        # There is only one way to add two numbers that are given.
        if not exact and not (op in _SUMS and a not in terms and b not in terms):
            self.rounds.add(register)

    def _spread_through_sums(self, code: dict[int, list[int]]) -> None:
        """In another order, the exact part of a sum that rounds is mixed with the rest."""
        mixed = {r for r, row in code.items() if r in self.rounds and row[0] in _SUMS}
        for register in reversed(code):
            op, a, b, _ = code[register]
            if register in mixed and (op in _SUMS or op == Op.NEG):
                mixed.update((a, b))
                if op in _SUMS:
                    self.rounds.add(register)


def _with_copies(
    program: Program, code: dict[int, list[int]], arithmetic: _Arithmetic, jumps: set[int]
) -> PerturbedTape:
    """Number the factor 1 ± δ and the copies after the old registers, and then sort them in."""
    first, factor = program.first, len(program.registers)
    rows, places = program.code.tolist(), list(range(first, factor))
    copy: dict[int, int] = {}
    perturbed: list[int] = []

    def emit(place: int, op: int, a: int, b: int, c: int) -> int:
        rows.append([op, a, b, c])
        places.append(place)
        return first + len(rows)

    def off(place: int, register: int) -> int:
        return emit(place, Op.MUL, register, factor, register)

    for constant in sorted(arithmetic.rounds - code.keys()):
        copy[constant] = off(constant, constant)
    for register, (op, *given) in code.items():
        a, b, c = operands = [copy.get(r, r) for r in given]
        if register in arithmetic.rounds:
            a = off(register, a)
            if op == Op.POW and arithmetic.unit[given[1]] >= 1.0:
                # A whole exponent stays whole, or a negative base would have no power.
                b = given[1]
            else:
                b = a if given[0] == given[1] else off(register, b)
            copy[register] = off(register, emit(register, op, a, b, a))
        elif operands != given and register in jumps:
            rows[register - first][1:] = operands
            perturbed.append(register)
        elif operands != given and op not in JUMPS:
            copy[register] = emit(register, op, a, b, c)

    order = np.argsort(places, kind="stable")
    position = first + 1 + np.argsort(order)
    old = len(program.code)
    image = np.concatenate([np.arange(first), position[:old], [first], position[old:]])
    new = np.array(rows, np.int64)[order]
    new[:, 1:] = image[new[:, 1:]]
    registers = np.concatenate([program.registers[:first], [1.0], np.zeros(len(new))])
    return PerturbedTape(
        Program(program.inputs, new, first + 1, registers, image[program.outputs], 0),
        image[:factor],
        image[np.array(perturbed, np.int64)] - (first + 1),
        arithmetic.error,
    )
