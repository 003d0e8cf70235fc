"""Whether a point that is not proved optimal is at least a local optimum.

It is one if a solve with its integer variables held converges there, and if no step of one variable
leads to a better point. Where either finds a better point, that is tested in turn.
"""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._tolerances import LOCAL_GAIN, LOCAL_STEPS
from bbbx.operators._catalogue import CHOICES
from bbbx.plugins._protocols import Outcome
from bbbx.search.state._batches import evaluate
from bbbx.search.state._incumbents import Incumbent
from bbbx.search.strategy._search import Search

_ROUNDS = 10
#: A point this far out may be on a ray. Beyond the second, a solve has only run out of digits.
_FAR, _TOO_FAR = 1e5, 1e11
_BATCH = 1_000_000  # entries in one batch of neighbours
_MOST_POLLED = 2000  # continuous variables


def is_local_optimum(search: Search) -> bool:
    """The classic search keeps its own answer: a better point only refutes that."""
    incumbents, solvers = search.incumbents, search.solvers
    if search.bound == -np.inf and _run_off(search, x := incumbents.points[0].x) > _FAR:
        search.look_for_ray_from(solvers.postsolve.forward(x))
    for _ in range(0 if search.unbounded else _ROUNDS):
        best = incumbents.points[0]
        converged, points = _descend(search, best.x)
        target = best.value - max(LOCAL_GAIN * abs(best.value), incumbents.abs_gap)
        if target == -np.inf:  # there is no float left for a better point
            break
        found = _first_below(search, points, target) or _poll(search, best.x, target)
        if (
            found is None
            or found.value == -np.inf
            or not solvers.features.heuristics
            or search.unbounded
        ):
            is_lost = search.bound == -np.inf and _run_off(search, best.x) > _TOO_FAR
            return converged and found is None and not is_lost
        incumbents.add(found)
        if not converged:
            break
    return False


def _run_off(search: Search, x: Floats) -> float:
    """How far a variable has gone towards an infinite bound, as a multiple of its start or of 1."""
    model = search.solvers.original
    start = search.solvers.postsolve.backward(search.solvers.spec.start)
    is_endless = np.isinf(np.where(x > start, model.upper, model.lower))
    return float((np.abs(x - start) / np.maximum(np.abs(start), 1.0))[is_endless].max(initial=0.0))


def _first_below(search: Search, points: list[Floats], target: float) -> Incumbent | None:
    checked = map(search.incumbents.checked, points)
    return next((point for point in checked if point and point.value < target), None)


def _descend(search: Search, x: Floats) -> tuple[bool, list[Floats]]:
    """Whether a solve from x converges, and where the solves end."""
    solvers, model = search.solvers, search.solvers.original
    if (model.integer | (model.lower == model.upper)).all():
        return True, []
    answer = solvers.original_solver.solve(x)
    outcome, ends = answer.outcome, [answer.x]
    if outcome is Outcome.UNBOUNDED and answer.x is not None:
        search.look_for_ray_from(solvers.postsolve.forward(answer.x))
    elif outcome is not Outcome.SOLVED and _has_kinks(search):
        # The search's own model has its kinks lifted, or rounded off.
        start, held = solvers.postsolve.forward(x), solvers.model.integer
        lower, upper = (
            np.where(held, start, end) for end in (solvers.model.lower, solvers.model.upper)
        )
        again = solvers.solver.solve(solvers.node_problem(lower, upper, start, None, np.inf))
        outcome = again.outcome
        ends += [] if again.x is None else [solvers.postsolve.backward(again.x)]
    return outcome is Outcome.SOLVED, [end for end in ends if end is not None]


def _has_kinks(search: Search) -> bool:
    code = search.solvers.original.evaluator.value_program.code
    return bool(np.isin(code[:, 0], CHOICES).any())


def _poll(search: Search, x: Floats, target: float) -> Incumbent | None:
    """A point below the target that differs in one variable, and misses no row by more than x."""
    model = search.solvers.original
    variables, moves = _moves(search, x)
    size = max(_BATCH // (model.size + model.rows), 1)
    for first in range(0, len(moves), size):
        search.state.limits.check_time()
        own = variables[first : first + size]
        points = np.tile(x, (len(own) + 1, 1))
        points[1 + np.arange(len(own)), own] += moves[first : first + size]
        points, values, rows = evaluate(model, points.clip(model.lower, model.upper))
        misses = np.nan_to_num(np.abs(rows - rows.clip(model.row_lower, model.row_upper)))
        better = np.flatnonzero((values < target) & (misses <= misses[0]).all(axis=1))
        if len(overflows := better[values[better] == -np.inf]):
            return Incumbent(points[overflows[0]], -np.inf)
        if found := _first_below(search, list(points[better[np.argsort(values[better])]]), target):
            return found
    return None


def _moves(search: Search, x: Floats) -> tuple[Ints, Floats]:
    """Each integer variable by 1, and each variable by small shares of its size."""
    model = search.solvers.original
    is_free = model.lower < model.upper
    integers, reals = (np.flatnonzero(is_free & kind) for kind in (model.integer, ~model.integer))
    sizes = np.minimum(np.where(x == 0.0, 1.0, np.abs(x)), model.upper - model.lower)
    polled = np.append(integers, reals[:_MOST_POLLED])
    variables = np.concatenate([integers, *(polled for _ in LOCAL_STEPS)])
    moves = np.concatenate([np.ones(len(integers)), *(s * sizes[polled] for s in LOCAL_STEPS)])
    moves = np.where(model.integer[variables], np.floor(moves), moves)
    return np.tile(variables[moves > 0.0], 2), np.append(moves[moves > 0.0], -moves[moves > 0.0])
