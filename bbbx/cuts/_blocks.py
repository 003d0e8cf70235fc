"""Convex functions, or parts of them, laid out so that each can be enclosed on its own."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR, ULP
from bbbx.compiled._decorators import inlined, kernel, record, routine
from bbbx.interval._forward import constant_ranges, sweep_forward
from bbbx.model._model import Evaluator
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._presolved import PresolvedModel
from bbbx.tape._program import Program
from bbbx.tape._slices import Slices, slice_functions


class Block(NamedTuple):
    """Terms of the convex sign·function that share no variable with its other terms."""

    function: int
    sign: float
    #: The weight of each term's register, and the variables that they are nonlinear in. A block
    #: that is the whole function needs neither.
    terms: dict[int, float] | None = None
    curved: set[int] | None = None


@record
class Pieces:
    """A program whose outputs can be enclosed one block at a time."""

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
    # Beside `variables`: whether the block is nonlinear in it, and its slope, if it has one.
    curved: Mask
    is_sloped: Mask
    slopes: Pieces
    sign: Floats  # of each block's function


def convex_sides(presolved: PresolvedModel) -> Iterator[tuple[int, float, float]]:
    """Each convex sign·function ≤ limit among the nonlinear rows."""
    model = presolved.model
    for row in range(model.nonlinear_rows):
        if presolved.convex_side[row + 1] and model.row_upper[row] < math.inf:
            yield row + 1, 1.0, float(model.row_upper[row])
        if presolved.concave_side[row + 1] and model.row_lower[row] > -math.inf:
            yield row + 1, -1.0, -float(model.row_lower[row])


def blocks_of(evaluator: Evaluator, blocks: list[Block]) -> Blocks | None:
    """None if the functions run in XLA, or share too much of their tape to be taken apart."""
    values, jacobian = evaluator.value_program, evaluator.jacobian_program
    if values.callback or jacobian.callback:
        return None
    sums = [b.terms or {int(values.outputs[b.function]): b.sign} for b in blocks]
    term_starts = np.cumsum([0, *map(len, sums)])
    terms, sliced = _pieces(values, np.array([t for s in sums for t in s], np.int64), term_starts)
    starts, variables = sliced.variable_starts, sliced.variables
    if not (sliced.listed.all() and np.diff(starts).all()):
        return None
    owners = np.repeat(np.arange(len(blocks)), np.diff(starts)).tolist()
    pairs = [(blocks[k], j) for k, j in zip(owners, variables.tolist(), strict=True)]
    pattern = zip(*(part.tolist() for part in evaluator.jacobian_pattern), strict=True)
    entry = dict(zip(pattern, jacobian.outputs.tolist(), strict=True))
    outputs = np.array([entry.get((block.function, j), -1) for block, j in pairs], np.int64)
    slopes, sliced = _pieces(jacobian, outputs.clip(0), starts)
    if not sliced.listed.all():
        return None
    curved = [evaluator.nonlinear[j] if b.curved is None else j in b.curved for b, j in pairs]
    return Blocks(
        terms=terms,
        term_starts=term_starts,
        weights=np.array([weight for terms in sums for weight in terms.values()], float),
        starts=starts,
        variables=variables,
        curved=np.array(curved, bool),
        is_sloped=outputs >= 0,
        slopes=slopes,
        sign=np.array([block.sign for block in blocks], float),
    )


def _pieces(program: Program, outputs: Ints, starts: Ints) -> tuple[Pieces, Slices]:
    """A block's outputs are sliced together, as the operands of a sum that is never computed."""
    size, count = len(program.registers), len(outputs)
    so_far = size + np.arange(count) - 1
    so_far[starts[:-1]] = outputs[starts[:-1]]
    sums = np.column_stack([np.full(count, Op.ADD), so_far, outputs, outputs])
    code, registers = np.vstack([program.code, sums]), np.zeros(size + count)
    summed = replace(program, code=code, registers=registers, outputs=size + starts[1:] - 1)
    sliced = slice_functions(summed, math.inf)
    steps = sliced.step_starts - starts, sliced.steps[sliced.steps < len(program.code)]
    low, high, flags = constant_ranges(program)
    return Pieces(program.code, program.first, outputs, *steps, low, high, flags), sliced


@inlined
def enclose_block(pieces: Pieces, k: int) -> None:
    """Enclose a block's outputs, for the ranges in its inputs."""
    steps = pieces.steps[pieces.step_starts[k] : pieces.step_starts[k + 1]]
    if len(steps):
        sweep_forward(pieces.code, pieces.first, steps, pieces.low, pieces.high, pieces.flags)


@inlined
def output_range(pieces: Pieces, place: int, weight: float) -> tuple[float, float]:
    """The range of a multiple of one output, which is NaN unless it is sure to be a number."""
    output = pieces.outputs[place]
    if pieces.flags[output] & MAYBE_NAN:
        return math.nan, math.nan
    low, high = weight * pieces.low[output], weight * pieces.high[output]
    return (low, high) if weight > 0.0 else (high, low)


@routine
def least_value(blocks: Blocks, k: int) -> float:
    """The least value of a block, for the ranges in its inputs."""
    enclose_block(blocks.terms, k)
    total = size = 0.0
    for term in range(blocks.term_starts[k], blocks.term_starts[k + 1]):
        part = output_range(blocks.terms, term, blocks.weights[term])[0]
        total += part
        size += COEFFICIENT_ERROR * abs(part) + ULP * abs(total)
    return total - size


@kernel
def least_values(blocks: Blocks, lower: Floats, upper: Floats, least: Floats) -> None:
    """Bound each block from below on a box."""
    for j in range(len(lower)):
        blocks.terms.low[j], blocks.terms.high[j] = lower[j], upper[j]
    for k in range(len(least)):
        least[k] = least_value(blocks, k)
