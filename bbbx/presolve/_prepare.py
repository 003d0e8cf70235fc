"""From an instance to the model that the search solves: the list of presolvers, and its loop.

To add a presolver, write a function like `Presolver` in a file of its own, and list it here. If it
adds, removes or reorders variables, it gives `rewritten` a `Transform` as its record. One that
shrinks the model belongs before `convexify`, since `rewritten` keeps no proof of convexity.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from bbbx.presolve._at_zero import move_off_edges
from bbbx.presolve._boxes import tighten_bounds
from bbbx.presolve._candidates import convexify
from bbbx.presolve._lift_kinks import lift_kinks
from bbbx.presolve._presolved import Context, PresolvedModel, Presolver
from bbbx.presolve._widening import widen_integer_rows
from bbbx.presolve.logic._sets import link_sets

if TYPE_CHECKING:
    from bbbx.problem._instance import Instance

PRESOLVERS: list[Presolver] = [
    move_off_edges,
    tighten_bounds,
    link_sets,
    convexify,
    lift_kinks,
    widen_integer_rows,
]


def prepare(
    instance: Instance,
    *,
    declared: bool | None,
    implied_bounds: bool,
    qcr: bool,
    shift: str = "per-variable",
    deadline: float = math.inf,
) -> PresolvedModel:
    """Tighten the root box, and prove convexity or take the user's `declared` word for it.

    With `implied_bounds`, the backend's box has those of the tightened bounds that help it. With
    `qcr`, the α-shift is the tighter one of quadratic convex reformulation.
    """
    context = Context(instance, declared, implied_bounds, qcr, shift, deadline)
    presolved = PresolvedModel.as_given(instance.model)
    for presolver in PRESOLVERS:
        if not presolved.infeasible:
            presolved = presolver(presolved, context)
    if (priority := instance.layout.encoding.priority()) is None:
        return presolved
    return replace(presolved, priority=presolved.postsolve.forward_values(priority, 0.0))
