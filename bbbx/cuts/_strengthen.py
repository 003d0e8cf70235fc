"""A tighter continuous relaxation of the same problem, in the same variables."""

import math
import time
from dataclasses import replace

import numpy as np

from bbbx.cuts._coefficients import redundant, tighten
from bbbx.cuts._lift_booleans import lift_alternatives
from bbbx.cuts._loop import root_cuts
from bbbx.cuts._probing import Facts, probe
from bbbx.cuts._root_solver import RootSolver
from bbbx.cuts._rows import Rows, caps_of
from bbbx.cuts._squares import with_perspectives
from bbbx.model._model import Model
from bbbx.plugins._protocols import Backend
from bbbx.presolve._boxes import Box
from bbbx.presolve._prepare import Prepared


def strengthen(
    prepared: Prepared, backend: Backend, *, cutoff: float = math.inf, deadline: float = math.inf
) -> Prepared:
    """Probe, tighten coefficients and add cuts. Return `prepared` itself if nothing comes of it.

    Every feasible point that costs at most `cutoff` stays, and no new one is let in. The result is
    `infeasible` if there is no such point.
    """
    if prepared.infeasible or not prepared.model.integer.any() or time.monotonic() >= deadline:
        return prepared
    with np.errstate(all="ignore"):
        facts = probe(prepared.unshifted, Box(prepared.lower, prepared.upper), cutoff, deadline)
        if facts is None:
            return replace(prepared, infeasible=True)
        tighter = _tightened(prepared, facts)
        solver = RootSolver(backend, prepared.convex, deadline)
        if root := solver.solve(tighter.model, np.zeros(tighter.model.size)):
            tighter, root = with_perspectives(tighter, solver, root, cutoff)
            cuts = root_cuts(tighter, facts, solver, root, cutoff)
            if cuts.size:
                return _with_rows(tighter, Rows.linear(tighter.model).followed_by(cuts), facts)
    return tighter


def _tightened(prepared: Prepared, facts: Facts) -> Prepared:
    model = prepared.model
    given = Rows.linear(model)
    rows = tighten(given, facts, model.integer)
    rows = lift_alternatives(rows, facts, model.integer)
    narrowed = (facts.box.lower > prepared.lower) | (facts.box.upper < prepared.upper)
    if rows is given and not narrowed[model.integer].any():
        return prepared
    bounded = _on_box(model, facts.box)
    rows = rows.take(~redundant(rows, caps_of(bounded.lower, bounded.upper)))
    return _with_rows(prepared, rows, facts)


def _on_box(model: Model, box: Box) -> Model:
    """Only integer variables take the bounds: implied ones would make the vertices degenerate."""
    lower, upper = np.where(model.integer, box, [model.lower, model.upper])
    return replace(model, lower=lower, upper=upper)


def _with_rows(prepared: Prepared, rows: Rows, facts: Facts) -> Prepared:
    model = unshifted = rows.into(_on_box(prepared.model, facts.box))
    if prepared.unshifted is not prepared.model:
        unshifted = rows.into(_on_box(prepared.unshifted, facts.box))
    lower, upper = facts.box
    return replace(prepared, model=model, unshifted=unshifted, lower=lower, upper=upper)
