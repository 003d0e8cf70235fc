"""A tighter continuous relaxation of the same problem, in the same variables."""

import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.compiled._deadline import is_past
from bbbx.cuts._coefficients import redundant, tighten
from bbbx.cuts._convex_rows import ConvexRows
from bbbx.cuts._diving import dive
from bbbx.cuts._lift_booleans import lift_alternatives
from bbbx.cuts._probing import Implications, probe
from bbbx.cuts._root_solver import BackendRelaxation, Root, RootSolver, widest_gap, worthwhile_rise
from bbbx.cuts._rounds import RootCuts, Separators
from bbbx.cuts._separation import Formulation
from bbbx.cuts._squares import with_perspectives
from bbbx.lp._rows import Rows, caps_of
from bbbx.model._model import Model
from bbbx.plugins._protocols import Backend
from bbbx.presolve._boxes import Box
from bbbx.presolve._presolved import PresolvedModel
from bbbx.result._values import Stats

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
    tighter, implications, _ = probed(presolved, cutoff, deadline)
    solver = RootSolver(backend, presolved.convex, deadline)
    if implications is None or not (
        root := solver.solve(tighter.model, np.zeros(tighter.model.size))
    ):
        return tighter
    tighter, cuts = _raised(tighter, implications, solver, root, cutoff)
    rows = Rows.linear(tighter.model).followed_by(cuts)
    return _with_rows(tighter, rows, implications) if cuts.size else tighter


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
    relaxation = BackendRelaxation(solver, higher)
    root_cuts = RootCuts(relaxation, Separators(probed_formulation(curved, implications)), 1.0)
    relaxation.cut(root_cuts.rounds(cutoff, math.inf, Stats()))
    guess = math.inf
    if presolved.convex:
        guess = _guess(solver, relaxation.root, root_cuts, 0.0 if has_paid else gain, cutoff)
    if guess < cutoff:
        solver.renew(_LATER_BUDGET)
        relaxation.cut(root_cuts.rounds(cutoff, guess, Stats()))
    is_kept = root_cuts.have_paid(cutoff, guess)
    # A small gain may be much of the gap that the cuts leave.
    value = relaxation.root.value if is_kept else higher.value
    has_paid |= gain > worthwhile_rise(value - gain, cutoff, guess)
    return curved if has_paid else presolved, root_cuts.binding if is_kept else Rows.none()


def _guess(solver: RootSolver, root: Root, cuts: RootCuts, gain: float, cutoff: float) -> float:
    """A guess at the optimum, if one is low enough to make the cuts or an earlier gain pay."""
    first, last = cuts.values[0], root.value
    ceiling = last - gain + widest_gap(gain) if gain else last
    if not cuts.have_paid(cutoff, math.inf):
        # Rounds that the budget has ended may have as much again to give.
        ceiling = max(ceiling, first + widest_gap(last - first) * (2 if solver.is_spent else 1))
    solver.renew(_DIVE_BUDGET)
    return dive(solver, root, min(ceiling, cutoff))


def probed_formulation(presolved: PresolvedModel, implications: Implications) -> Formulation:
    model, rows = presolved.model, ConvexRows.of(presolved, implications.box)
    return Formulation(
        model, *implications.box, model.integer, implications=implications, convex_rows=rows
    )


def probed(
    presolved: PresolvedModel, cutoff: float, deadline: float
) -> tuple[PresolvedModel, Implications | None, Mask]:
    """The problem with what probing finds, and which of its linear rows are left.

    There are no implications if it is `infeasible`.
    """
    kept = np.ones(presolved.model.rows - presolved.model.nonlinear_rows, bool)
    implications = probe(
        presolved.unshifted, Box(presolved.lower, presolved.upper), cutoff, deadline
    )
    if implications is None:
        return replace(presolved, infeasible=True), None, kept
    model = presolved.model
    given = Rows.linear(model)
    rows = tighten(given, implications, model.integer)
    rows = lift_alternatives(rows, implications, model.integer)
    narrowed = (implications.box.lower > presolved.lower) | (
        implications.box.upper < presolved.upper
    )
    if rows is given and not narrowed[model.integer].any():
        return presolved, implications, kept
    bounded = _on_box(model, implications.box)
    kept = ~redundant(rows, caps_of(bounded.lower, bounded.upper))
    return _with_rows(presolved, rows.take(kept), implications), implications, kept


def _on_box(model: Model, box: Box) -> Model:
    """Only integer variables take the bounds: implied ones would make the vertices degenerate."""
    lower, upper = np.where(model.integer, box, [model.lower, model.upper])
    return replace(model, lower=lower, upper=upper)


def _with_rows(presolved: PresolvedModel, rows: Rows, implications: Implications) -> PresolvedModel:
    model = unshifted = rows.into(_on_box(presolved.model, implications.box))
    if presolved.unshifted is not presolved.model:
        unshifted = rows.into(_on_box(presolved.unshifted, implications.box))
    lower, upper = implications.box
    return replace(presolved, model=model, unshifted=unshifted, lower=lower, upper=upper)
