"""Probing and root cuts, where an outer approximation bounds the nodes."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.base._errors import OutOfTime
from bbbx.compiled._deadline import Clock, is_past
from bbbx.cuts._probing import Implications
from bbbx.cuts._rounds import RootCuts
from bbbx.cuts._strengthen import probed, probed_formulation
from bbbx.cuts._tangents import with_switches
from bbbx.lp._program import MODEL, row_count, set_units
from bbbx.lp._relaxation import Rounds
from bbbx.outer._outer import ROOT, OuterApproximation
from bbbx.presolve._presolved import PresolvedModel
from bbbx.result._values import Stats

_WORK = 300_000_000  # of all the solves, in the units of `Stats.work`
_PIVOTS = 1_000_000
#: A row slows a linear program less than it slows P(S).
_ROW_COST = 0.3


@np.errstate(all="ignore")
def strengthen_outer(
    presolved: PresolvedModel, outer: OuterApproximation, cutoff: float, deadline: float
) -> tuple[PresolvedModel, OuterApproximation]:
    """Probe, tighten coefficients, give the blocks their switches, and add cuts.

    Every feasible point that costs at most `cutoff` stays. The cuts are in the new approximation
    alone, which the bases of `outer` still fit.
    """
    tighter, implications, kept = probed(presolved, cutoff, deadline)
    if implications is None:
        return tighter, outer
    outer, stats = _rewritten(outer, tighter, implications, kept), Stats()
    cuts = RootCuts(outer, outer.separators, _ROW_COST, outer.extended.offset)

    def rounds() -> Rounds:
        separations = cuts.rounds(cutoff, math.inf, stats)
        while not is_past(deadline):
            yield from outer.tangent_rounds(math.inf, ROOT, stats)
            yield next(separations, False)

    with contextlib.suppress(OutOfTime):
        outer.solve_and_cut(rounds(), math.inf, _PIVOTS, _WORK, stats, Clock(deadline).check)
    if cuts.have_paid(cutoff, math.inf):
        outer.keep_rows(cuts.identities)
    else:
        outer.forget_cuts()
    return tighter, outer


def _rewritten(
    old: OuterApproximation, presolved: PresolvedModel, implications: Implications, kept: Mask
) -> OuterApproximation:
    """The same for the probed box, and for tighter forms of the linear rows that are `kept`."""
    source, (lower, upper) = old.program, implications.box
    tangents = with_switches(old.tangents, implications, source.x[: old.size])
    tangents = replace(
        tangents, lower=lower, upper=upper, anchor=tangents.anchor.clip(lower, upper)
    )
    formulation = probed_formulation(presolved, implications)
    outer = OuterApproximation(old.extended, formulation, tangents, old.nogoods)
    program, is_given = outer.program, source.origin[: row_count(source)] == MODEL
    rows = np.flatnonzero(np.append(kept, np.ones(old.extended.rows.size, bool)))
    program.identity[: len(rows)] = source.identity[rows]
    program.row_basic[: len(rows)] = source.row_basic[rows]
    program.next_identity[:], outer.origins = source.next_identity, old.origins
    outer.copy_in(source, np.flatnonzero(~is_given))
    program.x[:], program.basic[:] = source.x, source.basic
    set_units(program)
    return outer
