"""The autodiff Hessian in interval arithmetic, which bounds curvature over a whole box."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import ULP
from bbbx.compiled._deadline import is_past
from bbbx.convexity._curvature import Curvature
from bbbx.convexity._matrices import Symmetric, is_semidefinite, summed
from bbbx.interval._forward import enclose
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES, JUMPS, SMOOTH
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO
from bbbx.operators._operator import Op
from bbbx.operators._outward import EVERYTHING
from bbbx.operators._sides import AFFINE

#: A piece with more variables than this is judged on its whole box.
_MOST_SPLIT_VARIABLES = 4
#: The boxes that one piece may try, and the interval operations that all may take.
_MOST_BOXES, _MOST_WORK = 250, 2e7


class Piece(NamedTuple):
    """The diagonal block of sign·∇²function on some variables, which is coupled to no others."""

    function: int
    sign: int
    variables: Ints


class IntervalMatrix(NamedTuple):
    """Bounds on the entries in the lower triangle of a symmetric matrix."""

    names: Ints
    rows: Ints
    columns: Ints
    low: Floats
    high: Floats

    def __neg__(self) -> "IntervalMatrix":
        return self._replace(low=-self.high, high=-self.low)

    def least(self, weights: Floats) -> Symmetric:
        """A matrix M with H ⪰ M for each H within the bounds.

        An entry that is r off its middle adds at least −r·(w_i/w_j·x_i² + w_j/w_i·x_j²) to xᵀHx.
        """
        off, n = self.rows != self.columns, len(self.names)
        i, j, low, high = self.rows[off], self.columns[off], self.low[off], self.high[off]
        with np.errstate(invalid="ignore", over="ignore"):
            middle = low / 2 + high / 2
            radius = np.maximum(high - middle, middle - low) * (1.0 + 4 * n * ULP)
            share = weights[i] / weights[j]
            loss = summed(i, radius * share, n) + summed(j, radius / share, n)
            diagonal = self.least_diagonal() - loss
        places = np.concatenate([i, j]), np.concatenate([j, i])
        return Symmetric(self.names, *places, np.tile(middle, 2)).plus_diagonal(diagonal)

    def least_diagonal(self) -> Floats:
        on = self.rows == self.columns
        return summed(self.rows[on], self.low[on], len(self.names))

    def verdict(self) -> bool | None:
        """True if all the matrices are positive semidefinite, False if none is, else None."""
        if not (self.low <= self.high).all():
            return False
        diagonal = self.least_diagonal()
        if len(self.names) == 1:
            return True if diagonal[0] >= 0.0 else False if self.high[0] < 0.0 else None
        weights = np.sqrt(np.where(diagonal > 0.0, diagonal, 1.0))
        if is_semidefinite(self.least(weights), allowance=0.0):
            return True
        most = -(-self).least(weights)
        return None if not np.isfinite(most.values).all() or is_semidefinite(most) else False


def constant_hessian(model: Model, function: int, sign: int) -> Symmetric:
    """The Hessian of sign·function, for a quadratic."""
    evaluator = model.evaluator
    weights = sign * (np.arange(len(evaluator.degree)) == function).astype(float)
    values = evaluator.hessian(np.clip(1.0, model.lower, model.upper), weights)
    rows, columns = evaluator.hessian_pattern
    values, used = np.where(rows == columns, values / 2, values), values != 0.0
    return Symmetric.between(rows[used], columns[used], values[used])


def is_smooth(rules: Curvature, terms: dict[int, float]) -> bool:
    """Whether terms are twice differentiable inside the box, and continuous up to its faces."""
    graph = rules.graph

    def clear_of(node: int, least: float) -> bool:
        # An affine function that only touches a value does so on a face of the box.
        return graph.low[node] > least or (graph.low[node] == least and rules.of(node) == AFFINE)

    def is_smooth_at(node: int) -> bool:
        op, a, b, _ = graph.code[node]
        if op <= Op.SUB or graph.decided(node):
            return True
        pole = b if op == Op.DIV else a if op == Op.POW and graph.low[b] < 0.0 else None
        if pole is not None and graph.flags[pole] & MAYBE_MINUS_ZERO:
            return False  # on that face it has the infinity of the other branch
        if op == Op.DIV:
            return graph.high[b] < 0.0 or clear_of(b, 0.0)
        if op == Op.POW:
            if graph.low[b] < graph.high[b]:
                return graph.low[a] > 0.0
            whole = graph.low[b] % 1.0 == 0.0
            return clear_of(a, 0.0) or (whole and (graph.low[b] >= 0.0 or graph.high[a] < 0.0))
        if op in SMOOTH and SMOOTH[op].branch is not None:
            return graph.high[node] < np.inf
        if op == Op.ATAN2:
            return graph.low[b] > 0.0 or graph.low[a] > 0.0 or graph.high[a] < 0.0
        least, most = SMOOTH[op].domain if op in SMOOTH else EVERYTHING
        inside = (least == -np.inf or clear_of(a, least)) and (
            most == np.inf or graph.high[a] < most
        )
        return inside and op not in JUMPS and op not in CHOICES

    return all(map(is_smooth_at, graph.beneath(*terms)))


class _HessianBlock:
    """One piece's entries of the Hessian, and the boxes on which it is still to be proved."""

    def __init__(self, model: Model, piece: Piece) -> None:
        rows, columns = model.hessian_pattern
        names = piece.variables
        starts, ends = np.searchsorted(rows, [names, names + 1])
        entries = np.concatenate(list(map(np.arange, starts, ends)))
        entries = entries[np.isin(columns[entries], names)]
        self.piece = piece
        self.places = np.searchsorted(names, [rows[entries], columns[entries]])
        self.registers = model.evaluator.hessian_program.outputs[entries]
        self.boxes = deque([(model.lower[names], model.upper[names])])
        self.splits = 0

    def try_points_first(self) -> "_HessianBlock":
        """A few single points refute most pieces that are not convex."""
        lower, upper = self.boxes[0]
        centre = np.clip(0.0, lower, upper)
        lower, upper = np.maximum(lower, centre - 10.0), np.minimum(upper, centre + 10.0)
        points = (lower + share * (upper - lower) for share in (0.07, 0.91, 0.53))
        self.boxes.extendleft((point, point) for point in points)
        return self

    def split(self) -> bool:
        """Replace the first box by its halves, if that is allowed."""
        lower, upper = self.boxes.popleft()
        j = self.splits % len(lower) if np.isinf(upper - lower).any() else np.argmax(upper - lower)
        # The middle on a scale that is linear near zero and logarithmic far out.
        ends = np.arcsinh([lower[j], upper[j]])
        middle = np.sinh(
            np.clip(0.0, ends[0] + 1, ends[1] - 1) if np.isinf(ends).any() else ends.mean()
        )
        self.splits += 1
        if len(lower) > _MOST_SPLIT_VARIABLES or 2 * self.splits > _MOST_BOXES:
            return False
        at = np.arange(len(lower)) == j
        self.boxes += (lower, np.where(at, middle, upper)), (np.where(at, middle, lower), upper)
        return bool(lower[j] < middle < upper[j])


def _enclose_blocks(model: Model, blocks: list[_HessianBlock]) -> Iterator[IntervalMatrix]:
    """Enclose blocks on their first boxes, all in one sweep."""
    weights = np.zeros(len(model.evaluator.degree))
    lower, upper = np.concatenate([model.lower, weights]), np.concatenate([model.upper, weights])
    for block in blocks:
        function, sign, names = block.piece
        lower[names], upper[names] = block.boxes[0]
        lower[model.size + function] = upper[model.size + function] = sign
    low, high, _ = enclose(model.evaluator.hessian_program, lower, upper)
    for block in blocks:
        rows, columns = block.places
        at = block.registers
        yield IntervalMatrix(block.piece.variables, rows, columns, low[at], high[at])


def enclose_piece(model: Model, piece: Piece) -> IntervalMatrix:
    """Bounds on a piece that hold on the whole box."""
    return next(_enclose_blocks(model, [_HessianBlock(model, piece)]))


def _batches(model: Model, pieces: list[Piece]) -> Iterator[list[int]]:
    """Group the pieces of functions that share no variable, whose Hessians do not mix."""
    rows, columns = model.evaluator.jacobian_pattern
    batches: list[tuple[set[int], list[int]]] = []
    members: dict[tuple[int, int], list[int]] = {}
    for k, piece in enumerate(pieces):
        members.setdefault(piece[:2], []).append(k)
    for (function, _), numbers in members.items():
        used = columns[slice(*np.searchsorted(rows, [function, function + 1]))]
        variables = set(used[model.evaluator.nonlinear[used]].tolist())
        variables.update(*(pieces[k].variables.tolist() for k in numbers))
        batch = next((batch for batch in batches[-8:] if batch[0].isdisjoint(variables)), None)
        if batch is None:
            batches.append(batch := (set(), []))
        batch[0].update(variables)
        batch[1].extend(numbers)
    return (numbers for _, numbers in batches)


def has_hessian_tape(model: Model) -> bool:
    """Whether the Hessian has code that intervals can run, and is worth building for them."""
    return not (model.evaluator.hessian_is_dear or model.evaluator.hessian_program.callback)


def prove_pieces(model: Model, pieces: list[Piece], deadline: float) -> Iterator[int]:
    """Yield the numbers of the pieces that are positive semidefinite throughout the box."""
    if not pieces or not has_hessian_tape(model):
        return
    work = 0
    for batch in _batches(model, pieces):
        in_time = (k for k in batch if work < _MOST_WORK and not is_past(deadline))
        blocks = {k: _HessianBlock(model, pieces[k]).try_points_first() for k in in_time}
        while blocks and work < _MOST_WORK and not is_past(deadline):
            work += len(model.evaluator.hessian_program.registers) + 100 * len(blocks)
            matrices = list(_enclose_blocks(model, list(blocks.values())))
            for (k, block), matrix in zip(list(blocks.items()), matrices, strict=True):
                verdict = matrix.verdict()
                if verdict:
                    block.boxes.popleft()
                if verdict and not block.boxes:
                    yield k
                if not (block.boxes if verdict else verdict is None and block.split()):
                    del blocks[k]
