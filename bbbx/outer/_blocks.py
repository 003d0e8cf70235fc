"""Split convex functions into blocks: sums of terms that share no variable with the other blocks.

Each block of a convex function is convex. It gets a column t ≥ block(x), and tangents of its own.
This is the extended formulation of Tawarmalani and Sahinidis: k tangents to each of n blocks do
the work of kⁿ tangents to their sum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.compiled._decorators import record
from bbbx.interval._expressions import Expressions
from bbbx.interval._forward import constant_ranges
from bbbx.interval._sums import Sum
from bbbx.presolve._prepare import PresolvedModel
from bbbx.tape._program import Program
from bbbx.tape._slices import slice_functions

#: Tangents close in on a function of more variables too slowly.
_MOST_CURVED = 10
#: A row that is nonlinear in no more variables than this stays whole.
_FEW_CURVED = 3
#: The operations in one term or slope, and those of the whole tape for each nonlinear variable.
_LONGEST = 400


@record
class Pieces:
    """A program whose outputs can be enclosed one at a time."""

    code: IntMatrix
    first: int
    outputs: Ints
    step_starts: Ints
    steps: Ints
    low: Floats
    high: Floats
    flags: Ints


@record
class Blocks:
    """Block k is Σ weight·term over its range of `term_starts`, in its range of `variables`."""

    terms: Pieces
    term_starts: Ints
    weights: Floats
    starts: Ints
    variables: Ints
    curved: Mask  # beside `variables`: whether the block is nonlinear in it
    slopes: Pieces
    slope: Ints  # beside `variables`: its output of `slopes`, or −1 if that is always 0
    sign: Floats  # of each block's function


class Form(NamedTuple):
    """Σ coefficient·column + constant, where column `size + k` stands for block k."""

    coefficients: dict[int, float]
    constant: float


@dataclass(frozen=True)
class Extended:
    """A convex problem's objective and nonlinear rows, as linear forms in variables and blocks."""

    blocks: Blocks
    objective: Form
    #: Each is at most 0.
    rows: list[Form]
    #: For a block that is a whole row, and so has none in `rows`, its limit. NaN for the others.
    limits: Floats


class _Block(NamedTuple):
    function: int
    sign: float
    terms: dict[int, float]
    curved: set[int]
    limit: float = math.nan


def extend(presolved: PresolvedModel) -> Extended | None:
    """None unless the problem is convex, and all its blocks are small."""
    model, evaluator = presolved.model, presolved.model.evaluator
    program, size = evaluator.value_program, model.size
    is_on_tape = not (program.callback or evaluator.jacobian_program.callback)
    is_short = len(program.code) <= _LONGEST * evaluator.nonlinear.sum() + 4 * size
    if not (presolved.convex and is_on_tape and is_short) or presolved.shifts:
        return None
    if evaluator.hessian_is_dear:
        return None
    if np.bincount(model.hessian_pattern.rows).max(initial=0) > _MOST_CURVED:
        return None  # the Hessian shows a large block much sooner than the tape does
    graph, sides = Expressions(program, model.lower, model.upper), list(_sides(presolved))
    sums = [_sum_on_tape(graph, program, function) for function, _, _ in sides]
    nonlinear = sorted({term for total in sums for term in total.terms if term >= size})
    sliced = slice_functions(_with_outputs(program, nonlinear), _LONGEST)
    if not (sliced.listed.all() and math.isfinite(sum(total.constant for total in sums))):
        return None
    ends, listed = sliced.variable_starts.tolist(), sliced.variables.tolist()
    variables = {term: listed[ends[k] : ends[k + 1]] for k, term in enumerate(nonlinear)}

    blocks: list[_Block] = []
    forms = []
    for (function, sign, limit), total in zip(sides, sums, strict=True):
        terms = {term: sign * weight for term, weight in total.terms.items()}
        linear = {j: a for j, a in terms.items() if j < size}
        constant = sign * total.constant - limit
        constant -= COEFFICIENT_ERROR * (abs(total.constant) + abs(limit))
        groups = _groups([term for term in terms if term >= size], variables)
        every = set[int]().union(*(curved for _, curved in groups))
        if function and every and (len(groups) == 1 or len(every) <= _FEW_CURVED):
            blocks.append(_Block(function, sign, terms, every, -constant))
            continue
        for members, curved in groups:
            own = {term: terms[term] for term in members}
            own |= {j: linear.pop(j) for j in sorted(curved) if j in linear}
            linear[size + len(blocks)] = 1.0
            blocks.append(_Block(function, sign, own, curved))
        forms.append(Form(linear, constant))
    if any(len(block.curved) > _MOST_CURVED for block in blocks):
        return None
    laid_out = _lay_out(presolved, blocks)
    limits = np.array([block.limit for block in blocks])
    return Extended(laid_out, forms[0], forms[1:], limits) if laid_out else None


def _sides(presolved: PresolvedModel) -> Iterator[tuple[int, float, float]]:
    """The objective, and each convex sign·function ≤ limit."""
    yield 0, 1.0, 0.0
    model = presolved.model
    for row in range(model.nonlinear_rows):
        if presolved.convex_side[row + 1] and model.row_upper[row] < math.inf:
            yield row + 1, 1.0, float(model.row_upper[row])
        if presolved.concave_side[row + 1] and model.row_lower[row] > -math.inf:
            yield row + 1, -1.0, -float(model.row_lower[row])


def _sum_on_tape(graph: Expressions, program: Program, function: int) -> Sum:
    """A function's terms. It stays whole if opening it makes terms that the tape does not have."""
    total = graph.sum_of(output := graph.outputs[function])
    return total if max(total.terms, default=0) < len(program.registers) else Sum({output: 1}, 0)


def _groups(terms: list[int], variables: dict[int, list[int]]) -> list[tuple[list[int], set[int]]]:
    """The connected sets of terms, each with its variables."""
    users: dict[int, list[int]] = {}
    for term in terms:
        for j in variables[term]:
            users.setdefault(j, []).append(term)
    groups, left = [], dict.fromkeys(terms, True)
    for first in terms:
        members, curved = [first] if left.pop(first, False) else [], set[int]()
        for term in members:  # which grows meanwhile
            curved.update(variables[term])
            linked = (other for j in variables[term] for other in users.pop(j, ()))
            members += [other for other in linked if left.pop(other, False)]
        if members:
            groups.append((members, curved))
    return groups


def _with_outputs(program: Program, registers: list[int]) -> Program:
    outputs = np.array(registers, np.int64)
    return Program(program.inputs, program.code, program.first, program.registers, outputs, 0)


def _pieces(program: Program) -> Pieces | None:
    sliced = slice_functions(program, _LONGEST)
    if not sliced.listed.all():
        return None
    steps, (low, high, flags) = (sliced.step_starts, sliced.steps), constant_ranges(program)
    return Pieces(program.code, program.first, program.outputs, *steps, low, high, flags)


def _lay_out(presolved: PresolvedModel, blocks: list[_Block]) -> Blocks | None:
    evaluator, size = presolved.model.evaluator, presolved.model.size
    registers = [term for block in blocks for term in block.terms]
    terms = _pieces(_with_outputs(evaluator.value_program, registers))
    slopes = _pieces(evaluator.jacobian_program)
    if terms is None or slopes is None:
        return None
    pattern = zip(*(part.tolist() for part in evaluator.jacobian_pattern), strict=True)
    entry = {place: e for e, place in enumerate(pattern)}
    variables = [sorted(b.curved.union(j for j in b.terms if j < size)) for b in blocks]
    pairs = [(block, j) for block, own in zip(blocks, variables, strict=True) for j in own]
    return Blocks(
        terms=terms,
        term_starts=np.cumsum([0, *(len(block.terms) for block in blocks)]),
        weights=np.array([weight for block in blocks for weight in block.terms.values()], float),
        starts=np.cumsum([0, *map(len, variables)]),
        variables=np.array([j for _, j in pairs], np.int64),
        curved=np.array([j in block.curved for block, j in pairs], bool),
        slopes=slopes,
        slope=np.array([entry.get((block.function, j), -1) for block, j in pairs], np.int64),
        sign=np.array([block.sign for block in blocks], float),
    )
