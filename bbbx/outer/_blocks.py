"""Split convex functions into blocks: sums of terms that share no variable with the other blocks.

Each block of a convex function is convex. It gets a column t ≥ block(x), and tangents of its own.
This is the extended formulation of Tawarmalani and Sahinidis: k tangents to each of n blocks do
the work of kⁿ tangents to their sum.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._tolerances import COEFFICIENT_ERROR
from bbbx.cuts._blocks import Block, Blocks, blocks_of, convex_sides
from bbbx.interval._expressions import Expressions
from bbbx.interval._sums import Sum
from bbbx.lp._rows import Rows
from bbbx.presolve._presolved import PresolvedModel
from bbbx.tape._program import Program
from bbbx.tape._slices import slice_functions

#: Tangents close in on a function of more variables too slowly.
_MOST_CURVED = 10
#: A row that is nonlinear in no more variables than this stays whole.
_FEW_CURVED = 3
#: The operations in one term, and those of the whole tape for each nonlinear variable.
_LONGEST = 400


@dataclass(frozen=True)
class Extended:
    """A convex problem, linear in its variables and blocks. Column `size + k` is block k."""

    blocks: Blocks
    cost: Floats
    offset: float
    rows: Rows
    #: For a block that is a whole row, and so has none in `rows`, its limit. NaN for the others.
    limits: Floats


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
    graph = Expressions(program, model.lower, model.upper)
    sides = [(0, 1.0, 0.0), *convex_sides(presolved)]
    sums = [_sum_on_tape(graph, program, function) for function, _, _ in sides]
    nonlinear = sorted({term for total in sums for term in total.terms if term >= size})
    sliced = slice_functions(replace(program, outputs=np.array(nonlinear, np.int64)), _LONGEST)
    if not (sliced.listed.all() and math.isfinite(sum(total.constant for total in sums))):
        return None
    ends, listed = sliced.variable_starts.tolist(), sliced.variables.tolist()
    variables = {term: listed[ends[k] : ends[k + 1]] for k, term in enumerate(nonlinear)}

    blocks: list[Block] = []
    forms, constants, limits = [], [], []
    for (function, sign, limit), total in zip(sides, sums, strict=True):
        terms = {term: sign * weight for term, weight in total.terms.items()}
        linear = {j: a for j, a in terms.items() if j < size}
        constant = sign * total.constant - limit
        constant -= COEFFICIENT_ERROR * (abs(total.constant) + abs(limit))
        groups = _groups([term for term in terms if term >= size], variables)
        every = set[int]().union(*(curved for _, curved in groups))
        if function and every and (len(groups) == 1 or len(every) <= _FEW_CURVED):
            blocks.append(Block(function, sign, terms, every))
            limits.append(-constant)
            continue
        for members, curved in groups:
            own = {term: terms[term] for term in members}
            own |= {j: linear.pop(j) for j in sorted(curved) if j in linear}
            linear[size + len(blocks)] = 1.0
            blocks.append(Block(function, sign, own, curved))
            limits.append(math.nan)
        forms.append(linear)
        constants.append(constant)
    is_small = all(len(block.curved or ()) <= _MOST_CURVED for block in blocks)
    if not (is_small and (laid_out := blocks_of(evaluator, blocks))):
        return None
    cost = np.zeros(size + len(blocks))
    cost[list(forms[0])] = list(forms[0].values())
    rows = Rows.of_forms(forms[1:], -np.array(constants[1:]))
    return Extended(laid_out, cost, constants[0], rows, np.array(limits))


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
