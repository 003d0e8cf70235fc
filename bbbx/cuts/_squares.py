"""The perspective of a square whose variable a Boolean switches off, with no new variable.

Let literal ℓ hold z = x − c at zero, and let a convex quadratic stay convex without its part a·z².
For any p, the term a·ℓ·(2p·z − p²·(1 − ℓ)) vanishes at every feasible point, and adding it keeps
the function convex. With p = z/(1 − ℓ) it raises a·z² to its perspective a·z²/(1 − ℓ).

Rounding leaves a held variable a narrow range. c is the end of it that makes p·z ≤ 0, so the term
can only relax the function.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import HELD_CLEARANCE, SPARE_MARGIN, SPARE_SHARE
from bbbx.cuts._probing import Implications, probe, switches, truth
from bbbx.cuts._root_solver import Root, RootSolver
from bbbx.model._model import Model
from bbbx.presolve._boxes import Box
from bbbx.presolve._presolved import PresolvedModel
from bbbx.presolve._spliced_evaluator import Addend, ShiftedEvaluator

#: The weight of each round's solution in the running means.
_SHARES = (0.7, 0.35, 0.35, 0.35, 0.35)
#: The rounds end when one gives less than this share of the whole rise.
_STALLED = 0.05
_SMALLEST_SLOPE = 1e-7
_MOST_FUNCTIONS, _MOST_COUPLED = 20, 400


class _Squares(NamedTuple):
    """Function `function[k]` has the part weight[k]·(x[variable[k]] − c)², for any c.

    Where `literal[k]` is true, that variable is between `lower[k]` and `upper[k]`.
    """

    function: Ints
    weight: Floats
    variable: Ints
    literal: Ints
    lower: Floats
    upper: Floats


def with_perspectives(
    presolved: PresolvedModel, solver: RootSolver, root: Root
) -> tuple[PresolvedModel, Root]:
    """Look for the p that raises the root most.

    p is the ratio of two running means, since z/(1 − ℓ) at a single solution overshoots.
    """
    squares = _find_squares(presolved, root.x, solver.deadline)
    if squares is None:
        return presolved, root
    best, last = (presolved.model, root), root
    z, on = np.zeros(len(squares.weight)), np.ones(len(squares.weight))
    for done, share in enumerate(_SHARES):
        z += share * (last.x[squares.variable] - squares.lower - z)
        on += share * (1.0 - truth(squares.literal, last.x) - on)
        model = _reformulated(presolved.model, squares, z / on)
        if solver.is_spent or not (solved := solver.solve(model, last.x)):
            break
        last, gain = solved, solved.value - best[1].value
        if gain > 0.0:
            best = model, last
        if done and gain <= _STALLED * (last.value - root.value):
            break
    if best[1] is root:
        return presolved, root
    return replace(presolved, model=best[0]), best[1]


def _find_squares(presolved: PresolvedModel, x: Floats, deadline: float) -> _Squares | None:
    model, evaluator = presolved.model, presolved.model.evaluator
    rows = slice(model.nonlinear_rows)
    below, above = np.isinf(model.row_lower[rows]), np.isinf(model.row_upper[rows])
    signs = np.concatenate([[1.0], 1.0 * below - above])
    proved = np.where(signs > 0, presolved.convex_side, presolved.concave_side) & (signs != 0)
    quadratic = proved & (evaluator.degree == 2)
    if not (presolved.convex and quadratic.any()) or evaluator.value_program.callback:
        return None
    curved = evaluator.nonlinear & ~model.integer
    implications = _linear_implications(model, deadline) if curved.any() else None
    if implications is None or evaluator.hessian_program.callback:
        return None
    literal = switches(implications, x)
    switched, (functions, columns) = curved & (literal >= 0), evaluator.jacobian_pattern
    counts = np.bincount(functions, switched[columns], len(signs)) * quadratic
    counts[1:] -= 1  # perspective cuts serve a row with one such variable
    chosen = np.argsort(-counts, kind="stable")[:_MOST_FUNCTIONS]
    chosen = chosen[counts[chosen] > 0]
    weights = np.zeros((len(chosen), model.size))
    for k, i in enumerate(chosen):
        hessian = evaluator.hessian(x, signs * (np.arange(len(signs)) == i))
        weights[k] = signs[i] * _spare_diagonal(model, hessian, switched) / 2
    which, j = np.nonzero(weights)
    if not len(j):
        return None
    held = (
        -implications.caps_under(literal[j], 2 * j + 1),
        implications.caps_under(literal[j], 2 * j),
    )
    return _Squares(chosen[which], weights[which, j], j, literal[j], *held)


def _linear_implications(model: Model, deadline: float) -> Implications | None:
    """What the linear rows imply alone.

    A switch that rests on the cutoff, or on a function that is about to change, would not be
    enforced in the new model.
    """
    nonlinear = np.arange(model.rows) < model.nonlinear_rows
    lower, upper = np.where(nonlinear, [[-np.inf], [np.inf]], [model.row_lower, model.row_upper])
    linear = replace(model, row_lower=lower, row_upper=upper)
    return probe(linear, Box(model.lower, model.upper), np.inf, deadline)


def _spare_diagonal(model: Model, hessian: Floats, switched: Mask) -> Floats:
    """A diagonal D ≥ 0 on the switched variables that leaves H − D positive semidefinite."""
    (rows, columns), diagonal = model.hessian_pattern, np.zeros(model.size)
    if not np.isfinite(hessian).all():
        return diagonal
    diagonal[rows[rows == columns]] = hessian[rows == columns]
    links = (rows != columns) & (hessian != 0.0)
    coupled, places = np.unique([rows[links], columns[links]], return_inverse=True)
    spare = np.where(switched, np.maximum(diagonal, 0.0), 0.0)
    spare[coupled] = 0.0
    if len(coupled) <= _MOST_COUPLED and switched[coupled].any():
        block, (i, j) = np.diag(diagonal[coupled]), places.reshape(2, -1)
        block[i, j] = block[j, i] = hessian[links]
        spare[coupled] = spare_in_block(block, switched[coupled])
    return spare


def spare_in_block(block: Floats, switched: Mask) -> Floats:
    """The largest multiple of the diagonal 1/(H⁻¹)_jj, each entry of which H could spare alone."""
    try:
        inverse = np.linalg.inv(block)
        root = switched / np.sqrt(np.diag(inverse))
        spare = SPARE_SHARE * root**2 / np.linalg.eigvalsh(inverse * np.outer(root, root))[-1]
        np.linalg.cholesky(block - np.diag(spare + SPARE_MARGIN * len(block) * np.diag(block)))
    except np.linalg.LinAlgError:
        return np.zeros(len(block))
    return spare if (spare >= 0.0).all() else np.zeros(len(block))


def _reformulated(model: Model, squares: _Squares, p: Floats) -> Model:
    """The term is a·w·(w − p) − a·z·(z − p), with w = z + p·ℓ."""
    addends: list[list[Addend]] = [[] for _ in model.evaluator.degree]
    for i, a, j, literal, lower, upper, slope in zip(
        *(part.tolist() for part in (*squares, p)), strict=True
    ):
        if max(_SMALLEST_SLOPE, HELD_CLEARANCE * (upper - lower)) < abs(slope) < math.inf:
            c, slope = _on_one_grid(upper if slope > 0.0 else lower, slope)
            on_y, zero = (slope, c) if literal % 2 else (-slope, c - slope)
            addends[i].append(Addend(2 * a, {j: 1.0, literal // 2: on_y}, zero, zero + slope))
            addends[i].append(Addend(-2 * a, {j: 1.0}, c, c + slope))
    evaluator = ShiftedEvaluator(model.evaluator, list(range(len(addends))), addends)
    return replace(model, evaluator=evaluator)


def _on_one_grid(c: float, p: float) -> tuple[float, float]:
    """Round p, and c in the direction of p, so that c ± p and c ± p/2 are exact."""
    grid = math.copysign(4 * math.ulp(abs(c) + abs(p)), p)
    return math.ceil(c / grid) * grid, round(p / grid) * grid
