"""Prove that a problem is unbounded: a backend's word for it is only a hint."""

from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.interval._asymptotes import Asymptote, asymptotes, line
from bbbx.model._model import Model
from bbbx.search.method._pace import drive
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._solvers import ModelSolvers

_RADII = (1e3, 1e6)
_AT_REST = 1e-9  # a move, as a share of the larger radius, that is no part of the ray
_NODES = 2_000  # of the search within each radius


def _best_within(
    state: SearchState, solvers: ModelSolvers, radius: float, start: Floats
) -> Floats | None:
    """Search the problem with its infinite bounds cut back."""
    presolved = solvers.presolved
    centre = np.rint(np.clip(solvers.spec.start, presolved.lower, presolved.upper))
    lower = np.where(np.isinf(presolved.lower), centre - radius, presolved.lower)
    upper = np.where(np.isinf(presolved.upper), centre + radius, presolved.upper)
    model = replace(solvers.model, lower=lower, upper=upper)
    boxed = solvers.for_model(replace(presolved, model=model, lower=lower, upper=upper), state)
    # An incumbent from beyond the radius would refuse all that lies within it.
    own = SearchState.at_start(solvers.spec, state.limits, state.stats)
    own.incumbents.on_improvement = lambda: state.incumbents.add(own.incumbents.points[0])
    tree = TreeSearch(own, boxed, Mode.INTEGER)
    tree.start(lower, upper, np.clip(start, lower, upper))
    drive(tree, nodes=_NODES)
    return own.incumbents.best.x if own.incumbents.best else None


def _along(model: Model, origin: Floats, direction: Floats) -> list[Asymptote | None]:
    """The objective and the rows far out along a ray. Only a tape can tell how one curves."""
    evaluator, (rows, columns) = model.evaluator, model.linear_pattern
    functions = np.append(evaluator.jacobian_pattern.rows, rows + model.nonlinear_rows + 1)
    columns = np.append(evaluator.jacobian_pattern.columns, columns)
    moves = direction[columns]
    slopes = np.where(moves == 0.0, 0.0, np.append(evaluator.jacobian(origin), model.linear_values))
    sums = (
        np.bincount(functions, t, model.rows + 1) for t in (slopes * moves, abs(slopes * moves))
    )
    found = list(map(line, np.zeros(model.rows + 1), *sums))
    bends = (moves != 0.0) & evaluator.nonlinear[columns] & (functions <= model.nonlinear_rows)
    if len(curved := np.unique(functions[bends])):
        program = evaluator.value_program
        read = None if program.callback else asymptotes(program, origin, direction)
        for function in curved.tolist():
            found[function] = read and read[function]
    return found


def _falls_for_ever(model: Model, origin: Floats, direction: Floats) -> bool:
    """Whether, from some distance on, the rows hold and the objective tends to −∞.

    A row that does not change holds as it does at the origin, which has been checked.
    """
    objective, *rows = _along(model, origin, direction)
    if objective is None or objective.runs_to >= 0:
        return False
    return all(
        row and (row.is_constant or (lower <= row.range()[0] and row.range()[1] <= upper))
        for row, lower, upper in zip(rows, model.row_lower, model.row_upper, strict=True)
    )


def find_ray(state: SearchState, solvers: ModelSolvers, start: Floats) -> bool:
    """Look for a ray of feasible points along which the objective tends to −∞.

    The best points within two radii give its direction, which is integral where they are.
    """
    if solvers.spec.jumps and not solvers.spec.jumps.are_modelled:
        return False
    near, far = (_best_within(state, solvers, radius, start) for radius in _RADII)
    if near is None or far is None:
        return False
    model = solvers.original
    direction = far - near
    limit = np.where(direction > 0, model.upper, model.lower)
    direction[np.isfinite(limit) | (np.abs(direction) < _AT_REST * _RADII[-1])] = 0.0
    with np.errstate(all="ignore"):
        return bool(direction.any()) and _falls_for_ever(model, far, direction)
