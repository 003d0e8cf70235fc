"""A tighter continuous relaxation of the same problem, in the same variables."""

import math
from dataclasses import replace

import numpy as np

from bbbx.compiled._deadline import is_past
from bbbx.cuts._coefficients import redundant, tighten
from bbbx.cuts._diving import dive
from bbbx.cuts._lift_booleans import lift_alternatives
from bbbx.cuts._loop import Pool, root_cuts
from bbbx.cuts._outer_root import OuterRootSolver, with_switches
from bbbx.cuts._probing import Facts, probe
from bbbx.cuts._root_solver import Root, RootSolver, widest_gap, worthwhile_rise
from bbbx.cuts._rows import Rows, caps_of
from bbbx.cuts._squares import with_perspectives
from bbbx.model._model import Model
from bbbx.outer._outer import Outer
from bbbx.plugins._protocols import Backend
from bbbx.presolve._boxes import Box
from bbbx.presolve._prepare import Prepared

#: The work of the dive, and of the steps that it shows to pay, in units of the first budget.
_DIVE_BUDGET, _LATER_BUDGET = 2.0, 3.0


@np.errstate(all="ignore")
def strengthen(
    prepared: Prepared, backend: Backend, *, cutoff: float = math.inf, deadline: float = math.inf
) -> Prepared:
    """Probe, tighten coefficients and add cuts. Return `prepared` itself if nothing comes of it.

    Every feasible point that costs at most `cutoff` stays, and no new one is let in. The result is
    `infeasible` if there is no such point.
    """
    if prepared.infeasible or not prepared.model.integer.any() or is_past(deadline):
        return prepared
    tighter, facts = _probed(prepared, cutoff, deadline)
    solver = RootSolver(backend, prepared.convex, deadline)
    if facts is None or not (root := solver.solve(tighter.model, np.zeros(tighter.model.size))):
        return tighter
    tighter, cuts = _raised(tighter, facts, solver, root, cutoff)
    return _with_cuts(tighter, cuts, facts) if cuts.size else tighter


@np.errstate(all="ignore")
def strengthen_outer(
    prepared: Prepared, outer: Outer, cutoff: float, deadline: float
) -> tuple[Prepared, Outer]:
    """The same where an outer approximation bounds the nodes. Its blocks get their switches."""
    tighter, facts = _probed(prepared, cutoff, deadline)
    if facts is None:
        return tighter, outer
    solver = OuterRootSolver(outer, with_switches(outer, facts), deadline)
    if root := solver.solve(tighter.model, outer.tangents.anchor):
        pool = root_cuts(tighter, facts, solver, Pool.empty(root), cutoff)
        if pool.root.value > pool.target(cutoff, math.inf, solver.dearness):
            tighter = _with_cuts(tighter, pool.cuts, facts)
    return tighter, solver.outer_for(tighter.model)


def _raised(
    prepared: Prepared, facts: Facts, solver: RootSolver, root: Root, cutoff: float
) -> tuple[Prepared, Rows]:
    """Perspectives and cuts, each if it closes enough of the gap.

    The cutoff may overstate that gap many times over: in unit commitment, the whole gap is under 1%
    of the cost. So what has not paid is judged again, by a dive from the tightest root so far.
    """
    curved, higher = with_perspectives(prepared, solver, root)
    gain = higher.value - root.value
    has_paid = gain > worthwhile_rise(root.value, cutoff)
    if gain:
        solver.renew(1.0)
    pool = root_cuts(curved, facts, solver, Pool.empty(higher), cutoff)
    guess = math.inf
    if prepared.convex:
        guess = _guess(solver, pool, 0.0 if has_paid else gain, cutoff)
    if guess < cutoff:
        solver.renew(_LATER_BUDGET)
        pool = root_cuts(curved, facts, solver, pool, cutoff, guess)
    if pool.root.value <= pool.target(cutoff, guess):
        pool = Pool.empty(higher)
    # A small gain may be much of the gap that the cuts leave.
    has_paid |= gain > worthwhile_rise(pool.root.value - gain, cutoff, guess)
    return curved if has_paid else prepared, pool.cuts


def _guess(solver: RootSolver, pool: Pool, gain: float, cutoff: float) -> float:
    """A guess at the optimum, if one is low enough to make the cuts or an earlier gain pay."""
    first, last = pool.values[0], pool.root.value
    ceiling = last - gain + widest_gap(gain) if gain else last
    if last <= pool.target(cutoff, math.inf):
        # Rounds that the budget has ended may have as much again to give.
        ceiling = max(ceiling, first + widest_gap(last - first) * (2 if solver.is_spent else 1))
    solver.renew(_DIVE_BUDGET)
    assert isinstance(pool.root, Root)
    return dive(solver, pool.root, min(ceiling, cutoff))


def _probed(prepared: Prepared, cutoff: float, deadline: float) -> tuple[Prepared, Facts | None]:
    """The problem with what probing finds. There are no facts if it is `infeasible`."""
    facts = probe(prepared.unshifted, Box(prepared.lower, prepared.upper), cutoff, deadline)
    if facts is None:
        return replace(prepared, infeasible=True), None
    model = prepared.model
    given = Rows.linear(model)
    rows = tighten(given, facts, model.integer)
    rows = lift_alternatives(rows, facts, model.integer)
    narrowed = (facts.box.lower > prepared.lower) | (facts.box.upper < prepared.upper)
    if rows is given and not narrowed[model.integer].any():
        return prepared, facts
    bounded = _on_box(model, facts.box)
    rows = rows.take(~redundant(rows, caps_of(bounded.lower, bounded.upper)))
    return _with_rows(prepared, rows, facts), facts


def _on_box(model: Model, box: Box) -> Model:
    """Only integer variables take the bounds: implied ones would make the vertices degenerate."""
    lower, upper = np.where(model.integer, box, [model.lower, model.upper])
    return replace(model, lower=lower, upper=upper)


def _with_cuts(prepared: Prepared, cuts: Rows, facts: Facts) -> Prepared:
    return _with_rows(prepared, Rows.linear(prepared.model).followed_by(cuts), facts)


def _with_rows(prepared: Prepared, rows: Rows, facts: Facts) -> Prepared:
    model = unshifted = rows.into(_on_box(prepared.model, facts.box))
    if prepared.unshifted is not prepared.model:
        unshifted = rows.into(_on_box(prepared.unshifted, facts.box))
    lower, upper = facts.box
    return replace(prepared, model=model, unshifted=unshifted, lower=lower, upper=upper)
