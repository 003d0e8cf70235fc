"""A tighter continuous relaxation of the same problem, in the same variables."""

import math
from dataclasses import replace

import numpy as np

from bbbx.compiled._deadline import is_past
from bbbx.cuts._coefficients import redundant, tighten
from bbbx.cuts._diving import dive
from bbbx.cuts._lift_booleans import lift_alternatives
from bbbx.cuts._loop import CutPool, root_cuts
from bbbx.cuts._outer_root import OuterRootSolver, with_switches
from bbbx.cuts._probing import Implications, probe
from bbbx.cuts._root_solver import Root, RootSolver, widest_gap, worthwhile_rise
from bbbx.cuts._rows import Rows, caps_of
from bbbx.cuts._squares import with_perspectives
from bbbx.model._model import Model
from bbbx.outer._outer import OuterApproximation
from bbbx.plugins._protocols import Backend
from bbbx.presolve._boxes import Box
from bbbx.presolve._prepare import PresolvedModel

#: The work of the dive, and of the steps that it shows to pay, in units of the first budget.
_DIVE_BUDGET, _LATER_BUDGET = 2.0, 3.0


@np.errstate(all="ignore")
def strengthen(
    presolved: PresolvedModel,
    backend: Backend,
    *,
    cutoff: float = math.inf,
    deadline: float = math.inf,
) -> PresolvedModel:
    """Probe, tighten coefficients and add cuts. Return `presolved` itself if nothing comes of it.

    Every feasible point that costs at most `cutoff` stays, and no new one is let in. The result is
    `infeasible` if there is no such point.
    """
    if presolved.infeasible or not presolved.model.integer.any() or is_past(deadline):
        return presolved
    tighter, implications = _probed(presolved, cutoff, deadline)
    solver = RootSolver(backend, presolved.convex, deadline)
    if implications is None or not (
        root := solver.solve(tighter.model, np.zeros(tighter.model.size))
    ):
        return tighter
    tighter, cuts = _raised(tighter, implications, solver, root, cutoff)
    return _with_cuts(tighter, cuts, implications) if cuts.size else tighter


@np.errstate(all="ignore")
def strengthen_outer(
    presolved: PresolvedModel, outer: OuterApproximation, cutoff: float, deadline: float
) -> tuple[PresolvedModel, OuterApproximation]:
    """The same where an outer approximation bounds the nodes. Its blocks get their switches."""
    tighter, implications = _probed(presolved, cutoff, deadline)
    if implications is None:
        return tighter, outer
    solver = OuterRootSolver(outer, with_switches(outer, implications), deadline)
    if root := solver.solve(tighter.model, outer.tangents.anchor):
        pool = root_cuts(tighter, implications, solver, CutPool.empty(root), cutoff)
        if pool.root.value > pool.target(cutoff, math.inf, solver.row_cost):
            tighter = _with_cuts(tighter, pool.cuts, implications)
    return tighter, solver.outer_for(tighter.model)


def _raised(
    presolved: PresolvedModel,
    implications: Implications,
    solver: RootSolver,
    root: Root,
    cutoff: float,
) -> tuple[PresolvedModel, Rows]:
    """Perspectives and cuts, each if it closes enough of the gap.

    The cutoff may overstate that gap many times over: in unit commitment, the whole gap is under 1%
    of the cost. So what has not paid is judged again, by a dive from the tightest root so far.
    """
    curved, higher = with_perspectives(presolved, solver, root)
    gain = higher.value - root.value
    has_paid = gain > worthwhile_rise(root.value, cutoff)
    if gain:
        solver.renew(1.0)
    pool = root_cuts(curved, implications, solver, CutPool.empty(higher), cutoff)
    guess = math.inf
    if presolved.convex:
        guess = _guess(solver, pool, 0.0 if has_paid else gain, cutoff)
    if guess < cutoff:
        solver.renew(_LATER_BUDGET)
        pool = root_cuts(curved, implications, solver, pool, cutoff, guess)
    if pool.root.value <= pool.target(cutoff, guess):
        pool = CutPool.empty(higher)
    # A small gain may be much of the gap that the cuts leave.
    has_paid |= gain > worthwhile_rise(pool.root.value - gain, cutoff, guess)
    return curved if has_paid else presolved, pool.cuts


def _guess(solver: RootSolver, pool: CutPool, gain: float, cutoff: float) -> float:
    """A guess at the optimum, if one is low enough to make the cuts or an earlier gain pay."""
    first, last = pool.values[0], pool.root.value
    ceiling = last - gain + widest_gap(gain) if gain else last
    if last <= pool.target(cutoff, math.inf):
        # Rounds that the budget has ended may have as much again to give.
        ceiling = max(ceiling, first + widest_gap(last - first) * (2 if solver.is_spent else 1))
    solver.renew(_DIVE_BUDGET)
    assert isinstance(pool.root, Root)
    return dive(solver, pool.root, min(ceiling, cutoff))


def _probed(
    presolved: PresolvedModel, cutoff: float, deadline: float
) -> tuple[PresolvedModel, Implications | None]:
    """The problem with what probing finds. There are no implications if it is `infeasible`."""
    implications = probe(
        presolved.unshifted, Box(presolved.lower, presolved.upper), cutoff, deadline
    )
    if implications is None:
        return replace(presolved, infeasible=True), None
    model = presolved.model
    given = Rows.linear(model)
    rows = tighten(given, implications, model.integer)
    rows = lift_alternatives(rows, implications, model.integer)
    narrowed = (implications.box.lower > presolved.lower) | (
        implications.box.upper < presolved.upper
    )
    if rows is given and not narrowed[model.integer].any():
        return presolved, implications
    bounded = _on_box(model, implications.box)
    rows = rows.take(~redundant(rows, caps_of(bounded.lower, bounded.upper)))
    return _with_rows(presolved, rows, implications), implications


def _on_box(model: Model, box: Box) -> Model:
    """Only integer variables take the bounds: implied ones would make the vertices degenerate."""
    lower, upper = np.where(model.integer, box, [model.lower, model.upper])
    return replace(model, lower=lower, upper=upper)


def _with_cuts(presolved: PresolvedModel, cuts: Rows, implications: Implications) -> PresolvedModel:
    return _with_rows(presolved, Rows.linear(presolved.model).followed_by(cuts), implications)


def _with_rows(presolved: PresolvedModel, rows: Rows, implications: Implications) -> PresolvedModel:
    model = unshifted = rows.into(_on_box(presolved.model, implications.box))
    if presolved.unshifted is not presolved.model:
        unshifted = rows.into(_on_box(presolved.unshifted, implications.box))
    lower, upper = implications.box
    return replace(presolved, model=model, unshifted=unshifted, lower=lower, upper=upper)
